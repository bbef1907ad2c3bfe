"""The log of the sum, and its gradient by the coefficients c.

    ∂ log Σ_u exp f(u, c) / ∂c = Σ_t E[∂f_t / ∂c]

That is Fisher's identity. The mean is over the posterior of each term's own values, which a pass
back through the cliques gives; along a chain, this is the forward-backward algorithm. An unbounded
count is summed over its window alone, so there the result is only a surrogate.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, apply
from pymc_apm.expression.assembler import SETUP, Assembler, slot, stored
from pymc_apm.expression.calculus import pulled_back, reading_inputs, row_adjoints
from pymc_apm.expression.interpreter import Machine, run
from pymc_apm.expression.nodes import Node
from pymc_apm.marginal.elimination.kernel import (
    decode,
    eliminate,
    load_batch,
    load_states,
    place_of,
    place_windows,
    start_totals,
    tabulate,
)
from pymc_apm.marginal.elimination.records import Cliques, Results, States, Tables, Windows
from pymc_apm.marginal.elimination.windows import lay_out, move_windows
from pymc_apm.numerics.kernels import kernel, subroutine
from pymc_apm.numerics.vector_math import any_log

#: A family's program, where it reads the chances of a combination, and its range of `DEPOSIT`.
PROGRAM = np.dtype([(name, np.int64) for name in ("program", "chances", "first", "last")])
#: Derivatives at ``source`` are added to the ``size`` totals at ``target``: row by row, or for a
#: table that is looked up, where the rows at ``places`` say.
DEPOSIT = np.dtype([(name, np.int64) for name in ("source", "target", "size", "places")])
_BY_ROW = -1
_NEGLIGIBLE = 1e-9  # a chance
_TOLERATED = math.log(0.02)  # at a window's edge: a surrogate may lack such a tail
_QUICK_ROUNDS = 3


class Plan(NamedTuple):
    """The programs of a gradient."""

    first: int  # runs once, before those of the families
    last: int  # and after them
    programs: Array
    deposits: Array
    result: int  # its address


def planned(
    families: list[tuple[Node, int]], constant: tuple[Node, int], assembler: Assembler
) -> Plan:
    """Write the programs, given the node and the rows of each family, and of the other terms."""
    first, programs = assembler.later(), []
    deposits: list[tuple[int, ...]] = []
    seeds = [(constant[0], ONE, constant[1])]
    for root, count in families:
        chances, moving, outputs = assembler.reserve(count), reading_inputs([root]), []
        done = len(deposits)
        for node, adjoint in row_adjoints(root).items():
            is_table = node.op == "lookup" and node.degree and node.args[1] in moving
            if adjoint.equals(0) or (node.degree and not is_table):
                continue
            seed, size = (node.args[1], node.args[1].size) if is_table else (node, count)
            source, target, places = assembler.reserve(count), assembler.reserve(size), _BY_ROW
            outputs.append((source, apply("finite", apply("mul", slot(chances, count), adjoint))))
            if is_table:
                outputs.append((places := assembler.reserve(count), node.args[0]))
            deposits.append((source, target, size, places))
            seeds.append((seed, stored(target, size), size))
        programs.append((assembler.program(outputs, count), chances, done, len(deposits)))
    last, size = assembler.later(), max(assembler.inputs, 1)
    result = assembler.fixed(pulled_back(seeds, size), size)
    return Plan(first, last, np.array(programs, PROGRAM), np.array(deposits, DEPOSIT), result)


@subroutine
def _sum_back(cliques: Cliques, states: States) -> None:
    """Fill in the chance of each cell of the tables, and of each state."""
    for q in range(cliques.masses.size):
        cliques.masses[q] = 0.0
    for j in range(cliques.blocks.size - 1, -1, -1):
        heights, totals = states.heights[states.starts[j] : states.starts[j + 1]], states.scratch
        count, first = heights.size, cliques.chance_starts[j]
        is_root = cliques.member_starts[j + 1] - cliques.member_starts[j] == 1
        for k in range(count):
            totals[k] = 0.0
        for others in range(cliques.messages[j + 1] - cliques.messages[j]):
            mass = 1.0 if is_root else cliques.masses[cliques.messages[j] + others]
            chances = cliques.chances[first + others * count :]
            decode(cliques, states, j, others)
            for k in range(count):
                totals[k] += mass * chances[k]
            for factor in range(cliques.shared_starts[j], cliques.factor_starts[j + 1]):
                masses = cliques.masses[place_of(cliques, j, factor) :]
                stride = cliques.factors[factor, 1]
                for k in range(count):
                    masses[np.uint64(k * stride)] += mass * chances[k]
        for factor in range(cliques.factor_starts[j], cliques.shared_starts[j]):
            masses = cliques.masses[cliques.factors[factor, 0] :]
            stride = cliques.factors[factor, 1]
            for k in range(count):
                masses[np.uint64(k * stride)] += totals[k]
        for k in range(count):
            heights[k] = totals[k]


@kernel
def marginals(
    machine: Machine, tables: Tables, cliques: Cliques, states: States, windows: Windows,
    results: Results, may_rest: bool,
) -> None:  # fmt: skip
    """Leave each block's log sum over the windows in the results, and the chances in the tables.

    If the windows ``may_rest`` where they are, or nearby, the sums themselves place them.
    """
    run(machine, SETUP, 0, 1)
    for attempt in range(0 if may_rest else _QUICK_ROUNDS, _QUICK_ROUNDS + 1):
        if attempt == _QUICK_ROUNDS:
            place_windows(machine, tables, cliques, states, windows, results)
        lay_out(states, windows, np.uint64(0), np.int64(-1))
        start_totals(machine, tables, results.log_estimates)
        tabulate(machine, tables, states, attempt == 0)
        eliminate(tables, cliques, states, results.log_estimates, np.bool_(True))
        _sum_back(cliques, states)
        if not windows.places.size:
            return
        for k in range(states.heights.size):
            states.heights[k] = any_log(states.heights[k])
        if attempt == _QUICK_ROUNDS or not move_windows(states, windows, _TOLERATED):
            return


@kernel
def differentiate(machine: Machine, tables: Tables, cliques: Cliques, plan: Plan) -> None:
    """Compute the gradient, after `marginals`."""
    memory = machine.memory
    run(machine, plan.first, 0, 1)
    for d in range(plan.deposits.size):
        target = memory[plan.deposits[d].target :]
        for i in range(plan.deposits[d].size):
            target[i] = 0.0
    for f in range(tables.families.size):
        family, step = tables.families[f], plan.programs[f]
        width, batch, count = family.combinations, family.batch, family.rows * family.batch
        for combination in range(0, width if step.first < step.last else 0, batch):
            masses = cliques.masses[family.table + combination :]
            chances, matters = memory[step.chances :], False
            for b in range(batch):
                for r in range(family.rows):
                    chance = masses[np.uint64(r * width + b)] if combination + b < width else 0.0
                    chances[np.uint64(r * batch + b)] = chance
                    matters |= chance > _NEGLIGIBLE
            if not matters:
                continue
            if batch > 1:
                load_batch(machine, tables, f, combination)
            else:
                load_states(machine, tables, f, combination)
            run(machine, step.program, 0, count)
            for d in range(step.first, step.last):
                deposit = plan.deposits[d]
                source, target = memory[deposit.source :], memory[deposit.target :]
                if deposit.places == _BY_ROW:
                    for r in range(count):
                        target[r] += source[r]
                    continue
                places = memory[deposit.places :]
                for r in range(count):
                    if 0 <= places[r] < deposit.size:
                        target[np.uint64(places[r])] += source[r]
    run(machine, plan.last, 0, 1)
