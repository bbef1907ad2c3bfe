"""From families of terms to the `records`, and to programs for the machine."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, ranges, rewrite, take, total
from pymc_apm.expression.assembler import Assembler, slot
from pymc_apm.expression.linear import Linear
from pymc_apm.expression.nodes import Node, joined
from pymc_apm.marginal.laplace import records
from pymc_apm.marginal.laplace.families import Family, placeholder
from pymc_apm.model import ordering
from pymc_apm.model.terms import naming

#: Latent values drawn between two chances to resample.
STAGE = 48
_WIDE = 200  # pairs of entries in one term, above which a list of them would be too long


def as_index(values: Array) -> Array:
    """Return indices as unsigned numbers, which a kernel need not check for being negative."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def _as_records(tables: list[Array], dtype: np.dtype) -> Array:
    flat = joined([table.ravel() for table in tables])
    return flat.astype(dtype[0]).view(dtype)


@dataclass
class Order:
    """Where each latent value stands, and the block and the stage of each place.

    The values are drawn from the last place to the first, so stage 0 stands at the end.
    """

    places: Array
    blocks: Array
    stages: Array
    pattern: ordering.Pattern

    @classmethod
    def of(cls, families: list[Family], size: int) -> "Order":
        """Order the values so that the factor stays sparse."""
        ties, reads = sparse.csr_array((size, size)), []
        for family in families:
            by_predictor = family.reads(size)
            reads.append(sum(by_predictor[1:], by_predictor[0]))
            with naming(family.name):
                for p, q in () if family.is_dense else family.curvatures:
                    ties = ties + ordering.ties_of(by_predictor[p], by_predictor[q])
        ties = sparse.csr_array(ties + ties.T)
        blocks = ordering.blocks_of(ordering.stacked(reads, size))
        order = ordering.fill_reducing(ties)
        order = order[np.argsort(blocks[order], kind="stable")]
        from_end = np.cumsum(np.bincount(blocks))[blocks[order]] - 1 - np.arange(size)
        by_stage = np.argsort(-(from_end // STAGE), kind="stable")
        order = order[by_stage]
        pattern = ordering.filled(ties[order][:, order], blocks[order])
        return cls(np.argsort(order), blocks[order], from_end[by_stage] // STAGE, pattern)

    @functools.cached_property
    def originals(self) -> Array:
        """The latent value in each place."""
        return np.argsort(self.places)

    def as_record(self, is_angle: Array) -> records.Pattern:
        """Return the pattern as the kernels read it."""
        pattern, columns = self.pattern, self.pattern.columns
        below = np.flatnonzero(pattern.rows != columns)
        below = below[np.argsort(pattern.rows[below], kind="stable")]
        row_starts = np.searchsorted(pattern.rows[below], np.arange(self.blocks.size + 1))
        parts = (pattern.starts, pattern.rows, row_starts, below, columns[below], self.blocks)
        angles = is_angle if is_angle.any() else is_angle[:0]
        return records.Pattern._make([*map(as_index, parts), angles])


class Tables:
    """Numbers the terms of the families, curved ones first and by stage within each."""

    def __init__(self, families: list[Family], order: Order, assembler: Assembler) -> None:
        self.families = sorted(families, key=lambda f: (f.is_quadratic, not f.curvatures))
        self._order, self._assembler = order, assembler
        counts = [f.count * np.r_[1, len(f.predictors), len(f.curvatures)] for f in self.families]
        #: Where each family's terms, predictors and second derivatives begin.
        self._firsts = np.cumsum([[0, 0, 0], *counts], axis=0)
        terms, predictors, curvatures = self._firsts[-1]
        by_predictor = "offset", "predictor", "change", "slope", "other_predictor"
        sizes = dict.fromkeys(by_predictor, predictors)
        sizes |= dict.fromkeys(("value", "residual", "other_value"), terms)
        sizes |= {"curvature": curvatures, "infinite": 1}
        sizes["coefficient"] = 1 + sum(p.ids.size for family in families for p in family.predictors)
        sizes |= {"linear": order.blocks.size, "constant": order.blocks.max() + 1}
        #: Where in the machine's memory each of the `records.Slots` lies.
        self.parts = {name: slice(at := assembler.reserve(n), at + n) for name, n in sizes.items()}
        #: What is written to the offsets and the coefficients: each node, its part, place and rows.
        self.placed: list[tuple[Node, str, int, int]] = []
        self._rows: list[Array] = []  # of each family, in the order of the tables
        self._entries: list[tuple[Array, Array]] = []
        self._leads: list[Array] = []
        self._infinite: list[tuple[Array, Node]] = []
        table = [self._add(number, family) for number, family in enumerate(self.families)]
        assembler.place(total(1, self._infinite), 1, self.parts["infinite"].start)
        owners, latents = (joined([entry[k] for entry in self._entries]) for k in (0, 1))
        leads, starts = joined(self._leads), np.searchsorted(owners, np.arange(predictors + 1))
        self.terms = records.Terms(
            _as_records(table, records.FAMILY),
            sum(not family.is_quadratic for family in families),
            *map(as_index, (order.blocks[leads], leads, starts, owners, latents)),
        )

    def _add(self, number: int, family: Family) -> Array:
        count, places = family.count, self._order.places
        first_term, first_predictor, _ = self._firsts[number]
        leads = np.full(count, places.size - 1)
        for predictor in family.predictors:
            np.minimum.at(leads, predictor.rows, places[predictor.ids])
        rows = np.argsort(self._order.stages[leads], kind="stable")
        self._leads.append(leads[rows])
        self._rows.append(rows)
        for p, predictor in enumerate(family.predictors):
            first = first_predictor + p * count
            owners, latents = first + np.argsort(rows)[predictor.rows], places[predictor.ids]
            entries, done = np.lexsort((latents, owners)), sum(ids.size for _, ids in self._entries)
            coefficients, offset = self._finite(predictor, count)
            self.place(take(coefficients, entries), "coefficient", done, entries.size)
            self.place(take(offset, rows), "offset", first, count)
            self._entries.append((owners[entries], latents[entries]))
        programs = self._values(number, family), *self._programs(number, family)
        return np.array([first_term, first_predictor, count, len(family.predictors), *programs])

    def place(self, node: Node, part: str, first: int, count: int) -> None:
        """Have a node without latent values written into one of the `parts`, once per estimate."""
        self._assembler.place(node, count, self.parts[part].start + first)
        self.placed.append((node, part, first, count))

    def slots(self, number: int, part: slice, by: str) -> list[Node]:
        """Return a family's slots in a part that is laid out by term, predictor or curvature."""
        family, kind = self.families[number], ("term", "predictor", "curvature").index(by)
        firsts = range(self._firsts[number, kind], self._firsts[number + 1, kind], family.count)
        return [slot(part.start + first, family.count) for first in firsts]

    def at(self, number: int, predictors: list[Node], node: Node) -> Node:
        """Return a node of a family in the order of the tables, at the given predictors."""
        stand_ins = {placeholder(p): eta for p, eta in enumerate(predictors)}
        return rewrite(take(node, self._rows[number]), stand_ins.get)

    def _finite(self, predictor: Linear, count: int) -> tuple[Node, Node]:
        """Return a predictor's coefficients and offset, with any NaN moved into the offset.

        There it does no harm if a switch passes the predictor by. An infinite coefficient becomes
        a NaN too, which is not what PyMC computes, so those are counted.
        """
        given = predictor.coefficients
        if given.is_finite:
            return given, predictor.offset
        self._infinite.append((np.zeros(given.size, int), apply("eq", apply("abs", given), np.inf)))
        spoilt = total(count, [(predictor.rows, apply("sub", given, given))])
        return apply("finite", given), apply("add", predictor.offset, spoilt)

    def _values(self, number: int, family: Family) -> int:
        """Write the program for f alone. Far from the point, a residual would lose its digits."""
        eta = self.slots(number, self.parts["other_predictor"], "predictor")
        (value,) = self.slots(number, self.parts["other_value"], "term")
        outputs = [(value.data[0], self.at(number, eta, family.node))]
        return self._assembler.program(outputs, family.count)

    def _programs(self, number: int, family: Family) -> tuple[int, int, int]:
        """Write the programs for f, f′ and f″, and for f(η + δ) - f - f′ δ - δᵀ f″ δ / 2."""
        count, parts, at = family.count, self.parts, functools.partial(self.at, number)
        eta = self.slots(number, parts["predictor"], "predictor")
        change = self.slots(number, parts["change"], "predictor")
        slope = self.slots(number, parts["slope"], "predictor")
        curvature = self.slots(number, parts["curvature"], "curvature")
        (value,) = self.slots(number, parts["value"], "term")
        (residual_slot,) = self.slots(number, parts["residual"], "term")
        # An expansion need not be right, only finite: the residual makes up the difference.
        derivatives = [at(eta, node) for node in (*family.slopes, *family.curvatures.values())]
        if not family.is_quadratic:
            derivatives = [apply("finite", node) for node in derivatives]
        homes = [value, *slope, *curvature]
        outputs = zip(homes, [at(eta, family.fitted), *derivatives], strict=True)
        first = self._assembler.program([(home.data[0], node) for home, node in outputs], count)
        if family.is_quadratic:
            return first, 0, 0
        secants, by_pair = list(slope), dict(zip(family.curvatures, curvature, strict=True))
        for (p, q), entry in by_pair.items():
            half = apply("mul", 0.5 if p == q else 1, change[q])
            secants[p] = apply("add", secants[p], apply("mul", entry, half))
        moved = [apply("add", *pair) for pair in zip(eta, change, strict=True)]
        residual = apply("sub", at(moved, family.node), value)
        for secant, step in zip(secants, change, strict=True):
            residual = apply("sub", residual, apply("mul", secant, step))
        second = self._assembler.program([(residual_slot.data[0], residual)], count)
        return first, second, self._concave(by_pair, count)

    def _concave(self, curvatures: dict[tuple[int, int], Node], count: int) -> int:
        """Write the program that makes a term concave in each pair of predictors, or return 0.

        For a product of predictors that is about Gauss and Newton's curvature.
        """
        outputs = []
        sizes = {p: apply("abs", entry) for (p, q), entry in curvatures.items() if p == q}
        if len(sizes) == len(curvatures):
            return 0
        for (p, q), entry in curvatures.items():
            most = apply("sqrt", apply("mul", sizes.get(p, ZERO), sizes.get(q, ZERO)))
            least = apply("neg", sizes[p] if p == q else most)
            clipped = apply("max", least, apply("switch", apply("lt", entry, most), entry, most))
            outputs.append((entry.data[0], least if p == q else clipped))
        return self._assembler.program(outputs, count)

    def rank_one(self) -> records.RankOne:
        """Return the record of the dense term, which is empty if there is none."""
        number = next((k for k, family in enumerate(self.families) if family.is_dense), None)
        _, predictor, curvature = self._firsts[number or 0].tolist()
        size = 0 if number is None else self._order.blocks.size
        return records.RankOne(predictor, curvature, np.zeros(size), np.zeros(size), np.zeros(size))

    def products(self) -> tuple[records.Products, ...]:
        """Return those of the quadratic families, and those of the others."""
        return self._products(is_quadratic=True), self._products(is_quadratic=False)

    def _products(self, is_quadratic: bool) -> records.Products:
        starts, latents = self.terms.entry_starts.astype(int), self.terms.entry_latents.astype(int)
        narrow: list[Array] = []
        wide: list[Array] = []
        for family, (_, first, first_curvature) in zip(self.families, self._firsts, strict=False):
            if family.is_dense or family.is_quadratic != is_quadratic:
                continue
            for k, (p, q) in enumerate(family.curvatures):
                for pair in dict.fromkeys([(p, q), (q, p)]):
                    firsts = np.r_[first_curvature, first, first] + np.r_[k, pair] * family.count
                    table = np.arange(family.count)[:, None] + firsts
                    widths = np.diff(starts)[table[:, 1:]]
                    is_wide = widths.prod(axis=1) > _WIDE
                    wide.append(table[is_wide])
                    table, widths = table[~is_wide], widths[~is_wide]
                    owner = np.repeat(np.arange(len(table)), widths[:, 0])
                    left, counts = ranges(starts[table[:, 1]], widths[:, 0]), widths[owner, 1]
                    right = ranges(starts[table[owner, 2]], counts)
                    left, owner = np.repeat(left, counts), np.repeat(owner, counts)
                    places = self._order.pattern.find(latents[left], latents[right])
                    found = np.column_stack([places, table[owner, 0], left, right])
                    narrow.append(found[latents[left] <= latents[right]])
        by_entry = _as_records(narrow, records.ENTRY_PAIR)
        return records.Products(by_entry, _as_records(wide, records.PREDICTOR_PAIR))
