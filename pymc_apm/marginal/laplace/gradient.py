"""The Laplace approximation to the log-likelihood, and its gradient by the coefficients c.

    log L̃ = f(û) - ½ log det H + (n/2) log 2π

The mode û moves with c, but f is level there, so only the determinant notices. With Σ = H⁻¹ from
the selected inverse, and h the gradient of -½ log det H in u,

    ∂ log L̃ / ∂c = ∂f/∂c - ½ tr(Σ ∂H/∂c) + vᵀ ∂g/∂c,      v = Σ h

(Kristensen, Nielsen, Berg, Skaug and Bell 2016). Newton's last step s = Σ g is not taken, but is
added to v, and ½ gᵀ s + hᵀ s to the value. That takes out most of the error.

An *adjoint* is the derivative of log L̃ by one quantity, with the others held fixed. `plain.laplace`
is the twin of the value, and the tests difference it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, ZERO, apply
from pymc_apm.expression.assembler import Assembler, stored
from pymc_apm.expression.calculus import pulled_back, reading_inputs, row_adjoints
from pymc_apm.expression.interpreter import Machine, run
from pymc_apm.expression.nodes import Node, leaf
from pymc_apm.marginal.laplace.cholesky import selected_inverse, solve_back, solve_forward
from pymc_apm.marginal.laplace.rank_one import factorise_update
from pymc_apm.marginal.laplace.records import (
    Gaussian,
    Pattern,
    Products,
    RankOne,
    Search,
    Slots,
    Terms,
)
from pymc_apm.marginal.laplace.tables import Order, Tables
from pymc_apm.numerics.kernels import kernel, subroutine

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_NONE = -1


class Adjoints(NamedTuple):
    """The parts of the machine's memory for a gradient. The first four match those of `Slots`."""

    offset: Array
    coefficient: Array
    linear: Array
    curvature: Array
    determinant: Array  # by predictor: the derivative of -½ log det H
    shares: Array  # by block: its weight in the result
    inputs: Array  # the result


class Plan(NamedTuple):
    """The programs of a gradient, and room for it."""

    first: int  # runs once, before those of the families
    last: int  # and after them
    programs: Array  # by family: that for the determinant, or -1, and that for the adjoints
    needs_coefficients: bool  # whether B depends on c
    covariances: Array  # laid out like the factor
    sums: Array
    values: Array  # log L̃, by block


def _sum_of_products(weights: list[Node], nodes: list[Node]) -> Node:
    result = ZERO
    for weight, node in zip(weights, nodes, strict=True):
        result = apply("add", result, apply("mul", weight, node))
    return result


def planned(
    tables: Tables, assembler: Assembler, order: Order, has_shares: bool
) -> tuple[Plan, dict[str, slice]]:
    """Write the programs; return them, and where the `Adjoints` lie."""
    sizes = {name: part.stop - part.start for name, part in tables.parts.items()}
    sizes |= {"determinant": sizes["slope"], "shares": sizes["constant"]}
    parts = {
        k: slice(at := assembler.reserve(sizes[k]), at + sizes[k]) for k in Adjoints._fields[:-1]
    }
    terms = tables.terms
    of_rows = [terms.blocks[first:][:rows] for first, _, rows, *_ in terms.families]
    blocks = {
        "offset": np.concatenate(
            [terms.blocks[:0], *map(np.tile, of_rows, terms.families["width"])]
        ),
        "coefficient": order.blocks[terms.entry_latents],
        "linear": order.blocks,
        "constant": np.arange(sizes["constant"]),
    }

    def seed(node: Node, adjoint: Node, blocks: Array) -> tuple[Node, Node, int]:
        share = leaf("input", parts["shares"].start + blocks.astype(int)) if has_shares else ONE
        return node, apply("mul", share, adjoint), blocks.size

    first, programs = assembler.later(), []
    seeds = [
        seed(
            node,
            stored(parts[part].start + place, count) if part in parts else ONE,
            blocks[part][place:][:count],
        )
        for node, part, place, count in tables.placed
    ]
    for number, outputs in enumerate(of_rows):
        *found, adjoints = _family_programs(number, tables, assembler, parts)
        programs.append(found)
        seeds += [seed(node, adjoint, outputs) for node, adjoint in adjoints]
    last, size = assembler.later(), max(assembler.inputs, 1)
    parts["inputs"] = slice(
        at := assembler.fixed(pulled_back(seeds, size), size), at + assembler.inputs
    )
    moves = bool(reading_inputs(node for node, part, *_ in tables.placed if part == "coefficient"))
    table = np.array(programs, np.int64).reshape(-1, 2)
    room = map(np.zeros, (order.pattern.rows.size, sizes["linear"], sizes["constant"]))
    return Plan(first, last, table, moves, *room), parts


