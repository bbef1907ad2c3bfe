"""Derivatives. They shape only the proposal, so a rare function may get a rough one."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import (
    ONE,
    ZERO,
    apply,
    gathered,
    matrix_times,
    running_back,
    total,
)
from pymc_apm.expression.nodes import Node, fold, nodes_with, rows_of, walk
from pymc_apm.expression.operations import TRUTHS

_add, _sub, _mul, _div = (functools.partial(apply, op) for op in ("add", "sub", "mul", "div"))
_RELATIVE_STEP = 1e-4
_FLAT = {*TRUTHS, "floor", "rint", "floordiv", "lookup", "opaque", "differing_bits"}
_SINGULAR = {"div", "sqrt", "log", "log1p", "pow", "gammaln", "psi"}


def _bell(x: Node) -> Node:
    return _mul(2 / math.sqrt(math.pi), apply("exp", apply("neg", apply("sqr", x))))


#: The derivative by each argument, from the node and its arguments.
_PARTIALS: dict[str, tuple[Callable[..., Node], ...]] = {
    "add": (lambda *_: ONE, lambda *_: ONE),
    **dict.fromkeys(("unchecked", "held", "finite"), (lambda *_: ONE,)),
    "sub": (lambda *_: ONE, lambda *_: apply("neg", ONE)),
    "neg": (lambda *_: apply("neg", ONE),),
    "mul": (lambda _, a, b: b, lambda _, a, b: a),
    "div": (lambda _, a, b: _div(1, b), lambda f, a, b: apply("neg", _div(f, b))),
    "sqr": (lambda _, a: _mul(2, a),),
    "sqrt": (lambda f, _: _div(0.5, f),),
    "exp": (lambda f, _: f,),
    "expm1": (lambda _, a: apply("exp", a),),
    "log": (lambda _, a: _div(1, a),),
    "log1p": (lambda _, a: _div(1, _add(1, a)),),
    "softplus": (lambda _, a: apply("sigmoid", a),),
    "sigmoid": (lambda f, _: _sub(f, apply("sqr", f)),),
    "logaddexp": (
        lambda _, a, b: apply("sigmoid", _sub(a, b)),
        lambda _, a, b: apply("sigmoid", _sub(b, a)),
    ),
    "abs": (lambda _, a: _sub(apply("lt", 0, a), apply("lt", a, 0)),),
    "max": (lambda _, a, b: apply("le", b, a), lambda _, a, b: apply("lt", a, b)),
    "pow": (
        lambda _, a, b: _mul(b, apply("pow", a, _sub(b, 1))),
        lambda f, a, b: _mul(f, apply("log", a)),
    ),
    "gammaln": (lambda _, a: apply("psi", a),),
    "mod": (lambda *_: ONE, lambda _, a, b: apply("neg", apply("floordiv", a, b))),
    "arctan2": (
        lambda _, a, b: _div(b, _add(apply("sqr", a), apply("sqr", b))),
        lambda _, a, b: apply("neg", _div(a, _add(apply("sqr", a), apply("sqr", b)))),
    ),
    "sin": (lambda _, a: apply("cos", a),),
    "cos": (lambda _, a: apply("neg", apply("sin", a)),),
    "tanh": (lambda f, _: _sub(1, apply("sqr", f)),),
    "erf": (lambda _, a: _bell(a),),
    "erfc": (lambda _, a: apply("neg", _bell(a)),),
    "erfcx": (lambda f, a: _sub(_mul(_mul(2, a), f), 2 / math.sqrt(math.pi)),),
}


def _by_differences(node: Node, place: int) -> Node:
    x = node.args[place]
    is_positive = x.low > 0 or node.op in ("psi", "gammainc", "gammaincc", "betainc")
    step = _mul(_RELATIVE_STEP, x if is_positive else _add(apply("abs", x), 0.1))
    above, below = (
        apply(node.op, *node.args[:place], moved, *node.args[place + 1 :])
        for moved in (_add(x, step), _sub(x, step))
    )
    return _div(_sub(above, below), _mul(2, step))


def _partial(node: Node, place: int) -> Node:
    rules = _PARTIALS.get(node.op)
    return rules[place](node, *node.args) if rules else _by_differences(node, place)


def differentiator(variable: Node) -> Callable[[Node], Node]:
    """Return the derivative by ``variable``, for nodes with no ``sum`` above it."""

    def known(node: Node) -> Node | None:
        if node == variable:
            return ONE
        is_flat = node.op in _FLAT or node.op == "sum"
        return ZERO if is_flat or not node.degree or not node.args else None

    def by_chain_rule(node: Node, inners: list[Node]) -> Node:
        if node.op == "switch":
            return apply("switch", node.args[0], *inners[1:])
        result = ZERO
        for place, inner in enumerate(inners):
            if not inner.equals(0):
                result = _add(result, _mul(_partial(node, place), inner))
        return result

    done: dict[Node, Node] = {}
    return lambda root: fold(root, known, by_chain_rule, done)


def _passed_down(node: Node, place: int, adjoint: Node) -> Node:
    """Return an argument's share of an elementwise node's adjoint."""
    if node.op in _FLAT or (node.op == "switch" and not place):
        return ZERO
    if node.op == "switch":
        return apply("switch", node.args[0], *((adjoint, ZERO) if place == 1 else (ZERO, adjoint)))
    share = _mul(adjoint, _partial(node, place))
    # In a branch that a switch passes by, the adjoint is zero and the slope may be anything.
    return apply("finite", share) if node.op in _SINGULAR and not share.is_finite else share


def reading_inputs(roots: Iterable[Node]) -> set[Node]:
    """Return the nodes under ``roots`` that depend on the coefficients."""
    found: set[Node] = set()
    for node in walk(roots):
        is_hidden = node.op == "opaque" and not node.degree
        if node.op == "input" or not (is_hidden or found.isdisjoint(node.args)):
            found.add(node)
    return found


def row_adjoints(root: Node) -> dict[Node, Node]:
    """Return each row's derivative by every node under ``root``, in reverse mode.

    It stops at nodes without latent values, and ``root`` must have no ``sum`` above those.
    """
    found, order = {root: ONE}, list(walk([root], lambda n: n.args if n.degree else ()))
    moving = reading_inputs([root])
    for node in (node for node in reversed(order) if node.degree and node in found):
        for place, arg in enumerate(node.args):
            if arg.degree or arg in moving:
                found[arg] = _add(found.get(arg, ZERO), _passed_down(node, place, found[node]))
    return found


def _in_order(places: Array, values: Node) -> tuple[Array, Node]:
    """Return places in rising order, with the values that are added at them, computed once."""
    rows = places.astype(int)
    order = np.argsort(rows, kind="stable")
    return rows[order], gathered(values, order)


def pulled_back(seeds: list[tuple[Node, Node, int]], inputs: int) -> Node:
    """Return the gradient of Σ adjoint × node by the coefficients, given (node, adjoint, rows).

    The nodes have no latent values.
    """
    roots = [node for node, _, _ in seeds]
    found: dict[Node, Node] = {}
    moving, parts = reading_inputs(roots), []
    # A running sum holds rows that are impossible. Their adjoint is zero, their slope anything.
    in_running = set(walk(nodes_with("running", *roots)))

    def add(node: Node, adjoint: Node, count: int) -> None:
        if node in moving and not adjoint.equals(0):
            summed = adjoint if count == node.size else total(1, [(np.zeros(count, int), adjoint)])
            found[node] = _add(found.get(node, ZERO), summed)

    for seed in seeds:
        add(*seed)
    # All that is read of a table goes back in one sum, or each slice would cost the whole table.
    picks: dict[Node, list[tuple[Array, Node]]] = {}
    for node in reversed(list(walk(roots))):
        if node in picks:
            add(node, total(node.size, picks.pop(node)), node.size)
        if node not in found:
            continue
        if node.op == "input":
            parts.append(_in_order(rows_of(node.data, node.size), apply("finite", found[node])))
        for place, arg in enumerate(node.args):
            if node.op == "sum":
                add(arg, gathered(found[node], node.data[place]), node.data[place].size)
            elif arg not in moving:
                continue
            elif node.op == "product":
                add(arg, matrix_times(node.data.T, found[node]), node.data.shape[1])
            elif node.op == "running":
                add(arg, running_back(found[node], node.args[1].data != 0), node.size)
            elif node.op == "lookup" and node.args[0].op == "const":
                picks.setdefault(arg, []).append(_in_order(node.args[0].data, found[node]))
            else:
                share = _passed_down(node, place, found[node])
                is_at_risk = node in in_running and node.op == "mul" and not share.is_finite
                add(arg, apply("finite", share) if is_at_risk else share, node.size)
    return total(inputs, parts)
