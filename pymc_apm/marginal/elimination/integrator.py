"""The estimator for the discrete blocks of a model."""

from dataclasses import astuple
from typing import Any

import numpy as np
from scipy import sparse

from pymc_apm.arrays import Array
from pymc_apm.marginal import ordering
from pymc_apm.marginal.elimination import kernel
from pymc_apm.marginal.elimination.kernel import (
    ARGUMENT,
    FAMILY,
    Cliques,
    Results,
    States,
    Tables,
    Windows,
)
from pymc_apm.marginal.elimination.states import MOST_CELLS, WINDOW, Intervals, choose_intervals
from pymc_apm.marginal.expression.algebra import ZERO, apply, ranges, rewrite, spelt_out, total
from pymc_apm.marginal.expression.assembler import Assembler, slot
from pymc_apm.marginal.expression.limits import Unsupported
from pymc_apm.marginal.expression.nodes import Node, rows_of, walk
from pymc_apm.marginal.factor_graph.support import FARTHEST, limits, outer_limits
from pymc_apm.marginal.factor_graph.terms import Term, naming

_RIVAL_SHARE = np.log(0.01)
_TOO_MANY = (
    f"ties discrete latent values together in more than {MOST_CELLS:,} combinations. Marginalise "
    "fewer of them, or use ParticleFilter if they form a series"
)


class _Group:
    """Terms that read the same latent values, added up."""

    def __init__(self, name: str, count: int, leaves: tuple[Node, ...]) -> None:
        self.name, self.count, self.leaves, self.node = name, count, leaves, ZERO
        self.ids = np.column_stack([rows_of(leaf.data, count) for leaf in leaves])


def _grouped(terms: list[Term]) -> list[_Group]:
    groups: dict[tuple[int, tuple[Node, ...]], _Group] = {}
    done: dict[Node, Node] = {}
    for term in terms:
        with naming(term.name):
            node = spelt_out(term.value, 0, done)
        leaves = tuple(sorted((n for n in walk([node]) if n.op == "latent"), key=lambda n: n.key))
        group = groups.setdefault((term.count, leaves), _Group(term.name, term.count, leaves))
        group.node = apply("add", group.node, node)
    return list(groups.values())


