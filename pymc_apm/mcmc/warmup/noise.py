"""Measuring the noise, and steering it to its target."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.mixture import multiply_rows
from pymc_apm.mcmc.walker import Walker

NOISELESS = 1e-9
_MOST_RISE, _MOST_FALL = 4.0, 8.0
_CLOSE_ENOUGH = 0.12  # in log variance: 6% of σ


def choose_anchor(walker: Walker, rows: Array, levels: Array) -> Array:
    """Return the mean of ``rows``, or the row nearest to it if the posterior has no mass there."""
    mean = rows.mean(axis=0)
    floor = np.quantile(levels, 0.1) - 3
    with walker.forgiving(True):
        for seed in walker.stream.seeds(8):
            if walker.visit(mean, seed, _normals(walker)).log_target > floor:
                return mean
    white = multiply_rows(walker.tuning.proposal.inverse_root, rows - mean)
    return rows[(white**2).sum(axis=1).argmin()]


def _normals(walker: Walker) -> Array | None:
    state = walker.state
    return state.normals if state.n_particles == walker.tuning.n_particles else None


def replicate(walker: Walker, anchor: Array, count: int) -> Array:
    """Return ``count`` log estimates at ``anchor``, all with the N of the centre."""
    tuning = walker.tuning
    rule, tuning.rule = tuning.rule, None
    try:
        return np.array(
            [s.log_estimate for s in walker.visit_all([anchor] * count, _normals(walker))]
        )
    finally:
        tuning.rule = rule


def sigma_of(walker: Walker, logs: Array) -> float:
    """Return σ̂ from replicates; for a correlated chain, the sd of the log ratio over √2."""
    # Estimates that share their parent normals vary by (1 + ρ) / 2 of the ratio's variance.
    return noise_level(logs) / math.sqrt(1 + (walker.tuning.correlation or 0.0))


def measure(walker: Walker, anchor: Array, count: int) -> float:
    """Return σ̂ at ``anchor``."""
    return sigma_of(walker, replicate(walker, anchor, count))


@dataclass
class Thermostat:
    """Says by what factor to raise an effort, such as N, whose power the variance falls with."""

    exponent: float = 1.0  # learnt: σ² ∝ effort ** -exponent
    log_variance: float = 0.0
    weight: float = 0.0

    def observe(self, sigma: float, count: int) -> None:
        """Pool a measurement with the earlier ones, unless it shows that they are outdated."""
        if not NOISELESS < sigma < math.inf:
            self.log_variance, self.weight = (-100.0 if sigma <= NOISELESS else 100.0), 0.0
            return
        surprise = 2 * math.log(sigma) - self.log_variance
        if self.weight and abs(surprise) > 4 * math.sqrt(2 / count + 2 / self.weight):
            self.weight = 0.0
        self.weight = 0.8 * self.weight + count
        self.log_variance += surprise * count / self.weight

    def factor(self, target: float) -> float:
        gap = self.log_variance - 2 * math.log(target)
        if abs(gap) < _CLOSE_ENOUGH:
            return 1.0
        return math.exp(np.clip(gap / self.exponent, -math.log(_MOST_FALL), math.log(_MOST_RISE)))

    def changed(self, factor: float, before: float, after: float, count: int) -> None:
        """Learn from σ̂ at one point ``before`` and ``after`` the effort changed by ``factor``.

        A ``count`` of zero means that ``after`` was not measured.
        """
        change = math.log(factor)
        if (
            count
            and abs(change) > 0.4
            and NOISELESS < min(before, after) <= max(before, after) < math.inf
        ):
            slope = float(np.clip(2 * math.log(before / after) / change, 0.3, 6))
            self.exponent = math.sqrt(self.exponent * slope)
        self.log_variance -= self.exponent * change
        self.weight *= math.exp(-2 * abs(change))
        if count:
            self.observe(after, count)
