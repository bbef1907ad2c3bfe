"""Counts whose density may rise towards both ends of their range.

A log density that is concave has one peak. The beta-binomial's is

    log Γ(k + α) - log Γ(k + 1) + log Γ(n - k + β) - log Γ(n - k + 1),

which curves upwards next to 0 if α < 1, and next to n if β < 1. A negative binomial may do the same
next to 0, but has no other end. So the terms are searched for a part that may have a pole at the
upper end, or that curves upwards throughout a finite range. The answer decides only how widely the
states are searched.
"""

from collections.abc import Iterator

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply, rewrite
from pymc_apm.expression.calculus import differentiator
from pymc_apm.expression.nodes import Node, const, latents_outside_sums, walk
from pymc_apm.model.support import FARTHEST, is_whole
from pymc_apm.model.terms import Term


def may_peak_at_both_ends(terms: list[Term], low: Array, high: Array, wanted: Array) -> Array:
    """Return which of the ``wanted`` values may, for some value of the parameters."""
    found, has_lower_pole, has_upper_shape = np.zeros((3, low.size), bool)
    is_finite = high - low < FARTHEST / 2
    for term in terms if wanted.any() else ():
        for node, sign in () if term.forbids else _curved_parts(term.node):
            argument = node.args[0]
            for value in latents_outside_sums(argument):
                ids = value.data
                if not wanted[ids].any():
                    continue
                slope = differentiator(value)(argument)
                if node.op == "gammaln" and sign > 0 and not is_whole(argument):
                    is_falling = slope.high < 0
                    has_upper_shape[ids] |= is_falling
                    if _may_be_below_one(argument, value, (high if is_falling else low)[ids]):
                        (found if is_falling else has_lower_pole)[ids] = True
                elif node.op == "gammaln" and sign > 0:  # a log factorial has no pole
                    has_upper_shape[ids] |= slope.high < 0
                elif node.op in ("log", "log1p") and sign < 0:
                    found[ids] |= slope.high < 0
                elif node.op in ("sqr", "abs", "exp") and sign > 0:
                    found[ids] |= is_finite[ids]
                elif node.op == "mul":
                    curvature = apply("mul", slope, differentiator(value)(node.args[1]))
                    found[ids] |= is_finite[ids] & (sign in _signs(curvature))
    return wanted & (found | (has_lower_pole & has_upper_shape))


def _signs(node: Node) -> list[int]:
    """Return the signs that a node may have where it is not zero."""
    return [sign for sign, may in ((1, node.high > 0), (-1, node.low < 0)) if may]


def _curved_parts(root: Node) -> Iterator[tuple[Node, int]]:
    """Yield the functions of linear arguments that a node adds up, with each sign they may have."""
    signs = {root: {1}}
    for node in reversed(list(walk([root]))):
        if node.degree < 2 or node not in signs:
            continue
        op, args = node.op, node.args
        factors = {"add": ([1], [1]), "sub": ([1], [-1]), "neg": ([-1],), "switch": ([], [1], [1])}
        if op == "mul" and not all(arg.degree for arg in args):
            factors[op] = _signs(args[1]), _signs(args[0])
        elif op == "div" and not args[1].degree:
            factors[op] = _signs(args[1]), []
        if op in factors:
            for arg, choices in zip(args, factors[op], strict=True):
                signs.setdefault(arg, set()).update(a * b for a in choices for b in signs[node])
        elif all(arg.degree == 1 for arg in args):
            yield from ((node, sign) for sign in signs[node])


def _may_be_below_one(root: Node, value: Node, states: Array) -> bool:
    return np.abs(states).max() >= FARTHEST / 2 or rewrite(root, {value: const(states)}.get).low < 1
