"""The estimator for the discrete blocks of a model."""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_apm.marginal import ordering
from pymc_apm.marginal.discrete import elimination
from pymc_apm.marginal.discrete.elimination import WINDOW, Cliques, States, Tables
from pymc_apm.marginal.discrete.support import FARTHEST, limits
from pymc_apm.marginal.machine.assembler import Assembler, slot
from pymc_apm.marginal.symbolic.algebra import ZERO, apply, ranges, rewrite, spelt_out, total
from pymc_apm.marginal.symbolic.nodes import Node, Unsupported, rows_of, walk
from pymc_apm.marginal.terms import Term, naming
from pymc_apm.mcmc.estimator import Array

#: A finite support up to this size is summed in full, if the tables allow.
_LARGEST_SUPPORT = 5000
_MOST_CELLS = 30_000_000
_TOO_MANY = (
    f"ties discrete latent values together in more than {_MOST_CELLS:,} combinations. Marginalise "
    "fewer of them, or use ParticleFilter if they form a series"
)


class _Group:
    """Terms that read the same latent values, added up."""

    def __init__(self, name: str, count: int, leaves: tuple[Node, ...]) -> None:
        self.name, self.count, self.leaves, self.node = name, count, leaves, ZERO
        self.ids = np.column_stack([rows_of(leaf.data, count) for leaf in leaves])


def _grouped(terms: list[Term]) -> list[_Group]:
    groups: dict[tuple[int, tuple[Node, ...]], _Group] = {}
    for term in terms:
        with naming(term.name):
            node = spelt_out(term.value, above_degree=0)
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
        self._limits = low, high, start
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

        low, high = low[order], high[order]
        counts, is_windowed = _state_counts(np.maximum(high - low + 1, 1), groups, pattern, name)
        starts = np.r_[0, np.cumsum(counts)]
        values = np.repeat(np.where(is_windowed, 0, low), counts) + ranges(0 * counts, counts)
        self._windowed = order[is_windowed]
        self._states = States(
            starts.astype(np.uint64),
            values,
            np.repeat(np.where(high < low, -np.inf, 0.0), counts),
            np.zeros(values.size),
            np.flatnonzero(is_windowed),
            np.zeros((5, self._windowed.size)),
        )
        self._place_windows(*self._limits)
        assembler = Assembler(inputs)
        constants = [(self.blocks[t.neighbours], t.value) for t in terms if not t.value.degree]
        address = assembler.fixed(total(self.block_count, constants), self.block_count)
        self._tables, self._cliques = _plan(
            groups, counts, pattern, self.blocks[order], assembler, address
        )
        self._machine = assembler.finish()
        self.is_exact = not is_windowed.any()
        self.cost = self._tables.values.size + self._cliques.chances.size

    def _place_windows(self, low: Array, high: Array, start: Array) -> None:
        home = np.where(low > -FARTHEST, low, np.minimum(start - WINDOW // 2, high - WINDOW + 1))
        self._states.windows[: elimination.FIRST] = np.clip([low, high, home], -FARTHEST, FARTHEST)[
            :, self._windowed
        ]

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array]:
        """Return each block's log of the mean of ``n`` estimates, and one draw of the values."""
        if self._moving and self._windowed.size:
            low, high, start = (array.copy() for array in self._limits)
            for limit in self._moving:
                limit.apply(low, high, coefficients)
            self._place_windows(low, high, start)
        totals, size = np.empty(self.block_count), self._places.size
        picked = np.empty(size)
        elimination.integrate(
            self._machine.loaded(coefficients), self._tables, self._cliques, self._states,
            np.uint64(key), 1 if self.is_exact else n, totals, np.empty(totals.size),
            np.empty(size, np.int64), picked,
        )  # fmt: skip
        return totals, picked[self._places]


def _state_counts(
    supports: Array, groups: list[_Group], pattern: ordering.Pattern, name: str
) -> tuple[Array, Array]:
    """Return each value's number of states, and whether those are a window."""
    for largest in (_LARGEST_SUPPORT, WINDOW + 2):
        is_windowed = supports > largest
        counts = np.where(is_windowed, WINDOW + 2, supports)
        with np.errstate(over="ignore"):
            cells = [(g.count * counts[g.ids].max(axis=0).prod(), g.name) for g in groups]
            cells.append(
                (np.multiply.reduceat(counts[pattern.rows], pattern.starts[:-1]).sum(), name)
            )
        if sum(count for count, _ in cells) <= _MOST_CELLS:
            return counts.astype(np.int64), is_windowed
    with naming(max(cells)[1]):
        raise Unsupported(_TOO_MANY)


def _plan(
    groups: list[_Group],
    counts: Array,
    pattern: ordering.Pattern,
    blocks: Array,
    assembler: Assembler,
    constants: int,
) -> tuple[Tables, Cliques]:
    widths = np.diff(pattern.starts)
    ports: list[Any] = []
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
            [program, count, len(ports), len(ports) + radices.size, output, table, radices.prod()]
        )
        for address, ids, radix in zip(addresses, group.ids.T, radices, strict=True):
            ports.append([address, sum(map(len, latents)), radix])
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
        np.array(families, np.int64).reshape(-1, 7),
        np.array(ports, np.int64).reshape(-1, 3),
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
