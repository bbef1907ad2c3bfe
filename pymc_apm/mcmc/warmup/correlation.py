"""Choosing ρ and N together for the correlated pseudo-marginal chain.

ρ holds the noise of the log ratio at its target. N then trades cost against a slow part of the
chain: the normals tilt the likelihood, and the tilt fades only as fast as they are renewed. That
adds an inefficiency proportional to 1 / N², so N × inefficiency is least when it equals the rest.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker
from pymc_apm.mcmc.warmup.noise import Thermostat, measure
from pymc_apm.mcmc.warmup.particles import set_particles
from pymc_apm.mcmc.warmup.windows import History

FIRST_CORRELATION = 0.9
_LEAST_RENEWAL = 1e-3  # of 1 - ρ
_WORTH_CHANGING = 1.5


@dataclass
class CorrelationControl:
    """Tunes ρ, and N unless the user fixed it."""

    thermostat: Thermostat = field(default_factory=Thermostat)

    def update(
        self, walker: Walker, settings: Settings, anchor: Array, count: int, history: History | None
    ) -> None:
        """Act on ``tuning.sigma_hat``; ``history`` is None until the posterior is found."""
        tuning = walker.tuning
        assert tuning.correlation is not None
        n, sigma, renewal = tuning.n_particles, tuning.sigma_hat, 1 - tuning.correlation
        self.thermostat.observe(sigma, count)
        wanted = renewal / self.thermostat.factor(tuning.target_sigma)

        growth = 1.0
        if settings.learns_particles:
            if history is not None:
                # Past 1 / wanted, independent estimates would already be quiet enough.
                growth = min(_balance(walker, count, history, min(wanted, 1.0)), 1 / wanted)
            if abs(math.log(growth)) < math.log(_WORTH_CHANGING):
                growth = 1.0
            growth = max(growth, _LEAST_RENEWAL / wanted)
            growth = (
                np.clip(round(n * growth), settings.least_particles, settings.max_particles) / n
            )

        new_renewal = float(np.clip(wanted * growth, _LEAST_RENEWAL, 1.0))
        if growth == 1 and abs(new_renewal - renewal) < 1e-12:
            return
        tuning.correlation = 1 - new_renewal
        if growth != 1:
            set_particles(walker, round(n * growth))
            self.thermostat.weight = 0.0
        tuning.sigma_hat = measure(walker, anchor, count)
        effort = renewal / new_renewal * tuning.n_particles / n
        self.thermostat.changed(effort, sigma, tuning.sigma_hat, count)


def _balance(walker: Walker, count: int, history: History, renewal: float) -> float:
    """Return the factor for N that balances the slow and the fast part of the inefficiency."""
    window, rows = history.windows[-1], history.rows()
    acceptance = (window.walks.acceptance + window.fits.acceptance + 1) / window.count
    fast = max(4 * rows.shape[1] * window.count / (window.squared_jumps + 1) - 1, 1)
    tilt = _tilt_variance(walker, rows, count // 2)
    if math.isnan(tilt):
        return 1.0
    # An upper bound, which leaves a margin: ESS estimates tend to miss the slow part.
    slow = 2 * tilt / (renewal * acceptance)
    return float(np.clip(math.sqrt(slow / fast), 0.25, 4))


def _tilt_variance(walker: Walker, rows: Array, count: int) -> float:
    """Return the variance, over the normals, of the estimate's slope per posterior sd.

    Slopes are taken between recent draws, as the noise elsewhere may be anything.
    """
    pairs = walker.stream.generator().choice(rows, size=(count, 2))
    seeds = iter(walker.stream.seeds(2 * count))
    squares = lengths = 0.0
    for first, second in pairs:
        rises = []
        for _ in range(2):
            here = walker.visit(first, next(seeds))
            there = walker.repeat(replace(here, position=second))
            rises.append(there.log_estimate - here.log_estimate)
        if all(map(math.isfinite, rises)):
            squares += (rises[0] - rises[1]) ** 2 / 2
            lengths += walker.tuning.proposal.squared_length(second - first)
    return squares / lengths if lengths else math.nan
