"""Where each term of a lone value peaks by itself.

A narrow peak can lie far from the mode, as that of an outlying observation with a Student-t error
does, and no grid would meet it. Such densities peak where a square or an absolute value in them is
zero, so that equation is solved for the latent value. The same finds the two sides of each limit,
such as those of a rounded observation, between which the support may be as narrow.
"""

from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, take, total
from pymc_apm.expression.nodes import Node, nodes_with, walk
from pymc_apm.marginal.equal_rows import ranks_within
from pymc_apm.marginal.laplace.families import Family, is_limit, placeholder

_MOST_ROWS = 8  # of one family, for one value. Among more, no single row makes a mode of weight
_MOST_ROOTS = 8  # of one row
_NUDGE = 1e-11  # from a limit to either side, as a share of its size

#: A node with latent values, and one without that it must equal.
Equation = tuple[Node, Node]


class Peaks(NamedTuple):
    """The ``node`` has a row for each peak. Those of place j start at ``starts[j]``."""

    node: Node
    starts: Array
    #: By place: whether the value may have several modes, and whether some peak is not listed.
    is_doubtful: Array
    is_unsolved: Array


def peaks_of(families: list[Family], places: Array, is_lone: Array) -> Peaks:
    """List the limits of the lone values, and the peaks of those that may have several modes."""
    is_doubtful, is_unsolved = np.zeros((2, places.size), bool)
    for family in families:
        if not family.has_one_peak:
            for predictor in family.predictors:
                is_doubtful[places[predictor.ids]] = True
    is_doubtful &= is_lone

    owners, nodes = [np.zeros(0, int)], []
    for family in families:
        read = np.concatenate([places[predictor.ids] for predictor in family.predictors])
        found = []
        if is_doubtful[read].any():
            roots, is_complete = _solved(family, _squares(family))
            is_hidden = any(node.degree for node in nodes_with("opaque", family.node))
            is_unsolved[read] |= is_hidden or not is_complete
            found += [(number, root, is_doubtful) for number, root in roots]
        if is_lone[read].any():
            for number, root in _solved(family, _limits(family))[0]:
                nudge = apply("mul", _NUDGE, apply("add", apply("abs", root), _NUDGE))
                found += [(number, apply(op, root, nudge), is_lone) for op in ("add", "sub")]
        for number, root, is_wanted in found:
            predictor = family.predictors[number]
            entries = _spread_evenly(places[predictor.ids], is_wanted)
            if entries.size:
                shifted = take(apply("sub", root, predictor.offset), predictor.rows[entries])
                nodes.append(apply("div", shifted, take(predictor.coefficients, entries)))
                owners.append(places[predictor.ids[entries]])
    owner = np.concatenate(owners)
    rows = np.argsort(np.argsort(owner, kind="stable"))
    rows_by_node = np.split(rows, np.cumsum([part.size for part in owners])[:-1])[1:]
    return Peaks(
        node=total(max(owner.size, 1), zip(rows_by_node, nodes, strict=True)),
        starts=np.searchsorted(np.sort(owner), np.arange(places.size + 1)),
        is_doubtful=is_doubtful,
        is_unsolved=is_unsolved & is_doubtful,
    )


def _spread_evenly(owners: Array, is_wanted: Array) -> Array:
    """Return at most `_MOST_ROWS` entries of each wanted owner."""
    order = np.argsort(owners, kind="stable")
    strides = np.ceil(np.bincount(owners) / _MOST_ROWS)[owners]
    is_kept = is_wanted[owners] & (ranks_within(owners) % strides == 0)
    return order[is_kept[order]]


def _squares(family: Family) -> list[Equation]:
    outside_conditions = walk([family.node], lambda n: n.args[1:] if n.op == "switch" else n.args)
    squares = (node for node in outside_conditions if node.degree and node.op in ("sqr", "abs"))
    return [(square.args[0], ZERO) for square in squares]


def _limits(family: Family) -> list[Equation]:
    conditions = [node.args[0] for node in walk([family.node]) if is_limit(node)]
    comparisons = (node for node in walk(conditions) if node.degree and node.op in ("lt", "le"))
    pairs = (sorted(node.args, key=lambda argument: argument.degree) for node in comparisons)
    return [(latent, given) for given, latent in pairs if not given.degree]


def _solved(family: Family, equations: list[Equation]) -> tuple[list[tuple[int, Node]], bool]:
    """Return the roots as pairs (predictor, value), and whether those are all."""
    numbers = {placeholder(p): p for p in range(len(family.predictors))}
    roots: dict[tuple[int, Node], None] = {}
    is_complete = True
    while equations and len(roots) <= _MOST_ROOTS:
        node, value = equations.pop()
        if node in numbers:
            roots[numbers[node], value] = None
        elif simpler := _undone(node, value):
            equations += simpler
        else:
            is_complete = False
    return list(roots), is_complete and len(roots) <= _MOST_ROOTS


def _undone(node: Node, value: Node) -> list[Equation]:
    """Return the equations for a node's argument that ``node = value`` comes to, if any."""
    op, first, last = node.op, node.args[0], node.args[-1]
    latent = node.latent_args
    if op == "div" and first.degree and value.equals(0):
        return [(first, value)]
    if op == "mul" and value.equals(0):
        return [(argument, value) for argument in latent]
    if len(latent) > 1:
        return []
    given = last if first.degree else first
    if op in ("sqr", "abs"):
        size = apply("sqrt", value) if op == "sqr" else value
        return [(first, size), (first, apply("neg", size))]
    if op in ("sub", "div") and last.degree:
        return [(last, apply(op, first, value))]
    if op in _INVERSES:
        return [(latent[0], _INVERSES[op](value, given))]
    return []


_INVERSES = {
    "add": lambda value, given: apply("sub", value, given),
    "sub": lambda value, given: apply("add", value, given),
    "mul": lambda value, given: apply("div", value, given),
    "div": lambda value, given: apply("mul", value, given),
    "neg": lambda value, _: apply("neg", value),
    "exp": lambda value, _: apply("log", value),
    "log": lambda value, _: apply("exp", value),
    "log1p": lambda value, _: apply("expm1", value),
    "sqrt": lambda value, _: apply("sqr", value),
    "softplus": lambda value, _: apply("log", apply("expm1", value)),
    "sigmoid": lambda value, _: apply("log", apply("div", value, apply("sub", 1, value))),
}
