"""Choosing N, and noticing when no N will do."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.messages import Outbox
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker
from pymc_apm.mcmc.warmup.bias import mean_changes
from pymc_apm.mcmc.warmup.noise import NOISELESS, Thermostat, measure
from pymc_apm.mcmc.warmup.probes import Probes
from pymc_apm.mcmc.warmup.windows import Window

_WORTH_CHECKING = 1000  # below this N, wasted particles cost little
_SPAN = 64  # the noise at N is compared with that at N / _SPAN
_CHECK_COUNT = 150
_SMALL_CHANGE = 0.45  # in log N
_MOST_CAUTION = 3.0
_VERY_LUCKY = 8.0  # in relative mean square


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
    caution: float = 1.0  # by how much σ̂ understates the harm, where weights have a long tail
    least: int = 1  # the N that averages out the rare, huge weights seen so far
    is_biased: bool | None = None  # whether the mean estimate changes with N, once tested

    def weigh_tail(self, logs: Array, lucky: float, n: int) -> None:
        """Take in estimates at one point, and what rare ones add to their relative mean square.

        For log-normal noise the log of that mean square is σ². A long right tail raises it, and
        makes the chain stick, while it hardly shows in σ̂.
        """
        sigma, self.caution = noise_level(logs), max(1.0, self.caution**0.9)
        if lucky > _VERY_LUCKY:
            self.least = max(self.least, round(n * min(lucky, 10 * _VERY_LUCKY)))
        elif NOISELESS < sigma < 2:
            weights = np.exp(logs - logs.max())
            felt = math.sqrt(math.log(np.mean(weights**2) / weights.mean() ** 2 + lucky + 1e-12))
            if felt > 1.5 * sigma:
                self.caution = min(max(self.caution, felt / sigma), _MOST_CAUTION)

    def test_bias(
        self, walker: Walker, settings: Settings, anchor: Array, probes: Probes, outbox: Outbox
    ) -> None:
        """Test a user's estimator once, as soon as it is quiet enough to have a mean."""
        is_own = engine_of(walker.likelihood.estimator) is None
        if self.is_biased is None and is_own and walker.tuning.sigma_hat > NOISELESS:
            change = mean_changes(walker, anchor, probes, settings.max_particles)
            self.is_biased = None if change is None else bool(change)
            if change:
                walker.tuning.rule = None
                outbox.send("biased", change=change)

    def update(
        self, walker: Walker, settings: Settings, anchor: Array, count: int, may_rise: bool
    ) -> None:
        """Act on ``tuning.sigma_hat``, just measured at ``anchor`` from ``count`` estimates."""
        tuning = walker.tuning
        n, sigma = tuning.n_particles, tuning.sigma_hat
        self.thermostat.observe(sigma, count)
        if self.flat and not 0.6 < sigma / self.flat["small_sigma"] < 1.6:
            self.flat, self.checked_at = None, 0  # the chain has moved somewhere different
        aim = tuning.target_sigma / self.caution
        factor = self.thermostat.factor(aim)
        engine = engine_of(walker.likelihood.estimator)
        if settings.target_sigma is None and engine and engine.overhead:
            for _ in range(8):  # while most of a call's time is fixed, less noise is nearly free
                share = n * factor / (n * factor + engine.overhead)
                factor = (factor**2 * self.thermostat.factor(aim * share**0.6)) ** (1 / 3)
        # Rounded up a little: at small N, one too few costs more than one too many.
        wanted = round(n * factor + 0.2)
        if engine and wanted > 6 * engine.granule:
            wanted = round(wanted / engine.granule) * engine.granule
        wanted = min(max(wanted, settings.least_particles, self.least), settings.max_particles)
        if factor > 1 and (self.flat or not may_rise):
            return
        if factor > 1 and n >= max(_WORTH_CHECKING, 4 * self.checked_at):
            self._check_for_flat_noise(walker, anchor)
            if self.flat:
                wanted = self.flat["n"]
        if wanted != n and set_particles(walker, wanted):
            if abs(math.log(wanted / n)) < _SMALL_CHANGE:  # not worth measuring again
                tuning.sigma_hat, count = sigma * (n / wanted) ** (self.thermostat.exponent / 2), 0
            else:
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


def lucky_share(walker: Walker, window: Window) -> float:
    """Return what the window's luckiest estimates add to the relative mean square of all.

    The draws with the largest weights are estimated afresh. If those estimates are calm and far
    lower, the first was a rare one.
    """
    if not window.draws or window.fit is None:
        return 0.0
    draws, levels = np.array(window.draws), np.array(window.draw_levels)
    best = np.argsort(levels - window.fit.log_density(draws))[-2:]
    total = 0.0
    for draw, level in zip(draws[best], levels[best], strict=True):
        if level - walker.visit_all([draw])[0].log_target > 2.5:
            fresh = np.array([state.log_target for state in walker.visit_all([draw] * 12)])
            if fresh.min() > -np.inf and level > fresh.mean() + 1.5 + 5 * fresh.std():
                total += math.exp(2 * min(level - fresh.mean(), 20))
    return total / window.fits.count
