"""From families of terms to the arrays of `layout`."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_apm.arrays import Array
from pymc_apm.marginal import ordering
from pymc_apm.marginal.continuous import layout
from pymc_apm.marginal.continuous.families import Family, placeholder
from pymc_apm.marginal.expression.algebra import apply, ranges, rewrite, take, total
from pymc_apm.marginal.expression.assembler import Assembler, slot
from pymc_apm.marginal.expression.linear import Linear
from pymc_apm.marginal.expression.nodes import Node
from pymc_apm.marginal.factor_graph.terms import naming

#: Latent values drawn between two chances to resample.
STAGE = 48
_WIDE = 200  # pairs of entries in one term, above which a list of them would be too long
_TAIL_BUDGET = 0.03
_CENTRING_WORK = 2000  # per latent value
_SHALLOW = 6  # levels; each costs two passes over the terms


def _index(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.uint32)  # unsigned needs no check for negatives


def _joined(arrays: list[Array], width: int = 0) -> Array:
    return np.concatenate([np.zeros((0, width) if width else 0, int), *arrays])


@dataclass
class Order:
    """Where each latent value stands, and the block and the stage of each place."""

    places: Array
    blocks: Array
    stages: Array
    pattern: ordering.Pattern

    @classmethod
    def of(cls, families: list[Family], size: int) -> "Order":
        ties, reads = sparse.csr_array((size, size)), [sparse.csr_array((0, size))]
        for family in families:
            ports = family.reads(size)
            reads.append(sum(ports[1:], ports[0]))
            with naming(family.name):
                for p, q in family.curvatures:
                    ties = ties + ordering.ties_of(ports[p], ports[q])
        ties = sparse.csr_array(ties + ties.T)
        blocks = ordering.blocks_of(sparse.csr_array(sparse.vstack(reads)))
        order = ordering.fill_reducing(ties)
        order = order[np.argsort(blocks[order], kind="stable")]
        from_end = np.cumsum(np.bincount(blocks))[blocks[order]] - 1 - np.arange(size)
        by_stage = np.argsort(-(from_end // STAGE), kind="stable")
        order = order[by_stage]
        pattern = ordering.filled(ties[order][:, order], blocks[order])
        return cls(np.argsort(order), blocks[order], from_end[by_stage] // STAGE, pattern)

    def factor(self, is_angle: Array) -> layout.Factor:
        pattern, columns = self.pattern, self.pattern.columns
        below = np.flatnonzero(pattern.rows != columns)
        below = below[np.argsort(pattern.rows[below], kind="stable")]
        row_starts = np.searchsorted(pattern.rows[below], np.arange(self.blocks.size + 1))
        parts = (pattern.starts, pattern.rows, row_starts, below, columns[below], self.blocks)
        return layout.Factor(
            *map(_index, parts), is_angle[np.argsort(self.places)][: None if is_angle.any() else 0]
        )


class Builder:
    """Writes the programs and the tables for the families, curved ones first."""

    def __init__(self, families: list[Family], order: Order, assembler: Assembler) -> None:
        self.families = sorted(families, key=lambda f: (f.is_quadratic, not f.curvatures))
        self.curved = sum(not family.is_quadratic for family in families)
        self.order, self.assembler = order, assembler
        counts = np.array(
            [[f.count, f.count * len(f.ports), f.count * len(f.curvatures)] for f in self.families],
            int,
        ).reshape(-1, 3)
        self.firsts = np.vstack([[0, 0, 0], np.cumsum(counts, axis=0)])
        terms, ports, curvatures = self.firsts[-1]
        entries = sum(port.ids.size for family in families for port in family.ports)
        sizes = (
            *[ports] * 4,
            terms,
            terms,
            curvatures,
            entries + 1,
            order.blocks.size,
            order.blocks.max() + 1,
            1,
        )
        self.addresses = np.array([assembler.reserve(size) for size in sizes])
        self._entries: list[tuple[Array, Array]] = []
        self._leads: list[Array] = []
        self._infinite: list[tuple[Array, Node]] = []
        table = [self._add(number, family) for number, family in enumerate(self.families)]
        assembler.place(total(1, self._infinite), 1, self.addresses[layout.INFINITE])
        self.entry_ports, self.entry_latents = (
            _joined([e[k] for e in self._entries]) for k in (0, 1)
        )
        self.port_starts = np.searchsorted(self.entry_ports, np.arange(ports + 1))
        leads = _joined(self._leads)
        self.terms = layout.Terms(
            np.array(table, np.int64).reshape(-1, 6),
            self.curved,
            self.addresses,
            *map(
                _index,
                (
                    order.blocks[leads],
                    leads,
                    self.port_starts,
                    self.entry_ports,
                    self.entry_latents,
                ),
            ),
        )

    def _add(self, number: int, family: Family) -> list[int]:
        count, places, at = family.count, self.order.places, self.addresses
        first_term, first_port, _ = self.firsts[number]
        leads = np.full(count, places.size - 1)
        for port in family.ports:
            np.minimum.at(leads, port.rows, places[port.ids])
        rows = np.argsort(self.order.stages[leads], kind="stable")
        self._leads.append(leads[rows])
        for p, port in enumerate(family.ports):
            ports, latents = first_port + p * count + np.argsort(rows)[port.rows], places[port.ids]
            entries = np.lexsort((latents, ports))
            start = at[layout.COEFFICIENT] + sum(own.size for own, _ in self._entries)
            coefficients, offset = self._finite(port, count)
            self.assembler.place(take(coefficients, entries), entries.size, start)
            self.assembler.place(
                take(offset, rows), count, at[layout.OFFSET] + first_port + p * count
            )
            self._entries.append((ports[entries], latents[entries]))
        return [
            first_term,
            first_port,
            count,
            len(family.ports),
            *self._programs(number, family, rows),
        ]

    def _finite(self, port: Linear, count: int) -> tuple[Node, Node]:
        """Return a port's coefficients and offset, with any NaN moved into the offset.

        There it does no harm if a switch passes the port by. An infinite coefficient becomes a NaN
        too, which is not what PyMC computes, so those are counted.
        """
        given = port.coefficients
        if given.is_finite:
            return given, port.offset
        self._infinite.append((np.zeros(given.size, int), apply("eq", apply("abs", given), np.inf)))
        spoilt = total(count, [(port.rows, apply("sub", given, given))])
        return apply("finite", given), apply("add", port.offset, spoilt)

    def _programs(self, number: int, family: Family, rows: Array) -> tuple[int, int]:
        count, at = family.count, self.addresses
        first_term, first_port, first_curvature = self.firsts[number]
        by_port = first_port + count * np.arange(len(family.ports))
        base, delta, slope = (
            [slot(at[k] + p, count) for p in by_port]
            for k in (layout.BASE, layout.DELTA, layout.SLOPE)
        )
        curvature = [
            slot(at[layout.CURVATURE] + first_curvature + count * k, count)
            for k in range(len(family.curvatures))
        ]
        value = slot(at[layout.VALUE] + first_term, count)

        def given(ports: list[Node], node: Node) -> Node:
            return rewrite(take(node, rows), {placeholder(p): x for p, x in enumerate(ports)}.get)

        # An expansion need not be right, only finite: the residual makes up the difference.
        derivatives = [given(base, node) for node in (*family.slopes, *family.curvatures.values())]
        if not family.is_quadratic:
            derivatives = [apply("finite", node) for node in derivatives]
        outputs = zip(
            [value, *slope, *curvature], [given(base, family.fitted), *derivatives], strict=True
        )
        first = self.assembler.program([(home.data[0], node) for home, node in outputs], count)
        if family.is_quadratic:
            return first, 0
        secants = list(slope)
        for (p, q), own in zip(family.curvatures, curvature, strict=True):
            secants[p] = apply(
                "add", secants[p], apply("mul", own, apply("mul", 0.5 if p == q else 1, delta[q]))
            )
        residual = apply(
            "sub",
            given([apply("add", *pair) for pair in zip(base, delta, strict=True)], family.node),
            value,
        )
        for secant, own in zip(secants, delta, strict=True):
            residual = apply("sub", residual, apply("mul", secant, own))
        return first, self.assembler.program([(at[layout.RESIDUAL] + first_term, residual)], count)

    def products(self) -> layout.Products:
        starts, latents = self.port_starts, self.entry_latents
        narrow: list[list[Array]] = [[], []]
        wide: list[list[Array]] = [[], []]
        for number, family in enumerate(self.families):
            _, first_port, first_curvature = self.firsts[number]
            rows = np.arange(family.count)
            for k, (p, q) in enumerate(family.curvatures):
                for one, other in dict.fromkeys([(p, q), (q, p)]):
                    table = np.column_stack(
                        [
                            first_curvature + k * family.count + rows,
                            *(first_port + j * family.count + rows for j in (one, other)),
                        ]
                    )
                    widths = np.diff(starts)[table[:, 1:]]
                    is_wide = widths.prod(axis=1) > _WIDE
                    wide[not family.is_quadratic].append(table[is_wide])
                    table, widths = table[~is_wide], widths[~is_wide]
                    owner = np.repeat(np.arange(len(table)), widths[:, 0])
                    left, counts = ranges(starts[table[:, 1]], widths[:, 0]), widths[owner, 1]
                    right = ranges(starts[table[owner, 2]], counts)
                    left, owner = np.repeat(left, counts), np.repeat(owner, counts)
                    places = self.order.pattern.find(latents[left], latents[right])
                    found = np.column_stack([places, table[owner, 0], left, right])
                    narrow[not family.is_quadratic].append(found[latents[left] <= latents[right]])
        return layout.Products(
            _index(_joined(narrow[0] + narrow[1], 4)),
            _index(_joined(wide[0] + wide[1], 3)),
            sum(map(len, narrow[0])),
            sum(map(len, wide[0])),
        )

    def centred_terms(self, products: layout.Products) -> int:
        """Return how many terms `centring` acts on: all that bend, or none."""
        bent = [family for family in self.families[: self.curved] if family.curvatures]
        lengths = np.diff(self.order.pattern.starts)
        is_narrow = len(products.wide) == products.fixed_wide
        # Values that stand alone gain nothing, and dense blocks would pay too much.
        pays = lengths.max() > 1 and (lengths**2).sum() < _CENTRING_WORK * lengths.size
        is_simple = all(len(family.ports) == 1 for family in bent)
        return sum(family.count for family in bent) if is_narrow and is_simple and pays else 0

    def stages(self) -> layout.Stages:
        order, pattern = self.order, self.order.pattern
        stages, blocks, size = order.stages, order.blocks, order.blocks.size
        count, block_count = stages.max() + 1, blocks.max() + 1
        last_use, is_bent = stages.copy(), np.zeros(size, bool)
        np.maximum.at(last_use, pattern.rows, stages[pattern.columns])
        term_starts = np.zeros((self.curved, count + 1), np.int64)
        for number, family in enumerate(self.families[: self.curved]):
            own = stages[self._leads[number]]
            term_starts[number] = np.searchsorted(own, np.arange(count + 1))
            first, last = self.firsts[number : number + 2, 1]
            entries = slice(self.port_starts[first], self.port_starts[last])
            np.maximum.at(
                last_use,
                self.entry_latents[entries],
                own[(self.entry_ports[entries] - first) % family.count],
            )
            is_bent[self._leads[number]] |= bool(family.curvatures)

        levels, owners = self._parents()
        bent_terms = is_bent[self.terms.leads]
        is_bent[owners[:, bent_terms]] = True

        # Every stage but a block's last ends in an event.
        events = np.unique((stages - 1)[stages > 0] * block_count + blocks[stages > 0])
        spans = last_use - stages
        live = np.repeat(np.arange(size), spans)
        during = np.searchsorted(events, ranges(stages, spans) * block_count + blocks[live])
        wanted = last_use * block_count + blocks
        holders = np.where(np.isin(wanted, events), np.searchsorted(events, wanted), -1)
        firsts = np.zeros(block_count, int)
        np.maximum.at(firsts, blocks, np.arange(size))
        return layout.Stages(
            size - np.searchsorted(stages[::-1], np.arange(count + 1)),
            term_starts,
            np.searchsorted(events // block_count, np.arange(count + 1)),
            _index(events % block_count),
            np.searchsorted(np.sort(during), np.arange(events.size + 1)),
            _index(live[np.argsort(during, kind="stable")]),
            holders,
            _index(firsts),
            is_bent * _TAIL_BUDGET / np.sqrt(max(is_bent.sum(), 1)),
            levels,
            _index(owners),
        )

    def _parents(self) -> tuple[Array, Array]:
        """Return `Stages.levels` and `Stages.owners`."""
        pattern, blocks, leads = self.order.pattern, self.order.blocks, self.terms.leads
        itself, has_parent = np.arange(blocks.size), np.diff(pattern.starts) > 1
        parent = pattern.rows[pattern.starts[:-1] + has_parent]
        depth, line = np.zeros(blocks.size, int), [itself]
        for _ in range(_SHALLOW):
            depth += has_parent[line[-1]]
            line.append(parent[line[-1]])
        is_deep = np.bincount(blocks, depth == _SHALLOW)[blocks] > 0
        levels = np.where(np.isin(itself, parent[has_parent]) & ~is_deep, depth, -1)
        above = np.maximum(depth[leads] - np.arange(levels.max() + 1)[:, None], 0)
        return levels, np.array(line)[above, leads][: None if self.curved else 0]