def _family_programs(
    number: int, tables: Tables, assembler: Assembler, parts: dict[str, slice]
) -> tuple[int, int, list[tuple[Node, Node]]]:
    """Differentiate f + S : f″ + δᵀ f′, where S is the adjoint of f″ and δ = B v.

    Return the two programs, and the family's own coefficients with their adjoints.
    """
    family, count, forward = tables.families[number], tables.families[number].count, tables.parts
    eta, delta, slope, of_determinant, of_offset = (
        tables.slots(number, part, "predictor")
        for part in (
            forward["predictor"],
            forward["change"],
            forward["slope"],
            parts["determinant"],
            parts["offset"],
        )
    )
    curvature, weights = (
        tables.slots(number, p["curvature"], "curvature") for p in (forward, parts)
    )
    trace = _sum_of_products(
        weights, [tables.at(number, eta, c) for c in family.curvatures.values()]
    )
    determinant, offsets = _NONE, list(slope)
    if not family.is_quadratic and family.curvatures:
        found = row_adjoints(trace)
        third = [apply("finite", found.get(predictor, ZERO)) for predictor in eta]
        outputs = [(home.data[0], node) for home, node in zip(of_determinant, third, strict=True)]
        determinant = assembler.program(outputs, count)
        offsets = [apply("add", *pair) for pair in zip(slope, of_determinant, strict=True)]
    for (p, q), second in zip(family.curvatures, curvature, strict=True):
        for one, other in dict.fromkeys([(p, q), (q, p)]):
            offsets[one] = apply("add", offsets[one], apply("mul", second, delta[other]))
    outputs = [(home.data[0], node) for home, node in zip(of_offset, offsets, strict=True)]

    seeds = []
    if reading_inputs([family.fitted]):
        moved = _sum_of_products(delta, [tables.at(number, eta, node) for node in family.slopes])
        whole = apply("add", tables.at(number, eta, family.fitted), apply("add", trace, moved))
        for node, adjoint in row_adjoints(whole).items():
            if not node.degree:
                outputs.append((address := assembler.reserve(count), apply("finite", adjoint)))
                seeds.append((node, stored(address, count)))
    return determinant, assembler.program(outputs, count), seeds


@subroutine
def _add_from_precision(
    terms: Terms, slots: Slots, products: Products, pattern: Pattern, plan: Plan,
    adjoints: Adjoints, column: Array,
) -> None:  # fmt: skip
    """Undo `add_precision` for the adjoints. ``column`` must be zero, and is left so.

    ``plan.covariances`` holds minus the adjoint of H: Σ, halved on the diagonal.
    """
    curvature, coefficient, weights = slots.curvature, slots.coefficient, plan.covariances
    for k in range(products.entries.size):
        pair = products.entries[k]
        first, second = coefficient[pair.first], coefficient[pair.second]
        adjoints.curvature[pair.curvature] += weights[pair.place] * first * second
        if plan.needs_coefficients:
            share = weights[pair.place] * curvature[pair.curvature]
            adjoints.coefficient[pair.first] += share * second
            adjoints.coefficient[pair.second] += share * first
    starts, latents, rows, sums = terms.entry_starts, terms.entry_latents, pattern.rows, plan.sums
    for k in range(products.predictors.size):
        wide = products.predictors[k]
        for e in range(starts[wide.second], starts[wide.second + 1]):
            column[latents[e]], sums[latents[e]] = coefficient[e], 0.0
        for e in range(starts[wide.first], starts[wide.first + 1]):
            j, total = latents[e], 0.0
            for q in range(pattern.starts[j], pattern.starts[j + 1]):
                total += weights[q] * column[rows[q]]
                sums[rows[q]] += weights[q] * coefficient[e]
            adjoints.curvature[wide.curvature] += total * coefficient[e]
            adjoints.coefficient[e] += total * curvature[wide.curvature]
        for e in range(starts[wide.second], starts[wide.second + 1]):
            adjoints.coefficient[e] += sums[latents[e]] * curvature[wide.curvature]
            column[latents[e]] = 0.0


