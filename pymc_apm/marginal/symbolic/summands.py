"""Splitting an expression into the smallest parts that add up to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.marginal.symbolic.algebra import ZERO, apply, take, take_sum
from pymc_apm.marginal.symbolic.nodes import Node, rows_of
from pymc_apm.mcmc.estimator import Array

NO_LATENT = -1


@dataclass
class Summand:
    """``node``, added into ``rows`` of the whole; if ``forbids``, -inf wherever it is true."""

    rows: Array
    node: Node
    forbids: bool = False
    #: For a part without latent values, one that stood beside it; this gives it a block.
    neighbours: Array | None = None


def summands(node: Node, count: int) -> list[Summand]:
    """Split the ``count`` rows of a node."""
    everywhere, op, args = np.arange(count), node.op, node.args
    if not node.degree:
        return [] if node.equals(0) else [Summand(everywhere, node)]
    if op == "sum":
        parts = _within(node, count, summands)
    elif op in ("add", "sub"):
        second = args[1] if op == "add" else apply("neg", args[1])
        parts = summands(args[0], count) + summands(second, count)
    elif op == "neg":
        parts = _mapped(args[0], count, lambda part, _: apply("neg", part))
    elif op in ("mul", "div") and not args[1].degree:
        parts = _mapped(args[0], count, lambda part, rows: apply(op, part, take(args[1], rows)))
    elif op == "mul" and not args[0].degree:
        parts = _mapped(args[1], count, lambda part, rows: apply(op, take(args[0], rows), part))
    elif op == "switch" and args[1].equals(-np.inf):
        parts = forbidden(args[0], count) + summands(args[2], count)
    elif op == "switch" and args[2].equals(-np.inf):
        parts = forbidden(apply("not", args[0]), count) + summands(args[1], count)
    elif op == "switch" and not args[0].degree:
        parts = _guarded(args[0], args[1], count) + _guarded(apply("not", args[0]), args[2], count)
    else:
        return [Summand(everywhere, node)]
    return _with_neighbours(parts, count)


def forbidden(condition: Node, count: int) -> list[Summand]:
    """Split the rule that ``condition`` is true nowhere into the smallest such rules."""
    op, args = condition.op, condition.args
    if condition.equals(0):
        return []
    if condition.degree and op == "sum" and condition.low >= 0:
        return _within(condition, count, forbidden)
    if condition.degree and (op == "or" or (op == "add" and all(arg.low >= 0 for arg in args))):
        return forbidden(args[0], count) + forbidden(args[1], count)
    if condition.degree and op == "not":
        inner = args[0]
        if inner.op == "and":
            return [part for arg in inner.args for part in forbidden(apply("not", arg), count)]
        if inner.op == "not" or (inner.op == "eq" and inner.args[1].equals(0)):
            return forbidden(inner.args[0], count)
    return [Summand(np.arange(count), condition, forbids=True)]


def _within(node: Node, count: int, split: Callable[[Node, int], list[Summand]]) -> list[Summand]:
    if node.size != count:
        return split(take_sum(node, np.zeros(count, int)), count)
    return [
        replace(part, rows=rows[part.rows])
        for rows, arg in zip(node.data, node.args, strict=True)
        for part in split(arg, rows.size)
    ]


def _mapped(node: Node, count: int, change: Callable[[Node, Array], Node]) -> list[Summand]:
    parts = summands(node, count)
    parts = [p if p.forbids else replace(p, node=change(p.node, p.rows)) for p in parts]
    return [part for part in parts if not part.node.equals(0)]


def _guarded(condition: Node, node: Node, count: int) -> list[Summand]:
    return [
        replace(part, node=apply("switch", take(condition, part.rows), part.node, ZERO))
        for part in summands(node, count)
    ]


def _with_neighbours(parts: list[Summand], count: int) -> list[Summand]:
    if lonely := [part for part in parts if not part.node.degree and part.neighbours is None]:
        beside = np.full(count, NO_LATENT)
        for part in parts:
            if part.node.degree:
                beside[part.rows] = any_latent(part.node, part.rows.size)
        for part in lonely:
            part.neighbours = beside[part.rows]
    return parts


def any_latent(node: Node, count: int) -> Array:
    """Return for each row one latent value that it reads, or `NO_LATENT`."""
    if node.op == "latent":
        return rows_of(node.data, count)
    found = np.full(node.size, NO_LATENT)
    for place, arg in enumerate(node.args):
        if arg.degree and found.min() == NO_LATENT:
            rows = node.data[place] if node.op == "sum" else np.arange(node.size)
            np.maximum.at(found, rows, any_latent(arg, rows.size))
    return rows_of(found, count)