class Discrete:
    """Sums over latent values numbered from 0, given the terms that read them.

    Terms without latent values are added to the block of their neighbour.
    """

    def __init__(self, terms: list[Term], start: Array, inputs: int, name: str) -> None:
        size = start.size
        low, high, self._moving, terms = limits(terms, size)
        self._limits, self._outer = (low, high, start), outer_limits(terms)
        groups = _grouped([term for term in terms if term.value.degree])
        reads = [
            ordering.incidence(np.indices(g.ids.shape)[0].ravel(), g.ids.ravel(), (g.count, size))
            for g in groups
        ]
        read = sparse.csr_array(sparse.vstack([sparse.csr_array((0, size)), *reads]))
        with naming(name):
            ties = ordering.ties_of(read, read)
            order = ordering.fill_reducing(ties)
            self.blocks, self._places = ordering.blocks_of(read), np.argsort(order)
            pattern = ordering.filled(ties[order][:, order], self.blocks[order])
        self.block_count = int(self.blocks.max()) + 1
        for group in groups:
            group.ids = self._places[group.ids]

        def cells(counts: Array) -> list[tuple[float, str]]:
            with np.errstate(over="ignore"):
                joined = np.multiply.reduceat(counts[order][pattern.rows], pattern.starts[:-1])
                own = [(g.count * counts[order][g.ids].max(axis=0).prod(), g.name) for g in groups]
            return [*own, (joined.sum(), name)]

        with naming(name):
            found = choose_intervals(terms, low, high, lambda k: sum(n for n, _ in cells(k)))
        counts = np.bincount(found.owners, found.counts)
        if sum(n for n, _ in cells(counts)) > MOST_CELLS:
            with naming(max(cells(counts))[1]):
                raise Unsupported(_TOO_MANY)
        counts = counts[order].astype(np.int64)
        self._lay_out(found, counts)
        assembler = Assembler(inputs)
        constants = [(self.blocks[t.neighbours], t.value) for t in terms if not t.value.degree]
        address = assembler.fixed(total(self.block_count, constants), self.block_count)
        self._tables, self._cliques = _plan(
            groups, counts, pattern, self.blocks[order], assembler, address
        )
        self._machine = assembler.finish()
        self.is_exact = not found.has_window.any()
        self.cost = self._tables.values.size + self._cliques.chances.size
        self._usual_windows = self._windows(*self._limits)

    def _lay_out(self, found: Intervals, counts: Array) -> None:
        """List the states in the order of elimination."""
        order = np.argsort(self._places[found.owners], kind="stable")
        self._intervals = found = Intervals(*(column[order] for column in astuple(found)))
        own = found.counts.astype(np.int64)
        self._window_places = (np.cumsum(own) - own)[found.has_window]
        values = np.repeat(found.low, own) + ranges(0 * own, own)
        log_weights = np.repeat(np.where(found.high < found.low, -np.inf, 0.0), own)
        starts = np.r_[0, np.cumsum(counts)].astype(np.uint64)
        self._states = States(starts, values, log_weights, np.zeros(values.size))

    def _windows(self, low: Array, high: Array, start: Array, from_start: bool = False) -> Windows:
        """Return the windows before they move: at their lower limit if there is one."""
        found, has = self._intervals, self._intervals.has_window
        owners, is_searched = found.owners[has], found.is_searched[has]
        low = np.clip(np.maximum(found.low[has], low[owners]), -FARTHEST, FARTHEST)
        high = np.clip(np.minimum(found.high[has], high[owners]), -FARTHEST, FARTHEST)
        near = np.maximum(np.minimum(start[owners] - WINDOW // 2, high - WINDOW + 1), low)
        first = np.where(is_searched | ((low > -FARTHEST) & (not from_start)), low, near)
        stride = np.where(is_searched, np.maximum(np.ceil((high - low + 1) / WINDOW), 1), 1.0)
        return Windows(
            self._window_places, self._places[owners], low, high, is_searched, first, stride
        )

    def _limits_at(self, coefficients: Array) -> tuple[Array, Array]:
        low, high = (array.copy() for array in self._limits[:2])
        for limit in self._moving:
            limit.apply(low, high, coefficients)
        return low, high

    def _integrate(self, coefficients: Array, n: int, key: int, windows: Windows) -> Results:
        blocks, size = self.block_count, self._places.size
        by_block = np.empty(blocks), np.empty(blocks), np.empty(blocks, bool)
        results = Results(*by_block, np.empty(size, int), np.ones(blocks, bool), np.empty(size))
        plan = (self._machine.loaded(coefficients), self._tables, self._cliques, self._states)
        kernel.integrate(*plan, windows, results, np.uint64(key), 1 if self.is_exact else n)
        return results

    def _fresh_windows(self, coefficients: Array) -> Windows:
        if self._moving and not self.is_exact:
            return self._windows(*self._limits_at(coefficients), self._limits[2])
        usual = self._usual_windows
        return Windows(*usual[:-2], usual.first.copy(), usual.stride.copy())

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        """Return each block's log of the mean of ``n`` estimates, and one draw of the values.

        None if the windows find no possible states, which depends on the coefficients alone.
        """
        results = self._integrate(coefficients, n, key, self._fresh_windows(coefficients))
        if not results.is_placed.all():  # they may have stepped over a narrow support
            low, high = self._limits_at(coefficients)
            for limit in self._outer:
                limit.apply(low, high, coefficients)
            start = np.where(results.is_placed[self.blocks], low, self._limits[2])
            start = np.where(start > -FARTHEST, start, self._limits[2])
            results = self._integrate(coefficients, n, key, self._windows(low, high, start, True))
        found = results.log_estimates, results.picked[self._places]
        return found if results.is_placed.all() else None

    def rival_modes(
        self, coefficients: Array, starts: list[Array], rng: np.random.Generator
    ) -> Array:
        """Return the values in which searches from ``starts`` find mass far from the windows."""
        rivals = np.zeros(self._places.size, bool)
        if self.is_exact:
            return np.flatnonzero(rivals)
        found, windows = self._intervals, self._fresh_windows(coefficients)
        totals = self._integrate(coefficients, 2, 1, windows).log_estimates
        low, high, span = found.low.copy(), found.high.copy(), WINDOW * windows.stride
        low[found.has_window] = np.maximum(windows.first - span, windows.low)
        high[found.has_window] = np.minimum(windows.first + 2 * span, windows.high)
        limits = self._limits_at(coefficients)
        for start in [*starts, limits[0], np.where(limits[1] < FARTHEST, limits[1], 0)]:
            start = np.where(np.abs(start) < FARTHEST, start, 0)
            moved = self._windows(*limits, start, from_start=True)
            results = self._integrate(coefficients, 2, int(rng.integers(2**63)), moved)
            other_totals, other = results.log_estimates, results.picked[self._places]
            owners, is_away = found.owners[found.has_window], np.zeros_like(rivals)
            is_away[owners[np.abs(moved.first - windows.first) > span]] = True
            is_covered = (low <= other[found.owners]) & (other[found.owners] <= high)
            is_away &= np.bincount(found.owners, is_covered) == 0
            rivals |= is_away & (other_totals > totals + _RIVAL_SHARE)[self.blocks]
        return np.flatnonzero(rivals)


def _plan(
    groups: list[_Group],
    counts: Array,
    pattern: ordering.Pattern,
    blocks: Array,
    assembler: Assembler,
    constants: int,
) -> tuple[Tables, Cliques]:
    widths = np.diff(pattern.starts)
    arguments: list[Any] = []
    families, latents, homes, factors, table = [], [np.zeros(0, int)], [], [], 0

    def add_factors(places: Array, rows: Array, ids: Array, strides: Array) -> None:
        """Give each factor to the clique of its first value; ``rows`` numbers the factors."""
        home = np.full(places.size, counts.size)
        np.minimum.at(home, rows, ids)
        found = np.zeros((places.size, 1 + widths.max()), np.int64)
        found[:, 0] = places
        np.add.at(
            found, (rows, 1 + pattern.find(home[rows], ids) - pattern.starts[home[rows]]), strides
        )
        homes.append(home)
        factors.append(found)

    for group in groups:
        count, radices = group.count, counts[group.ids].max(axis=0)
        addresses, output = [assembler.reserve(count) for _ in radices], assembler.reserve(count)
        node = rewrite(
            group.node,
            {leaf: slot(at, count) for leaf, at in zip(group.leaves, addresses, strict=True)}.get,
        )
        program = assembler.program([(output, node)], count)
        families.append(
            [
                program,
                count,
                len(arguments),
                len(arguments) + radices.size,
                output,
                table,
                radices.prod(),
            ]
        )
        for address, ids, radix in zip(addresses, group.ids.T, radices, strict=True):
            arguments.append([address, sum(map(len, latents)), radix])
            latents.append(ids)
        strides = count * np.cumprod(radices) // radices
        add_factors(
            table + np.arange(count),
            np.repeat(np.arange(count), radices.size),
            group.ids.ravel(),
            np.tile(strides, count),
        )
        table += count * radices.prod()

    cells = np.multiply.reduceat(counts[pattern.rows], pattern.starts[:-1])
    messages = table + np.r_[0, np.cumsum(cells // counts)]
    strides = np.ones(pattern.rows.size, np.int64)
    for member in range(2, widths.max()):
        at = pattern.starts[:-1][widths > member] + member
        strides[at] = strides[at - 1] * counts[pattern.rows[at - 1]]
    others, senders = pattern.rows != pattern.columns, np.flatnonzero(widths > 1)
    add_factors(
        messages[senders],
        np.searchsorted(senders, pattern.columns[others]),
        pattern.rows[others],
        strides[others],
    )

    home = np.concatenate(homes)
    tables = Tables(
        np.array(families, np.int64).ravel().view(FAMILY),
        np.array(arguments, np.int64).ravel().view(ARGUMENT),
        np.concatenate(latents).astype(np.uint64),
        np.zeros(messages[-1]),
        int(constants),
    )
    cliques = Cliques(
        pattern.starts,
        pattern.rows,
        np.searchsorted(np.sort(home), np.arange(counts.size + 1)),
        np.concatenate(factors)[np.argsort(home, kind="stable")],
        messages,
        np.r_[0, np.cumsum(cells)],
        np.zeros(cells.sum()),
        np.zeros(messages[-1]),
        np.zeros(widths.max(), np.int64),
        blocks.astype(np.int64),
    )
    return tables, cliques
