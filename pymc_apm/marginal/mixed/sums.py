"""Variable elimination on formulas: log Σ_z exp Σ_t f_t(z, u), as one node in u.

Unknown states that terms tie together form a *component*. Components of about one size are the rows
of one node. The k-th value of each stands in *slot* k, and slots are eliminated from the last to
the first, which takes children before their parents. A row that lacks a slot or a term is masked.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, rebuilt, take, total
from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.nodes import Node, const, fold, latents_in, leaf, rows_of, walk
from pymc_apm.marginal.equal_rows import ranks_within
from pymc_apm.marginal.laplace.families import predictors_of
from pymc_apm.marginal.mixed.factors import FLOOR, TOO_LONG, Factor, StateFormulas
from pymc_apm.model import ordering
from pymc_apm.model.terms import Term

UNKNOWN = -1
_LARGEST_TABLE = 2000
_MOST_DERIVED = 80_000  # nodes in a sum with its first and second derivatives, roughly


class _Table(NamedTuple):
    slots: tuple[int, ...]
    nodes: Array


def summed(
    factors: list[Factor], states: StateFormulas, digits: Array, anchors: Array
) -> list[Term]:
    """Return terms in the continuous values, given the ``digits`` that are not `UNKNOWN`.

    ``anchors`` holds a continuous value in the block of each discrete one.
    """
    terms, open_factors = [], []
    for factor in (part for whole in factors for part in _given(whole, digits, anchors)):
        if isinstance(factor, Term):
            terms.append(factor)
        else:
            open_factors.append(factor)
    components = ordering.blocks_of(ordering.reads_of((f.ids for f in open_factors), digits.size))
    sizes = np.where(digits == UNKNOWN, np.ceil(np.log2(np.bincount(components)[components])), -1)
    for size in np.unique(sizes[sizes >= 0]):
        ids = np.flatnonzero(sizes == size)
        parts = [rows_where(f, sizes[f.ids[:, 0]] == size) for f in open_factors]
        terms.append(_Sum([f for f in parts if f], states, ids, components[ids], anchors).term())
    return [part for term in terms for part in term.split()]


def rows_where(factor: Factor, is_kept: Array) -> Factor | None:
    """Return a factor with some of its rows, if any."""
    rows = np.flatnonzero(is_kept)
    if not rows.size:
        return None
    table = np.frompyfunc(lambda node: take(node, rows), 1, 1)(factor.table)
    return Factor(factor.name, factor.ids[rows], np.asarray(table))


def _given(factor: Factor, digits: Array, anchors: Array) -> Iterator[Factor | Term]:
    """Split a factor's rows by the digits that are known, and keep the other axes."""
    patterns, kinds = np.unique(digits[factor.ids], axis=0, return_inverse=True)
    for kind, pattern in enumerate(patterns):
        index: Any = tuple(slice(None) if digit == UNKNOWN else digit for digit in pattern)
        rest = Factor(factor.name, factor.ids, factor.table[(*index, ...)])
        part = rows_where(rest, kinds.ravel() == kind)
        assert part is not None
        if part.table.ndim:
            yield Factor(part.name, part.ids[:, pattern == UNKNOWN], part.table)
        else:
            ids = part.ids[:, 0]
            yield Term(part.name, ids, part.table.item(), neighbours=anchors[ids])


def _floored(node: Node) -> Node:
    """Raise -inf and NaN to `FLOOR`. That also keeps linear parts from merging into new ones."""
    if node.is_finite and node.degree != 1:
        return node
    return apply("switch", apply("lt", FLOOR, node), node, FLOOR)


def _is_nothing(node: Node) -> bool:
    return node.op == "const" and node.high <= FLOOR


def _added(first: Node, second: Node) -> Node:
    if _is_nothing(first) or _is_nothing(second):
        return const(FLOOR)
    if first.degree == second.degree == 1:
        first = _floored(first)
    return apply("add", first, second)


_add_tables: Any = np.frompyfunc(_added, 2, 1)


def _log_sum(nodes: Iterable[Node]) -> Node:
    left = [_floored(node) for node in nodes if not _is_nothing(node)] or [const(FLOOR)]
    return functools.reduce(functools.partial(apply, "logaddexp"), left)


