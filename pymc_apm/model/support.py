"""Where each discrete latent value can lie, and where its mass may hide, read from its terms."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from pytensor.graph import Variable

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, rewrite
from pymc_apm.expression.calculus import differentiator
from pymc_apm.expression.nodes import (
    Node,
    const,
    evaluate,
    fold,
    latent_parts,
    latents_outside_sums,
    leaf,
    nodes_with,
    rows_of,
    walk,
    within,
)
from pymc_apm.expression.operations import TRUTHS
from pymc_apm.expression.summands import is_impossible
from pymc_apm.expression.tensors import Tensor
from pymc_apm.model.terms import Term

#: No state lies beyond this, so that every one is a whole number in floating point.
FARTHEST = 2.0**52
_NO_COEFFICIENTS = np.zeros(0)
_JAGGED = {*TRUTHS, "max", "lookup", "floor", "rint", "mod", "floordiv", "sin", "cos", "tan"}
_JAGGED |= {"j0", "j1", "jv", "arctan2"}

_DENSITIES = {"gammaln", "sqr", "abs"}  # in a log-sum-exp, these show a mixture and not a link


@dataclass
class Limit:
    """``sign × value ≥ least`` for the latent values ``ids``."""

    ids: Array
    sign: Array
    least: Node

    def apply(self, low: Array, high: Array, coefficients: Array = _NO_COEFFICIENTS) -> None:
        """Tighten the least and the largest values."""
        least = rows_of(evaluate(self.least, coefficients, self.ids), self.ids.size)
        np.fmax.at(low, self.ids[self.sign > 0], least[self.sign > 0])
        np.fmin.at(high, self.ids[self.sign < 0], -least[self.sign < 0])


def limits(terms: list[Term], size: int) -> tuple[Array, Array, list[Limit], list[Term]]:
    """Return the limits that the data set, those that move with θ, and the terms still needed."""
    low, high = np.full(size, -FARTHEST), np.full(size, FARTHEST)
    moving, kept = [], []
    for term in terms:
        limit = _limit_of(term)
        if limit and limit.least.op == "const":
            limit.apply(low, high)
        else:
            moving += [limit] if limit else []
            kept.append(term)
    return low, high, moving, kept


def _linear_condition(term: Term) -> tuple[Node, Node, Node, bool] | None:
    """Read a term that forbids ``slope × value + offset < 0``, or ``≤ 0`` if it is not strict."""
    is_negated = term.node.op == "not"
    node = term.node.args[0] if is_negated else term.node
    if not term.forbids or node.op not in ("lt", "le"):
        return None
    difference = apply("sub", *node.args[:: -1 if is_negated else 1])
    latent = latent_parts(difference)
    if difference.degree != 1 or len(latent) != 1 or latent[0].op == "sum":
        return None
    slope = differentiator(latent[0])(difference)
    offset = rewrite(difference, {latent[0]: ZERO}.get)
    return latent[0], slope, offset, (node.op == "lt") != is_negated


def _limit_of(term: Term) -> Limit | None:
    """Read a condition whose slope is ±1, and which is so a limit to the last bit."""
    if (found := _linear_condition(term)) is None:
        return None
    value, slope, offset, is_strict = found
    is_unit = slope.op == "const" and (np.abs(slope.data) == 1).all()
    if not is_unit or (offset.op == "const" and not offset.is_number):
        return None
    if is_strict:
        least = apply("neg", apply("floor", offset))
    else:
        least = apply("add", apply("floor", apply("neg", offset)), 1)
    return Limit(rows_of(value.data, term.count), rows_of(slope.data, term.count), least)


def limit_by_others(terms: list[Term], low: Array, high: Array, wanted: Array) -> None:
    """Tighten the limits of the ``wanted`` values by those of others: l > k ≥ 0 gives l ≥ 1."""
    rules = [
        (replace(term, node=rewrite(term.node, _without_floor)), values)
        for term in (terms if wanted.any() else ())
        if term.forbids and len(values := latent_parts(term.node)) == 2
    ]
    for term, values in [*rules, *reversed(rules)]:
        for other in (value for value in values if value.op == "latent"):
            ends = (rewrite(term.node, {other: const(end[other.data])}.get) for end in (low, high))
            one, two = (_limit_of(replace(term, node=node)) for node in ends)
            if one and two and _is_linear(term.node) and one.least.op == two.least.op == "const":
                least = np.minimum(one.least.data, two.least.data)
                is_known = wanted[one.ids] & (one.sign == two.sign) & (least > -FARTHEST / 2)
                Limit(one.ids, one.sign, const(np.where(is_known, least, -np.inf))).apply(low, high)


def is_whole(root: Node) -> bool:
    """Whether a node is sure to be a whole number, if its latent values are discrete."""
    return all(
        (node.data == np.floor(node.data)).all()
        if node.op == "const"
        else node.op in ("latent", "add", "sub", "neg", "mul", "sum")
        for node in walk([root])
    )


def _without_floor(node: Node) -> Node | None:
    """PyMC rounds the limits of a discrete uniform, which leaves a whole number as it is."""
    return node.args[0] if node.op == "floor" and is_whole(node.args[0]) else None


def _is_linear(condition: Node) -> bool:
    comparison = condition.args[0] if condition.op == "not" else condition
    return all(arg.degree < 2 for arg in comparison.args)


def outer_limits(terms: list[Term]) -> list[Limit]:
    """Return limits from conditions of any slope, each a state wider than it might be."""
    found = []
    for term in terms:
        if condition := _linear_condition(term):
            value, slope, offset, _ = condition
            root = apply("div", apply("neg", offset), apply("abs", slope))
            least, ids = apply("sub", apply("floor", root), 1), rows_of(value.data, term.count)
            for sign in (-1, 1):
                end = apply("switch", apply("lt", 0, apply("mul", sign, slope)), least, -np.inf)
                found.append(Limit(ids, np.full(term.count, sign), end))
    return found


def implied_limits(
    rv: Variable, ids: Array, terms: list[Term], indices: list[tuple[Tensor, float]]
) -> list[Term]:
    """Return limits on a discrete variable that its own ``terms`` imply, but do not state.

    They come from its type, from a mixture none of whose components can be negative, and from the
    ``indices`` with which it looks itself up in a table. A negative index is valid in PyTensor,
    but unless a lower limit says otherwise, it would only repeat a state under another name.
    """

    def rule(places: Array, op: str, *operands: Node | float) -> Term:
        return Term(rv.name, places, apply(op, *operands), forbids=True)

    if not ids.size:
        return []
    values = nodes_with("latent", *(term.node for term in terms))
    size = 1 + max([ids.max(), *(value.data.max() for value in values)])
    low, _, moving, others = limits(terms, size)
    is_of_rv = np.isin(np.arange(size), ids)
    is_open = is_of_rv & (low == -FARTHEST)
    for limit in moving:
        is_open[limit.ids[limit.sign > 0]] = False

    found, places, is_unlimited = [], ids - ids[0], is_open.copy()
    if rv.dtype != "int64":
        least, most = (
            (0, 1) if rv.dtype == "bool" else (np.iinfo(rv.dtype).min, np.iinfo(rv.dtype).max)
        )
        value = leaf("latent", ids)
        found += [rule(places, "lt", value, least), rule(places, "lt", most, value)]
    for term in others if is_open.any() else ():
        for value in latents_outside_sums(term.node):
            if is_open[value.data].any():
                rows = np.flatnonzero(_rules_out_below(term, value, -1) & is_of_rv[value.data])
                found += [rule(term.places, "lt", value, 0).subset(rows)] if rows.size else []
                if term.forbids:  # a lower limit in another form, such as |k| ≤ 2
                    is_ended = _rules_out_below(term, value, -FARTHEST)
                    is_unlimited[rows_of(value.data, term.count)[is_ended]] = False
    for index, length in indices:
        for at, node in index.parts():
            for term, wanted in (
                (rule(at, "lt", node, 0), is_unlimited),
                (rule(at, "le", length, node), is_of_rv),
            ):
                if (read := _limit_of(term)) and wanted[read.ids].any():
                    found.append(term.subset(np.flatnonzero(wanted[read.ids])))
    return found


def _rules_out_below(term: Term, value: Node, highest: float) -> Array:
    low = rewrite(term.value, {value: within(value, -np.inf, highest)}.get)
    return is_impossible(low, term.count)


def spikes(terms: list[Term]) -> tuple[Array, Array]:
    """Return the pairs (latent value, number) at which a term treats that one number apart."""
    pairs = [np.zeros((2, 0))]
    for node in nodes_with("eq", *(term.node for term in terms if not term.forbids)):
        for value, number in permutations(node.args):
            if value.op == "latent" and number.op == "const":
                pairs.append(np.array(np.broadcast_arrays(value.data, number.data)))
    ids, numbers = np.unique(np.hstack(pairs), axis=1)
    return ids[numbers == np.floor(numbers)].astype(int), numbers[numbers == np.floor(numbers)]


def may_have_several_peaks(terms: list[Term], low: Array, high: Array, wanted: Array) -> Array:
    """Return which ``wanted`` values have a term that is not a plain function of a count.

    The usual families, with a count as their value, size or rate, have one peak in it between
    ``low`` and ``high``. A mixture, a table, or a function of something that falls and rises again
    need not. This decides only how widely the states are searched.
    """
    found = np.zeros(low.size, bool)
    for term in terms:
        values = nodes_with("latent", term.node)
        ranges = {v: within(v, low[v.data].min(), high[v.data].max()) for v in values}
        node = rewrite(term.node, ranges.get)
        for value in values:
            if wanted[value.data].any() and _is_jagged(node, ranges[value], term.forbids):
                found[value.data] = True
    return found & wanted


def _is_jagged(root: Node, value: Node, forbids: bool) -> bool:
    unread, monotone, turning, jagged = range(4)
    fractions: dict[Node, Node | bool] = {}

    def shape(node: Node, args: list[int]) -> int:
        if node.op == "switch" and (_is_edge_case(node) or _is_limit(node)):
            return args[2]
        op, most = node.op, max(args)
        reading = [arg for arg, found in zip(node.args, args, strict=True) if found]
        # Of two monotone parts, one may rise as the other falls: k exp(-k), k - 20 √k.
        may_turn = len(reading) > 1 and not (_denominator(node, fractions) or _is_log_odds(node))
        if not most or op in ("add", "sub", "neg", "sum"):
            return max(most, turning) if may_turn else most
        if op == "switch":
            return jagged if args[0] else most
        if op in ("mul", "div") and len(reading) == 1 and (op == "mul" or args[0]):
            return most
        if op == "logaddexp" and any(is_impossible(arg, arg.size).all() for arg in node.args):
            return most
        if forbids and op in ("lt", "le", "eq", "not", "and"):
            return jagged if most >= turning else monotone
        is_mixture = op in ("logaddexp", "softplus") and any(
            n.op in _DENSITIES for n in walk(reading) if n.degree
        )
        if op in _JAGGED or is_mixture or most >= turning:
            return jagged
        folds = op in ("sqr", "abs", "pow") and min(arg.low for arg in reading) < 0
        return turning if folds or may_turn else monotone

    def known(node: Node) -> int | None:
        return monotone if node == value else None if node.degree and node.args else unread

    return fold(root, known, shape) == jagged


def _denominator(root: Node, done: dict[Node, Node | bool]) -> Node | bool:
    """Name the denominator of a node (a + b k) / (c + d k), which is monotone; else False."""

    def combine(node: Node, args: list[Node | bool]) -> Node | bool:
        parts = [found for arg, found in zip(node.args, args, strict=True) if arg.degree]
        is_rational = node.op in ("add", "sub", "neg", "mul", "div")
        if not is_rational or not all(parts) or len(set(parts)) > 1:
            return False
        if node.op == "div" and node.args[1].degree:
            return node.args[1]
        return parts[0] if node.op != "mul" or len(parts) == 1 else False

    return fold(root, lambda node: True if node.degree < 2 else None, combine, done)


def _is_log_odds(node: Node) -> bool:
    """Whether a node is log p - log(1 - p) for a logistic p, as in PyMC 6's negative binomial."""
    logs = [arg.args[0] for arg in node.args if arg.op == "neg" and arg.args[0].op == "softplus"]
    if node.op != "sub" or len(logs) != 2:
        return False
    return any(a.op == "neg" and a.args[0] == b for a, b in permutations(x.args[0] for x in logs))


def _is_limit(switch: Node) -> bool:
    """Whether a switch only rules out one side of a line, as in N - S < 0."""
    condition, first, _ = switch.args
    is_line = condition.op in ("lt", "le") and all(arg.degree < 2 for arg in condition.args)
    return is_line and first.equals(-np.inf)


def _is_edge_case(switch: Node) -> bool:
    """Whether a switch only says what 0 × log(0) is, as PyMC's densities do."""
    condition, first, second = switch.args
    ends = first.args[1:] if first.op == "switch" else [first]
    gives_an_edge = all(end.equals(0) or end.equals(-np.inf) for end in ends)
    if first.op == "switch" and gives_an_edge:
        return True
    numbers = [node.args[1] for node in nodes_with("eq", condition)]
    is_power = second.op == "mul" and any(arg.op == "log" for arg in second.args)
    is_of_power = gives_an_edge or (not first.degree and (first.op == "switch" or is_power))
    return any(
        n.equals(-np.inf) or (n.equals(0) and (is_of_power or condition.op == "and"))
        for n in numbers
    )
