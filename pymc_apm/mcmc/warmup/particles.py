"""Choosing N, and noticing when no N will do."""

import math
from dataclasses import dataclass, field
from typing import Any

from pymc_apm.mcmc.estimator import Array
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker
from pymc_apm.mcmc.warmup.noise import Thermostat, measure

_WORTH_CHECKING = 1000  # below this N, wasted particles cost little
_SPAN = 64  # the noise at N is compared with that at N / _SPAN
_CHECK_COUNT = 150


def set_particles(walker: Walker, n: int) -> bool:
    """Move the chain to ``n`` particles; return whether that was possible."""
    old, walker.tuning.n_particles = walker.tuning.n_particles, n
    refreshed = any(walker.refresh(seed) for seed in walker.stream.seeds(20))
    correlation = walker.tuning.correlation
    if correlation is None:
        return True
    if not refreshed:  # the old normals have the wrong shape for n
        walker.tuning.n_particles = old
        return False
    # Fresh normals take about 1 / (1 - ρ) moves to reach their law under the posterior. Making
    # those moves now means that tuning may end at any time.
    walker.stir(min(math.ceil(6 / (1 - correlation)), 6000))
    return True


@dataclass
class ParticleControl:
    """Moves N towards the target noise."""

    thermostat: Thermostat = field(default_factory=Thermostat)
    checked_at: int = 0
    flat: dict[str, Any] | None = None  # the evidence that more particles do not help

    def update(
        self, walker: Walker, settings: Settings, anchor: Array, count: int, may_rise: bool
    ) -> None:
        """Act on ``tuning.sigma_hat``, just measured at ``anchor`` from ``count`` estimates."""
        tuning = walker.tuning
        n, sigma = tuning.n_particles, tuning.sigma_hat
        self.thermostat.observe(sigma, count)
        if self.flat and not 0.6 < sigma / self.flat["small_sigma"] < 1.6:
            self.flat, self.checked_at = None, 0  # the chain has moved somewhere different
        factor = self.thermostat.factor(tuning.target_sigma)
        # Rounded up a little: at small N, one too few costs more than one too many.
        wanted = round(n * factor + 0.2)
        wanted = min(max(wanted, settings.least_particles), settings.max_particles)
        if factor > 1 and (self.flat or not may_rise):
            return
        if factor > 1 and n >= max(_WORTH_CHECKING, 4 * self.checked_at):
            self._check_for_flat_noise(walker, anchor)
            if self.flat:
                wanted = self.flat["n"]
        if wanted != n and set_particles(walker, wanted):
            tuning.sigma_hat = measure(walker, anchor, count)
            self.thermostat.changed(wanted / n, sigma, tuning.sigma_hat, count)

    def _check_for_flat_noise(self, walker: Walker, anchor: Array) -> None:
        tuning = walker.tuning
        large = self.checked_at = tuning.n_particles
        if tuning.correlation is not None:
            return
        tuning.n_particles = small = large // _SPAN
        small_sigma = measure(walker, anchor, _CHECK_COUNT)
        tuning.n_particles = large
        if not 0.6 * small_sigma < tuning.sigma_hat < math.inf:
            return
        sigma = measure(walker, anchor, _CHECK_COUNT)
        if 0.8 * small_sigma < sigma < math.inf:
            self.flat = {
                "n": large // 8,
                "large": large,
                "sigma": sigma,
                "small": small,
                "small_sigma": small_sigma,
            }
