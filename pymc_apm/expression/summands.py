"""Splitting an expression into the smallest parts that add up to it.

Each node passes a weight down to its arguments, as in reverse-mode differentiation. A node that is
reached by many paths is so visited once, with the sum of their weights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, ZERO, apply, rewrite, take, take_sum, total
from pymc_apm.expression.nodes import Node, fold, rows_of, walk

NO_LATENT = -1


@dataclass
class Summand:
    """``node``, added into ``rows`` of the whole; if ``forbids``, -inf wherever it is true."""

    rows: Array
    node: Node
    forbids: bool = False
    #: For a part without latent values, one that stood beside it; this gives it a block.
    neighbours: Array | None = None


class _Weight(NamedTuple):
    """A ``factor`` that counts only where ``guard`` holds. Elsewhere even a NaN adds nothing."""

    factor: Node = ONE
    guard: Node = ONE

    def times(self, node: Node) -> Node:
        return apply("switch", self.guard, apply("mul", self.factor, node), ZERO)

    def scaled(self, op: str, *other: Node) -> "_Weight":
        return _Weight(apply(op, self.factor, *other), self.guard)

    def given(self, condition: Node) -> "_Weight":
        return _Weight(self.factor, apply("and", self.guard, condition))

    def plus(self, other: "_Weight") -> "_Weight":
        if self.guard == other.guard:
            return self.scaled("add", other.factor)
        factor = apply("add", self.times(ONE), other.times(ONE))
        return _Weight(factor, apply("or", self.guard, other.guard))

    def of_rows(self, rows: Array) -> "_Weight":
        return _Weight(take(self.factor, rows), take(self.guard, rows))

    def of_all(self, count: int) -> "_Weight":
        """Return the weight of one value that stands in each of ``count`` rows."""
        factor, guard = (
            total(1, [(np.zeros(count, int), n)]) for n in (self.times(ONE), self.guard)
        )
        return _Weight(factor, apply("lt", 0, guard))


def summands(node: Node, count: int) -> list[Summand]:
    """Split the ``count`` rows of a log density. Only their total is kept, not each row's."""
    return _split(node, count, _Weight(), is_total=True)


def linear_summands(node: Node, count: int) -> list[Summand]:
    """Split each of the ``count`` rows of a linear node into multiples of one latent value."""
    return _split(node, count, _Weight(), is_total=False)


def _added(node: Node, is_total: bool) -> tuple[Node, ...]:
    """Return the arguments that a node is a weighted sum of, if it is one."""
    op, args = node.op, node.args
    if not node.degree:
        return ()
    if op in ("add", "sub", "neg"):
        return args
    if op in ("mul", "div") and not args[1].degree:
        return args[:1]
    if op == "mul" and not args[0].degree:
        return args[1:]
    if op == "switch" and is_total and (args[1].equals(-np.inf) or args[2].equals(-np.inf)):
        return args[2:] if args[1].equals(-np.inf) else args[1:2]
    return args[1:] if op == "switch" and not args[0].degree else ()


def _split(root: Node, count: int, weight: _Weight, is_total: bool) -> list[Summand]:
    parts: list[Summand] = []
    weights = {root: weight}
    for node in reversed(list(walk([root], lambda node: _added(node, is_total)[::-1]))):
        weight, op, added = weights.pop(node), node.op, _added(node, is_total)
        if op == "sum" and node.degree:
            parts += _of_members(node, count, weight, is_total)
        elif not added:
            parts += [] if node.equals(0) else _by_reading(weight.times(node), count)
        elif op == "switch" and len(added) == 1:
            is_first = node.args[1].equals(-np.inf)
            condition = node.args[0] if is_first else apply("not", node.args[0])
            parts += forbidden(condition, count, weight.guard)
        for arg, share in zip(added, _shares(node, added, weight), strict=False):
            weights[arg] = weights[arg].plus(share) if arg in weights else share
    return _with_neighbours(parts, count) if is_total else parts


def _by_reading(node: Node, count: int) -> list[Summand]:
    """Set apart the rows of a nonlinear node whose latent values are all multiplied by zero."""
    is_free = any_latent(node, count) == NO_LATENT if node.degree > 1 else np.zeros(count, bool)
    parts = []
    if (rows := np.flatnonzero(~is_free)).size:
        parts.append(Summand(rows, take(node, rows)))
    if (rows := np.flatnonzero(is_free)).size:
        free = rewrite(take(node, rows), lambda item: ZERO if item.op == "latent" else None)
        parts.append(Summand(rows, free))
    return [part for part in parts if not part.node.equals(0)]


def _shares(node: Node, added: tuple[Node, ...], weight: _Weight) -> list[_Weight]:
    """Return the weight of each argument that is `_added`."""
    op, args = node.op, node.args
    if op in ("neg", "sub") and added:
        return [weight, weight.scaled("neg")] if op == "sub" else [weight.scaled("neg")]
    if op in ("mul", "div") and added:
        return [weight.scaled(op, args[0] if args[1].degree else args[1])]
    if op == "switch" and len(added) == 2:
        return [weight.given(args[0]), weight.given(apply("not", args[0]))]
    return [weight, weight]


