"""The estimator for the continuous blocks of a model."""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.factor_graph.terms import Term, naming
from pymc_apm.marginal.importance import mean_shift, particles, skewness
from pymc_apm.marginal.importance.lone import LoneValues
from pymc_apm.marginal.importance.stages import stages_of
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.numerics.caching import Shortcuts

TOLERANCE = 0.3  # of a Newton step, in conditional standard deviations


class Continuous:
    """Integrates latent values numbered from 0, given the terms that read them."""

    def __init__(
        self,
        terms: list[Term],
        start: Array,
        inputs: int,
        name: str,
        is_angle: Array,
        has_shares: bool = False,
    ) -> None:
        with naming(name):
            self.laplace = laplace = Laplace(terms, start, inputs, is_angle, has_shares)
            self._stages, self._probes = stages_of(laplace), skewness.probes_of(laplace)
            self.lone = LoneValues(laplace, self._probes)
        self.shift, self.rival_modes = mean_shift.shift_of(laplace), laplace.rival_modes
        self.cubics = skewness.Cubics(*np.zeros((4, start.size)))
        self.blocks = laplace.order.blocks[laplace.order.places]
        self.block_count = laplace.gaussian.height.size
        #: The numbers that one particle takes to compute.
        self.cost = start.size + laplace.pattern.rows.size + laplace.terms.entry_latents.size
        self.is_exact = not laplace.terms.curved
        self.has_approximation = laplace.plan is not None
        self.approximate, self.freeze_start = laplace.approximate, laplace.freeze_start
        self.particles = self._spare = self._room_for(0)
        self._call = Shortcuts()

    def _room_for(self, n: int) -> particles.Particles:
        return particles.Particles.empty(
            n, self.blocks.size, self.block_count, self._stages.event_blocks.size
        )

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        """Return each block's log estimate from ``n`` particles, and the values of one particle.

        None if no Gaussian could be fitted, which depends on the coefficients alone.
        """
        if not self.laplace.fit(coefficients, TOLERANCE):
            return None
        self.shape(n)
        return self.draw(n, key)

    def shape(self, n: int) -> None:
        """Turn the latest Gaussian into the law of about ``n`` particles."""
        fit = self.laplace.fitted
        has_misfit = self._call(skewness.fit_cubics, *fit, self._probes, self.cubics, int(n))
        self.lone.place_knots(has_misfit)
        if self.shift:
            self._call(mean_shift.shift_to_mean, *fit, self.cubics, self.shift)

    def draw(self, n: int, key: int) -> tuple[Array, Array]:
        """Return an estimate and a particle from that law."""
        if len(self.particles.moves) != n:
            room = self._spare if len(self._spare.moves) == n else self._room_for(n)
            self.particles, self._spare = room, self.particles
        room = self.particles
        room.log_weights[:] = 0.0
        fit = self.laplace.fitted
        self._call(particles.estimate, *fit, self.cubics, self._stages, room, np.uint64(key))
        self.lone.draw(n, key, room)
        return room.log_estimates.copy(), room.picked[self.laplace.order.places]
