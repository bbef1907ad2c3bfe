"""The comparisons through which rows read a change point, and the row at which each one turns.

A *unit* is a set of rows that read the same latent values. Once its rows are sorted by time, a
comparison such as t - k > 0 has one result up to some row, and the other from there on. That row is
found by bisection on the comparison as the model writes it, so rounding cannot move it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, ranges, rebuilt, rewrite, take
from pymc_apm.expression.calculus import reading_inputs
from pymc_apm.expression.nodes import Node, const, fold, latent_parts, rows_of, walk

#: The directions in which a node may move, also after rounding.
LEVEL, RISING, FALLING, UNKNOWN = 0.0, 1.0, -1.0, 2.0
_MOST_LISTED = 2_000_000  # states for which the row is found in advance
#: States at which to ask whether a change point has left its data behind. They lie 9% apart.
_STEPS = np.unique(np.floor(2 ** np.arange(0, 52.1, 0.125)))
_PROBES = np.r_[-_STEPS[::-1], 0, _STEPS]


def direction(root: Node, of_leaf: Callable[[Node], float | None]) -> float:
    """Return how a node moves, given how its leaves do. ``of_leaf`` may also settle other nodes."""

    def of_operation(node: Node, args: list[float]) -> float:
        op, args = node.op, args[:1] if node.op == "lookup" else args
        if not any(args):
            return LEVEL
        if UNKNOWN in args:
            return UNKNOWN
        if op in ("neg", "floor", "rint"):
            return -args[0] if op == "neg" else args[0]
        signs = {"add": (1, 1), "sub": (1, -1), "lt": (-1, 1), "le": (-1, 1)}.get(op)
        # Infinities of opposite signs would add up to NaN in some rows only.
        if signs and (op in ("lt", "le") or any(arg.is_finite for arg in node.args)):
            moves = {sign * arg for sign, arg in zip(signs, args, strict=True) if arg}
            return moves.pop() if len(moves) == 1 else UNKNOWN
        if (op == "mul" and not all(args)) or (op == "div" and not args[1]):
            factor = node.args[args.index(LEVEL)]
            if factor.is_finite and (factor.low > 0 or factor.high < 0):
                return sum(args) if factor.low > 0 else -sum(args)
        return UNKNOWN

    return fold(root, of_leaf, of_operation)


def one_sided(root: Node) -> Node:
    """Write t == k, and |t - k| < w, each as two comparisons that turn only once."""

    def replaced(node: Node) -> Node | None:
        if node.op == "eq" and max(arg.degree for arg in node.args) == 1:
            return apply("and", apply("le", *node.args), apply("le", *node.args[::-1]))
        for place, arg in enumerate(node.args if node.op in ("lt", "le") else ()):
            if arg.op == "abs" and arg.args[0].degree == 1:
                inner, other = arg.args[0], node.args[1 - place]
                sides = inner, apply("neg", inner)
                if place == 0:
                    return apply("and", *(apply(node.op, side, other) for side in sides))
                return apply("or", *(apply(node.op, other, side) for side in sides))
        return None

    return rewrite(root, replaced)


class Turn(NamedTuple):
    """For each unit, the number of rows that come before a comparison turns."""

    row: Node
    #: If known, (latent value, first state, last state): beyond those the row stays the same.
    span: Array | None = None


class Units:
    """Rows that are sorted by unit, given the number of each row's unit."""

    def __init__(self, labels: Array) -> None:
        self.lengths = np.bincount(labels)
        self.firsts = np.cumsum(self.lengths) - self.lengths
        self._is_inside = np.diff(labels) == 0

    def direction(self, root: Node) -> float:
        """Return how a node moves from row to row within every unit."""

        def of_leaf(node: Node) -> float | None:
            if node.size == 1:
                return LEVEL
            if node.op == "lookup":  # whose table has rows of its own
                return LEVEL if self.direction(node.args[0]) == LEVEL else UNKNOWN
            if node.args:
                return UNKNOWN if node.op == "sum" else None
            earlier, later = node.data[:-1][self._is_inside], node.data[1:][self._is_inside]
            if (earlier == later).all():
                return LEVEL
            if node.op == "const" and (earlier <= later).all():
                return RISING
            return FALLING if node.op == "const" and (earlier >= later).all() else UNKNOWN

        return direction(root, of_leaf)

    def turning_row(self, comparison: Node, low: Array, high: Array) -> Turn:
        """Find where a comparison turns, for latent values from ``low`` to ``high``.

        If it reads one latent value and no parameter, the answers are listed in advance.
        """
        units, values = np.arange(self.lengths.size), latent_parts(comparison)
        if len(values) > 1 or reading_inputs([comparison]):
            return Turn(self._bisected(comparison, units, {}))
        value = take(values[0], self.firsts)
        ids = rows_of(value.data, units.size)

        def rows_at(owners: Array, states: Array) -> Array:
            found = self._bisected(comparison, owners, {values[0]: const(states)})
            return rows_of(found.data, owners.size)

        def of_leaf(node: Node) -> float | None:
            return RISING if node.op == "latent" else None if node.degree else LEVEL

        first, last = low[ids], high[ids]
        is_long = (last - first).max() > 2 * max(self.lengths.max(), _PROBES.size)
        if is_long and direction(comparison, of_leaf) != UNKNOWN:
            probes = np.clip(_PROBES, first[:, None], last[:, None])
            rows = rows_at(np.repeat(units, _PROBES.size), probes.ravel()).reshape(probes.shape)
            first = np.where(rows == rows[:, :1], probes, -np.inf).max(axis=1)
            last = np.where(rows == rows[:, -1:], probes, np.inf).min(axis=1)
            first = np.minimum(first, last)
        counts = np.maximum(last - first + 1, 1)
        if counts.sum() > _MOST_LISTED:
            return Turn(self._bisected(comparison, units, {}))
        counts = counts.astype(int)
        table = rows_at(np.repeat(units, counts), ranges(first.astype(int), counts))
        if (first > low[ids]).any() or (last < high[ids]).any():
            value = least(apply("max", value, const(first)), const(last))
        places = apply("add", value, const(np.cumsum(counts) - counts - first))
        return Turn(apply("lookup", places, const(table)), np.array([ids, first, last]))

    def _bisected(self, comparison: Node, units: Array, states: dict[Node, Node]) -> Node:
        """Return the turning rows of these ``units``, at the given states of latent values."""
        firsts, lengths = self.firsts[units], const(self.lengths[units])
        parts = walk([comparison], lambda node: node.args if self.direction(node) else ())
        level = {
            node: _at_states(node, firsts, states)
            for node in parts
            if self.direction(node) == LEVEL
        }

        def holds_at(rows: Node) -> Node:
            def known(node: Node) -> Node | None:
                return level.get(node) or (None if node.args else apply("lookup", rows, node))

            return fold(comparison, known, rebuilt)

        count, is_rising = ZERO, self.direction(comparison) == RISING
        for bit in reversed(range(int(self.lengths.max()).bit_length())):
            more = least(apply("add", count, 2**bit), lengths)
            holds = holds_at(apply("add", more, const(firsts - 1)))
            count = apply("switch", holds, *((count, more) if is_rising else (more, count)))
        return count


def _at_states(root: Node, rows: Array, states: dict[Node, Node]) -> Node:
    """Return some rows of a node, with latent values replaced by a state for each of those rows."""
    return rewrite(take(root, rows), {take(value, rows): states[value] for value in states}.get)


def least(first: Node, second: Node) -> Node:
    """Return the smaller of two numbers."""
    return apply("switch", apply("lt", first, second), first, second)