def _of_members(node: Node, count: int, weight: _Weight, is_total: bool) -> list[Summand]:
    if node.size != count and not is_total:
        return _split(take_sum(node, np.zeros(count, int)), count, weight, is_total)
    weight = weight if node.size == count else weight.of_all(count)
    return [
        replace(part, rows=rows[part.rows])
        for rows, arg in zip(node.data, node.args, strict=True)
        for part in _split(arg, rows.size, weight.of_rows(rows), is_total)
    ]


def _alternatives(node: Node) -> list[Node]:
    """Return conditions of which one holds exactly when ``node`` is not zero, if it splits so."""
    op, args = node.op, node.args
    if not node.degree:
        return []
    if op == "or" or (op == "add" and all(arg.low >= 0 for arg in args)):
        return list(args)
    if op == "not" and args[0].op == "and":
        return [apply("not", arg) for arg in args[0].args]
    if op == "not" and (args[0].op == "not" or (args[0].op == "eq" and args[0].args[1].equals(0))):
        return [args[0].args[0]]
    return []


def forbidden(condition: Node, count: int, guard: Node = ONE) -> list[Summand]:
    """Split the rule that ``condition`` is true nowhere under ``guard`` into the smallest such."""
    parts = []
    for node in walk([condition], _alternatives):
        if _alternatives(node):
            continue
        size, where = count, guard
        if node.size == 1 and count > 1:
            size, where = 1, _Weight(guard=guard).of_all(count).guard
        if node.degree and node.op == "sum" and node.low >= 0:
            parts += [
                replace(part, rows=rows[part.rows])
                for rows, arg in zip(node.data, node.args, strict=True)
                for part in forbidden(arg, rows.size, take(where, rows))
            ]
        elif not (rule := apply("switch", where, node, ZERO)).equals(0):
            parts.append(Summand(np.arange(size), rule, forbids=True))
    return parts


def _with_neighbours(parts: list[Summand], count: int) -> list[Summand]:
    if lonely := [p for p in parts if not (p.node.degree or p.forbids) and p.neighbours is None]:
        beside = np.full(count, NO_LATENT)
        for part in sorted(parts, key=lambda part: not part.forbids):
            if part.node.degree:
                ids = any_latent(part.node, part.rows.size)
                beside[part.rows[ids != NO_LATENT]] = ids[ids != NO_LATENT]
        for part in lonely:
            part.neighbours = beside[part.rows]
    return parts


def any_latent(root: Node, count: int) -> Array:
    """Return for each row one latent value that it reads, or `NO_LATENT`.

    A value that is multiplied by a constant zero is not read.
    """

    def of_leaf(node: Node) -> Array | None:
        return node.data if node.op == "latent" else None if node.degree else np.array([NO_LATENT])

    def of_operation(node: Node, args: list[Array]) -> Array:
        found = np.full(node.size, NO_LATENT)
        for place, ids in enumerate(args):
            if node.op == "sum":
                np.maximum.at(found, node.data[place], ids)
            elif node.op != "lookup" or not place:
                found = np.maximum(found, ids)
        for factor, other in (node.args, node.args[::-1]) if node.op == "mul" else ():
            if factor.op == "const" and other.is_finite:
                found = np.where(factor.data == 0, NO_LATENT, found)
        return found

    return rows_of(fold(root, of_leaf, of_operation), count)


def is_impossible(root: Node, count: int) -> Array:
    """Return the rows that are proved to be -inf or NaN, whatever the values of the leaves."""

    def of_leaf(node: Node) -> tuple[Array, Array] | None:
        if node.op == "const":
            return node.data == -np.inf, node.data == 0
        return None if node.op in _PASS_ZEROS else (no, no)

    def of_operation(node: Node, args: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Return where the node is -inf, and where it is zero; either may be NaN instead."""
        (low, zero), (other_low, other_zero) = args[0], args[-1]
        if node.op == "switch":
            condition, pairs = node.args[0], zip(*args[1:], strict=True)
            low, zero = (
                np.where(condition.data != 0, a, b) if condition.op == "const" else a & b
                for a, b in pairs
            )
            return low, zero
        if node.op == "sum":
            low, zero = np.zeros(node.size, bool), np.ones(node.size, bool)
            for rows, (member_low, member_zero) in zip(node.data, args, strict=True):
                low[rows[rows_of(member_low, rows.size)]] = True
                zero[rows[~rows_of(member_zero, rows.size)]] = False
            return low, zero
        return {
            "add": (low | other_low, zero & other_zero),
            "sub": (low, zero & other_zero),
            "mul": (no, zero | other_zero),
            "log": (zero, no),
            "exp": (no, low),
            "softplus": (no, low),
        }.get(node.op, (low & other_low, no))

    no = np.zeros(1, bool)
    return rows_of(fold(root, of_leaf, of_operation)[0], count)


_PASS_ZEROS = {"add", "sub", "mul", "log", "exp", "softplus", "logaddexp", "max", "switch", "sum"}