@subroutine
def _add_from_dense_term(
    terms: Terms, slots: Slots, update: RankOne, w: Array, adjoints: Adjoints
) -> None:
    """Do the same for the term of `rank_one`, where Σ a = w / √(c t)."""
    c = -slots.curvature[update.curvature] if update.v.size else 0.0
    if c > 0:
        t, starts = factorise_update(update), terms.entry_starts
        adjoints.curvature[update.curvature] = 0.5 * (t - 1) / (c * t)
        for e in range(starts[update.predictor], starts[update.predictor + 1]):
            adjoints.coefficient[e] -= math.sqrt(c / t) * w[terms.entry_latents[e]]


@kernel
def laplace(
    machine: Machine, terms: Terms, slots: Slots, products: tuple[Products, Products],
    pattern: Pattern, gaussian: Gaussian, search: Search, plan: Plan, adjoints: Adjoints,
) -> None:  # fmt: skip
    """After `newton.find_mode`, compute log L̃, and all of its gradient but ``plan.last``."""
    point, v, coefficient, values = gaussian.point, search.step, slots.coefficient, plan.values
    predictors, latents = terms.entry_predictors, terms.entry_latents
    run(machine, plan.first, 0, 1)
    selected_inverse(pattern, gaussian, plan.covariances, search.column, plan.sums)
    for j in range(point.size):
        plan.covariances[pattern.starts[j]] *= 0.5
        v[j] = 0.0
    for k in range(adjoints.curvature.size):
        adjoints.curvature[k] = 0.0
    for e in range(adjoints.coefficient.size if plan.needs_coefficients else 0):
        adjoints.coefficient[e] = 0.0
    _add_from_dense_term(terms, slots, gaussian.update, plan.sums, adjoints)
    for kind in range(2):
        _add_from_precision(terms, slots, products[kind], pattern, plan, adjoints, search.column)

    for f in range(terms.families.size):
        if plan.programs[f, 0] != _NONE:
            run(machine, plan.programs[f, 0], 0, terms.families[f].rows)
    for e in range(predictors.size):
        v[latents[e]] += coefficient[e] * adjoints.determinant[predictors[e]]
    solve_forward(pattern, gaussian, v)
    for b in range(values.size):
        values[b] = gaussian.height[b] + slots.constant[b] if not search.faults[b] else -np.inf
    for j in range(point.size):
        whitened = gaussian.whitened[j] if abs(gaussian.whitened[j]) < 1 else 0.0  # at a wall
        rise = whitened * (0.5 * whitened + v[j])
        values[pattern.blocks[j]] += rise + _LOG_ROOT_2PI + math.log(gaussian.scale[j])
        v[j] += whitened
    solve_back(pattern, gaussian, v, np.int64(0), point.size)

    for p in range(slots.change.size):
        slots.change[p] = 0.0
    for e in range(predictors.size):
        slots.change[predictors[e]] += coefficient[e] * v[latents[e]]
    for f in range(terms.families.size):
        run(machine, plan.programs[f, 1], 0, terms.families[f].rows)
    for e in range(predictors.size if plan.needs_coefficients else 0):
        p, j = predictors[e], latents[e]
        adjoints.coefficient[e] += adjoints.offset[p] * point[j] + slots.slope[p] * v[j]
    for j in range(point.size):
        adjoints.linear[j] = point[j] + v[j]
