"""The estimator for the continuous blocks of a model."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.continuous import centring, layout, newton, particles, shapes
from pymc_apm.marginal.continuous.families import families, without_folds
from pymc_apm.marginal.continuous.plan import Builder, Order
from pymc_apm.marginal.expression.algebra import total
from pymc_apm.marginal.expression.assembler import Assembler
from pymc_apm.marginal.expression.linear import coefficient
from pymc_apm.marginal.factor_graph.terms import Term, naming
from pymc_apm.numerics.caching import Shortcuts

_TOLERANCE = 0.3  # of a Newton step, in conditional standard deviations


class Continuous:
    """Integrates latent values numbered from 0, given the terms that read them.

    Terms without latent values are added to the block of their neighbour.
    """

    def __init__(
        self, terms: list[Term], start: Array, inputs: int, name: str, is_angle: Array
    ) -> None:
        size, found = start.size, families([term for term in terms if term.value.degree > 1])
        with naming(name):
            order = Order.of(found, size)
            if hidden := without_folds(terms, order.blocks[order.places]):
                terms, found = hidden, families([t for t in hidden if t.value.degree > 1])
                order = Order.of(found, size)
            assembler = Assembler(inputs)
            builder = Builder(found, order, assembler)
            self._plan = (
                builder.terms,
                builder.products(),
                order.factor(is_angle),
                builder.stages(),
            )
        self._places, self.blocks = order.places, order.blocks[order.places]
        self.block_count = count = int(self.blocks.max()) + 1
        linear = [coefficient(term.node, term.count) for term in terms if term.value.degree == 1]
        linear = [(order.places[ids], node) for ids, node in linear]
        assembler.place(total(size, linear), size, builder.addresses[layout.LINEAR])
        constants = [(self.blocks[t.neighbours], t.value) for t in terms if not t.value.degree]
        assembler.place(total(count, constants), count, builder.addresses[layout.CONSTANT])
        self._machine = assembler.finish()
        self._start, self._is_angle = (own[np.argsort(order.places)] for own in (start, is_angle))
        entries = order.pattern.rows.size
        self._work = layout.Work(
            np.zeros((12, size)), np.zeros((7, count)), np.zeros(entries), np.zeros(entries)
        )
        #: The numbers that one particle takes to compute.
        self.cost = size + entries + builder.entry_ports.size
        self.is_exact = not builder.curved
        self._pulls = np.zeros(builder.centred_terms(self._plan[1]))
        self._call = Shortcuts()

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        """Return each block's log estimate from ``n`` particles, and the values of one particle.

        None if no Gaussian could be fitted, which depends on the coefficients alone.
        """
        terms, products, factor, stages = self._plan
        machine, work, size = self._machine.loaded(coefficients), self._work, self._start.size
        picked, call = np.empty(size), self._call
        if not call(
            newton.find_mode, machine, terms, products, factor, work, self._start, _TOLERANCE
        ):
            return None
        call(shapes.shape_innovations, machine, terms, factor, stages, work, int(n))
        if self._pulls.size:
            call(centring.centre, machine, terms, products, factor, work, self._pulls)
        call(
            particles.integrate, machine, terms, factor, stages, work, np.uint64(key),
            np.empty((n, size)), np.zeros((n, self.block_count)),
            np.empty((stages.event_blocks.size, n), np.int64), np.empty(n), picked,
        )  # fmt: skip
        return work.blocks[layout.TOTAL].copy(), picked[self._places]

    def _mode(self, coefficients: Array, start: Array) -> tuple[Array, Array, Array]:
        """Return a mode, its conditional standard deviations, and the log of each block's mass."""
        terms, products, factor, _ = self._plan
        latents, blocks = self._work.latents, self._work.blocks
        is_sound = newton.find_mode(
            self._machine.loaded(coefficients), terms, products, factor, self._work, start, 0.01
        )
        with np.errstate(all="ignore"):
            mass = blocks[layout.SCORE] + np.bincount(
                factor.blocks, np.log(latents[layout.INVERSE])
            )
        repairs = np.where(self._is_angle, 0, latents[layout.REPAIR])
        is_peak = (blocks[layout.STEP] < 0.01) & (np.bincount(factor.blocks, repairs) == 0)
        # A lone value that a wall has stopped is at a peak too.
        is_peak |= (blocks[layout.RETRIES] > 0) & (np.bincount(factor.blocks) == 1)
        is_peak &= (blocks[layout.FAULTS] == 0) & is_sound
        return (
            latents[layout.POINT].copy(),
            latents[layout.INVERSE].copy(),
            np.where(is_peak, mass, np.nan),
        )

    def rival_modes(
        self, coefficients: Array, starts: list[Array], rng: np.random.Generator
    ) -> Array:
        """Return the latent values with another mode of weight, which no particle finds."""
        blocks = self._plan[2].blocks
        mode, spread, mass = self._mode(coefficients, self._start)
        mass = np.where(np.isnan(mass), -np.inf, mass)  # any peak beats a search that failed
        reach = np.sqrt(np.mean((mode - self._start) ** 2)) + np.minimum(spread, 1)
        starts = [
            *(start[np.argsort(self._places)] for start in starts),
            2 * self._start - mode,
            -mode,
        ]
        starts += [mode + scale * reach * rng.standard_normal(mode.size) for scale in (1, 2, 3, 5)]
        rivals = np.zeros(mode.size, bool)
        for start in [] if self.is_exact else starts:
            other, _, other_mass = self._mode(coefficients, start)
            turns = self._is_angle * np.round((other - mode) / math.tau)
            is_far = np.abs(other - mode - math.tau * turns) > 4 * spread
            # In a large block the search moves many values at once, each of which may cost a
            # little.
            allowance = 3 + 1.5 * np.bincount(blocks, is_far)
            rivals |= (
                is_far
                & (other_mass > mass - np.where(np.bincount(blocks) > 1, allowance, 4))[blocks]
            )
        return np.flatnonzero(rivals[self._places])