class _Sum:
    """The sum over the values ``ids``, with a row for each of their ``components``."""

    def __init__(
        self,
        factors: list[Factor],
        states: StateFormulas,
        ids: Array,
        components: Array,
        anchors: Array,
    ) -> None:
        self._factors, self._states = factors, states
        _, firsts, rows, sizes = np.unique(components, True, True, True)
        self._anchors, self._count = anchors[ids[firsts]], sizes.size
        self._rows, self._slots = np.zeros((2, states.counts.size), int)
        self._rows[ids] = rows
        # Histories that begin at different times line up at their ends.
        from_start = ranks_within(rows)
        options = [from_start, from_start + (sizes.max() - sizes)[rows]]
        self._slots[ids] = min(options, key=lambda slots: self._members(ids, slots))
        self._values = np.full((sizes.max(), self._count), UNKNOWN)
        self._values[self._slots[ids], rows] = ids
        self._read = self._continuous_values()

    def _members(self, ids: Array, slots: Array) -> int:
        self._slots[ids] = slots
        return sum(len(np.unique(self._slots[f.ids], axis=0)) for f in self._factors)

    def _continuous_values(self) -> Array:
        """Return the sorted pairs (row, continuous value that it reads), each as one number."""
        pairs = [np.arange(self._count) << 32 | self._anchors]
        for factor in self._factors:
            for node in factor.table.flat:
                rows, ids = latents_in(node, len(factor.ids))
                pairs.append(self._rows[factor.ids[rows, 0]] << 32 | ids)
        return np.unique(np.concatenate(pairs))

    def _spread(self, root: Node, taken: Array, rows: Array) -> Node:
        """Return the rows ``taken`` of a node in the ``rows`` of the sum, and zero in others."""
        if rows.size == self._count:
            return take(root, taken[np.argsort(rows)])
        if not root.degree:
            return total(self._count, [(rows, take(root, taken))])
        filled, is_present = np.full(self._count, taken[0]), np.zeros(self._count, bool)
        filled[rows], is_present[rows] = taken, True
        bounds = np.searchsorted(self._read, np.arange(self._count + 1) << 32)

        def known(node: Node) -> Node | None:
            if not node.degree:
                return take(node, filled)
            if node.op in ("sum", "lookup"):
                return total(self._count, [(rows, take(node, taken))])
            if node.op != "latent":
                return None
            # A masked row reads the like value of its own, so that it shares a predictor with the
            # other terms, and is not tied to another block.
            ids = rows_of(take(node, taken).data, rows.size)
            ranks = np.searchsorted(self._read, rows << 32 | ids) - bounds[rows]
            rank = np.bincount(ranks).argmax()
            read = self._read[np.minimum(bounds[:-1] + rank, bounds[1:] - 1)] & (2**32 - 1)
            read[rows] = ids
            return leaf("latent", read)

        return apply("switch", const(is_present), fold(root, known, rebuilt), ZERO)

    def _tables(self, factor: Factor, radices: list[int]) -> Iterator[_Table]:
        """Yield a factor's tables by slot. A row with several such terms gets several tables."""
        patterns, kinds = np.unique(self._slots[factor.ids], axis=0, return_inverse=True)
        rows = self._rows[factor.ids[:, 0]]
        ranks = ranks_within(kinds.ravel() * self._count + rows)
        for kind, rank in np.unique(np.c_[kinds.ravel(), ranks], axis=0):
            taken = np.flatnonzero((kinds.ravel() == kind) & (ranks == rank))
            slots, axes = np.unique(patterns[kind], return_inverse=True)
            nodes = np.empty([radices[slot] for slot in slots], object)
            for digits in np.ndindex(nodes.shape):
                cell = tuple(np.minimum(np.array(digits)[axes], np.array(factor.table.shape) - 1))
                nodes[digits] = self._spread(factor.table[cell], taken, rows[taken])
            yield _Table(tuple(slots.tolist()), nodes)

    def _log_weights(self, slot: int) -> Array:
        ids, states = self._values[slot], self._states
        present = np.where(ids == UNKNOWN, ids.max(), ids)
        nodes = np.empty(states.counts[present].max(), object)
        for digit in range(nodes.size):
            absent = FLOOR if digit else 0.0
            weight = states.log_weight(present, digit)
            nodes[digit] = apply("switch", const(ids == UNKNOWN), absent, weight)
        return nodes

    def term(self) -> Term:
        """Eliminate the slots."""
        weights = [self._log_weights(slot) for slot in range(len(self._values))]
        radices, result = [nodes.size for nodes in weights], ZERO
        waiting = [[_Table((slot,), nodes)] for slot, nodes in enumerate(weights)]
        for factor in self._factors:
            for table in self._tables(factor, radices):
                waiting[table.slots[-1]].append(table)
        for tables in reversed(waiting):
            slots = sorted({slot for table in tables for slot in table.slots})
            if np.prod([float(radices[slot]) for slot in slots]) > _LARGEST_TABLE:
                raise Unsupported(TOO_LONG)
            spread = (
                table.nodes.reshape([radices[s] if s in table.slots else 1 for s in slots])
                for table in tables
            )
            joined = functools.reduce(_add_tables, spread)
            message = np.empty(joined.shape[:-1], object)
            for digits in np.ndindex(message.shape):
                message[digits] = _log_sum(joined[digits])
            if message.ndim:
                waiting[slots[-2]].append(_Table(tuple(slots[:-1]), message))
            else:
                result = _added(result, message.item())
        width, size = len(predictors_of(result)), latent_size(result)
        if size * (width + 1) * (width + 2) / 2 > _MOST_DERIVED:
            raise Unsupported(TOO_LONG)
        result = apply("switch", apply("lt", result, FLOOR / 2), -np.inf, result)
        name = self._factors[0].name if self._factors else ""
        return Term(name, np.arange(self._count), result, neighbours=self._anchors)


def latent_size(root: Node) -> int:
    """Count the nodes that read latent values."""
    return len([node for node in walk([root]) if node.degree])
