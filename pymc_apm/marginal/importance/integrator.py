"""The estimator for the continuous blocks of a model."""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.factor_graph.terms import Term, naming
from pymc_apm.marginal.importance import mean_shift, particles, skewness
from pymc_apm.marginal.importance.stages import stages_of
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.numerics.caching import Shortcuts

_TOLERANCE = 0.3  # of a Newton step, in conditional standard deviations


class Continuous:
    """Integrates latent values numbered from 0, given the terms that read them."""

    def __init__(
        self, terms: list[Term], start: Array, inputs: int, name: str, is_angle: Array
    ) -> None:
        with naming(name):
            self.laplace = laplace = Laplace(terms, start, inputs, is_angle)
            self._stages, self._probes = stages_of(laplace), skewness.probes_of(laplace)
        self.shift, self.rival_modes = mean_shift.shift_of(laplace), laplace.rival_modes
        self.cubics = skewness.Cubics(*np.zeros((4, start.size)))
        self.blocks = laplace.order.blocks[laplace.order.places]
        self.block_count = laplace.gaussian.height.size
        #: The numbers that one particle takes to compute.
        self.cost = start.size + laplace.pattern.rows.size + laplace.terms.entry_latents.size
        self.is_exact = not laplace.terms.curved
        self.particles, self._call = self._room_for(0), Shortcuts()

    def _room_for(self, n: int) -> particles.Particles:
        return particles.Particles.empty(
            n, self.blocks.size, self.block_count, self._stages.event_blocks.size
        )

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        """Return each block's log estimate from ``n`` particles, and the values of one particle.

        None if no Gaussian could be fitted, which depends on the coefficients alone.
        """
        laplace, call = self.laplace, self._call
        if not laplace.fit(coefficients, _TOLERANCE):
            return None
        if len(self.particles.moves) != n:
            self.particles = self._room_for(n)
        self.particles.log_weights[:] = 0.0
        fit = (
            laplace.programs.machine,
            laplace.terms,
            laplace.slots,
            laplace.pattern,
            laplace.gaussian,
        )
        call(skewness.fit_cubics, *fit, self._probes, self.cubics, int(n))
        if self.shift:
            call(mean_shift.shift_to_mean, *fit, self.cubics, self.shift)
        call(particles.estimate, *fit, self.cubics, self._stages, self.particles, np.uint64(key))
        return self.particles.log_estimates.copy(), self.particles.picked[laplace.order.places]
