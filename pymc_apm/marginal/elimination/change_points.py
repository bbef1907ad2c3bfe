"""Terms of a change point, summed over their rows in advance.

Let row i have the log density f_i before a change point k, and g_i from then on. A table over k
would compute every row for every state. But with the rows sorted by their times t_i,

    Σ_i (f_i if t_i < k, else g_i) = Σ_{i < r(k)} f_i + Σ_{i ≥ r(k)} g_i,

where r(k) counts the times before k. Running sums give the right side for all k at once. With
several comparisons, each combination of their results holds on one range of rows, which may be
empty. `comparisons` finds r, and `expression.range_sums` has the sums.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, ZERO, apply, rewrite, spelt_out, take, total
from pymc_apm.expression.limits import WIDEST_TERM
from pymc_apm.expression.nodes import (
    Node,
    const,
    fold,
    latent_parts,
    leaf,
    nodes_with,
    rows_of,
    walk,
)
from pymc_apm.expression.operations import TRUTHS
from pymc_apm.expression.range_sums import RangeSums
from pymc_apm.marginal.elimination.comparisons import (
    LEVEL,
    RISING,
    UNKNOWN,
    Units,
    least,
    one_sided,
)
from pymc_apm.marginal.equal_rows import by_groups, equal_groups, over_rows
from pymc_apm.model.terms import Term, naming

#: Running sums pay once a unit has so many states for each regime.
_LEAST_GAIN = 4
_MOST_REGIMES = 64


@dataclass
class _Piece:
    """The sum of the terms with these ``numbers``, which read latent values through ``reads``."""

    numbers: list[int]
    count: int
    node: Node
    reads: tuple[Node, ...]


def by_running_sums(terms: list[Term], low: Array, high: Array) -> tuple[list[Term], Array]:
    """Return terms with the same total, in which those of change points have a row for each unit.

    Also return, for each latent value, the first and the last state between which it moves past
    some rows, or NaN.
    """
    spans = np.full((2, low.size), np.nan)
    return _shortened(terms, low, high, spans), spans


def _shortened(terms: list[Term], low: Array, high: Array, spans: Array) -> list[Term]:
    """Return those terms, and widen the ``spans``."""
    found, waiting = [[term] for term in terms], _alike(terms, low, high)
    while waiting:
        pieces = waiting.pop()
        first, new = terms[pieces[0].numbers[0]], []
        with naming(first.name):
            summed = _by_unit(pieces, low, high, spans)
        if summed:
            new = [Term(first.name, np.arange(summed.size), summed, is_data=first.is_data)]
        elif len(pieces) > 1:
            waiting += [[piece] for piece in pieces]
        elif parts := _by_branches(replace(first, node=pieces[0].node, forbids=False)):
            new = _shortened(parts, low, high, spans)
            new = new if sum(term.count for term in new) < first.count else []
        if new:
            for number in (number for piece in pieces for number in piece.numbers):
                found[number] = []
            found[pieces[0].numbers[0]] = new
    return [term for replacements in found for term in replacements]


def _by_branches(term: Term) -> list[Term]:
    """Split the rows by the branches that their data choose, or return nothing.

    In a branch that it does not take, a row may hold the time of another, which spoils the order.
    """
    conditions = (node.args[0] for node in nodes_with("switch", term.node) if node.degree)
    masks = [condition.data != 0 for condition in conditions if condition.op == "const"]
    parts = by_groups(term, masks, _MOST_REGIMES)
    return parts if len(parts) > 1 and all(part.node.degree for part in parts) else []


def _alike(terms: list[Term], low: Array, high: Array) -> list[list[_Piece]]:
    """Gather the terms that make the same comparisons, even if with other rows of data.

    A density comes in several such terms: a Poisson's sets its zeros apart.
    """

    def form(read: Node) -> str:
        def of_leaf(node: Node) -> str | None:
            if node.op == "latent":
                return f"{low[node.data].min()} to {high[node.data].max()}"
            if not node.degree and (node.size == 1 or node.op == "sum"):
                return node.key.hex()
            return None if node.args else node.op

        def of_operation(node: Node, args: list[str]) -> str:
            table = node.args[1].key.hex() if node.op == "lookup" else ""
            text = f"{node.op}{args}{table}"
            return hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest()

        return fold(read, of_leaf, of_operation)

    def order(read: Node) -> tuple[str, list[int], bytes]:
        return form(read), [value.data.min() for value in latent_parts(read)], read.key

    def shortened(node: Node) -> Node | None:
        """PyMC's check of a mixture's component is one sum over all rows, within each row."""
        if node.op != "sum" or node.size > 1 or sum(map(len, node.data)) <= WIDEST_TERM:
            return None
        members = zip(node.data, node.args, strict=True)
        inner = [Term(term.name, rows, arg) for rows, arg in members]
        parts = by_running_sums(inner, low, high)[0]
        return total(1, [(np.zeros(part.count, int), part.node) for part in parts])

    pieces: dict[tuple[int, frozenset[Node]], _Piece] = {}
    done: dict[Node, Node] = {}
    has_many_states = high - low + 1 >= 2 * _LEAST_GAIN
    for number, term in enumerate(terms):
        values = nodes_with("latent", term.node)
        if term.count == 1 or not any(has_many_states[value.data].any() for value in values):
            continue
        with naming(term.name):
            node = one_sided(spelt_out(rewrite(term.value, shortened), 0, done))
        if any(map(_compares_rows, reads := _reads(node))):
            empty = _Piece([], term.count, ZERO, tuple(sorted(reads, key=order)))
            piece = pieces.setdefault((term.count, reads), empty)
            piece.numbers.append(number)
            piece.node = apply("add", piece.node, node)
    found: dict[tuple[str, ...], list[_Piece]] = {}
    for piece in pieces.values():
        found.setdefault(tuple(map(form, piece.reads)), []).append(piece)
    return list(found.values())


def _compares_rows(node: Node) -> bool:
    """Whether a node compares latent values with data that differ from row to row."""
    return node.op in ("lt", "le") and node.degree > 0 and bool(_data_in(node))


def _data_in(node: Node) -> list[Node]:
    return [part for part in over_rows(node) if part.op == "const"]


def _reads(root: Node) -> frozenset[Node]:
    """Return the parts through which a node reads latent values.

    Those are the innermost comparisons with data, conditions without data, and bare values.
    """

    def is_part(node: Node) -> bool:
        if node.op not in TRUTHS:
            return node.op == "latent"
        return not _data_in(node) or (_compares_rows(node) and not holds_another[node])

    holds_another: dict[Node, bool] = {}
    for node in walk([root], lambda node: node.latent_args):
        holds_another[node] = any(holds_another[a] or _compares_rows(a) for a in node.latent_args)
    nodes = walk([root], lambda node: () if is_part(node) else node.latent_args)
    return frozenset(node for node in nodes if node.degree and is_part(node))


def _joined(nodes: Sequence[Node], counts: list[int]) -> Node:
    """Return nodes of one form, end to end."""

    @functools.cache
    def join(alike: tuple[Node, ...]) -> Node:
        first = alike[0]
        if len(alike) == 1 or (first.size == 1 and not first.degree):
            return first
        if first.op == "lookup":
            return apply("lookup", join(tuple(node.args[0] for node in alike)), first.args[1])
        if first.op == "sum":
            return _stacked(alike, counts)
        if first.args:
            return apply(first.op, *map(join, zip(*(node.args for node in alike), strict=True)))
        rows = (rows_of(node.data, count) for node, count in zip(alike, counts, strict=True))
        return leaf(first.op, np.concatenate(list(rows)))

    return join(tuple(nodes))


def _stacked(nodes: Sequence[Node], counts: list[int]) -> Node:
    """Return any nodes without latent values, end to end."""
    rows = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    return total(sum(counts), zip(rows, nodes, strict=True))


def _by_unit(pieces: list[_Piece], low: Array, high: Array, spans: Array) -> Node | None:
    """Return a node with a row for each unit, or None if that is not possible or gains little."""
    counts = [piece.count for piece in pieces]
    reads = [_joined(alike, counts) for alike in zip(*(p.reads for p in pieces), strict=True)]
    values = {value: None for read in reads for value in latent_parts(read)}
    ids = [rows_of(value.data, sum(counts)) for value in values]
    labels, cells = equal_groups(ids)[1], math.prod((high - low + 1)[read].max() for read in ids)
    most_regimes = min(labels.size / (labels.max() + 1), cells / _LEAST_GAIN, _MOST_REGIMES)
    if most_regimes < 2:
        return None
    order = np.lexsort([*(data.data for read in reads for data in _data_in(read)), labels])
    units, reads = Units(labels[order]), [take(read, order) for read in reads]
    directions = list(map(units.direction, reads))
    if UNKNOWN in directions or not any(directions):
        return None

    # What is the same in all rows of a unit, such as whether there is a change at all, picks
    # among sums that are made for each of its values.
    limits = {
        place: (low[read.data].min(), high[read.data].max()) if read.op == "latent" else (0, 1)
        for place, read in enumerate(reads)
        if directions[place] == LEVEL
    }
    choices = math.prod(max(last - first + 1, 1) for first, last in limits.values())
    if 2 * choices > most_regimes:
        return None
    turns = {
        place: units.turning_row(read, low, high)
        for place, read in enumerate(reads)
        if place not in limits
    }
    rows = list(dict.fromkeys(turn.row for turn in turns.values()))
    if choices * 2 ** len(rows) > min(most_regimes * _LEAST_GAIN, _MOST_REGIMES):
        return None

    def regime(given: dict[int, float], passed: Sequence[Node]) -> Node:
        """Return every row's value, if it lay after the turning rows that are ``passed``."""
        results = given | {
            place: (turn.row in passed) == (directions[place] == RISING)
            for place, turn in turns.items()
        }
        parts = [
            rewrite(p.node, {read: const(results[k]) for k, read in enumerate(p.reads)}.get)
            for p in pieces
        ]
        return take(_stacked(parts, counts), order)

    result, sums = const(np.nan), RangeSums(units.lengths)
    for chosen in itertools.product(*(np.arange(a, b + 1) for a, b in limits.values())):
        given, is_picked = dict(zip(limits, chosen, strict=True)), ONE
        for place, value in given.items():
            has_value = apply("eq", take(reads[place], units.firsts), value)
            is_picked = apply("and", is_picked, has_value)
        summed = _over_regimes(functools.partial(regime, given), rows, sums)
        result = apply("switch", is_picked, summed, result)

    # A value that has cancelled, as in a check that always holds, must still give each row its
    # block. So it adds the truth of k < k, which is zero.
    for value in (take(value, order[units.firsts]) for value in values):
        if value not in latent_parts(result):
            result = apply("add", result, apply("lt", value, value))
    for owners, first, last in (turn.span for turn in turns.values() if turn.span is not None):
        np.fmin.at(spans[0], owners.astype(int), first)
        np.fmax.at(spans[1], owners.astype(int), last)
    return result


def _over_regimes(
    regime: Callable[[Sequence[Node]], Node], turns: list[Node], sums: RangeSums
) -> Node:
    """Add up each regime over the rows after some of the turning rows, and before the others."""
    if len(turns) == 1:
        return sums.around(turns[0], regime(()), regime(turns))
    earliest = functools.partial(functools.reduce, least)
    latest = functools.partial(functools.reduce, functools.partial(apply, "max"))
    result = apply(
        "add",
        sums.around(earliest(turns), regime(()), ZERO),
        sums.around(latest(turns), ZERO, regime(turns)),
    )
    for size in range(1, len(turns)):
        for passed in itertools.combinations(turns, size):
            stop = earliest([row for row in turns if row not in passed])
            result = apply("add", result, sums.between(latest(passed), stop, regime(passed)))
    return result
