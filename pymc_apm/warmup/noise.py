"""Measuring the noise σ, the standard deviation of the log estimate, and how it falls with N."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.mixture import multiply_rows
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.run import Run

NOISELESS = 1e-9
_MOST_RISE, _MOST_FALL = 4.0, 8.0  # of the effort in one change, as a wrong rise costs more
_CLOSE_ENOUGH = 0.12  # in log variance: 6% of σ
_TELLING_CHANGE = 0.4  # in the log of the effort, which shows the exponent above the chance
#: The fit's share of the moves, over which the target goes from the walk's best noise to the fit's.
_FIT_SHARES = (0.3, 0.7)
_OUTDATED = 4.0  # standard errors between a measurement and the earlier ones
_FADING = 0.8  # of their weight, at each new one
_EXPONENTS = (0.3, 6.0)


def target_sigma(settings: Settings, dimension: int, fit_share: float | None = None) -> float:
    """Return the noise to aim for, between the optima of the two kinds of proposal."""
    if settings.target_sigma is not None:
        return settings.target_sigma
    if settings.correlation is not None:
        return optimal.CORRELATED_SIGMA
    if fit_share is None:
        fit_share = 1.0 if settings.walk is None else 0.0
    ends = (optimal.walk_sigma(dimension), optimal.DEFAULT_SIGMA)
    return float(np.interp(fit_share, _FIT_SHARES, ends))


def choose_centre(run: Run, tuning: Tuning, rows: Array, log_targets: Array) -> Array:
    """Return θ̂, the mean of ``rows``; or the nearest row, if the mean has no mass."""
    sampler, mean, floor = run.sampler, rows.mean(axis=0), np.quantile(log_targets, 0.1) - 3
    if not run.options.avoids_empty_centre:
        return mean
    with sampler.likelihood.forgiving():
        for seed in sampler.stream.seeds(8):
            if sampler.estimate(mean, seed, tuning, sampler.state.normals).log_target > floor:
                return mean
    z = multiply_rows(tuning.proposal.inverse_root, rows - mean)
    return rows[(z**2).sum(axis=1).argmin()]


def replicate(sampler: Sampler, tuning: Tuning, centre: Array, count: int) -> Array:
    """Return ``count`` log estimates at one point, with N there whatever N(θ) says."""
    tuning, normals = replace(tuning, rule=None), sampler.state.normals
    if normals is not None and sampler.state.n_particles != tuning.n_particles:
        normals = sampler.estimates([centre], tuning)[0].normals
    return np.array([s.log_estimate for s in sampler.estimates([centre] * count, tuning, normals)])


def sigma_of(tuning: Tuning, logs: Array) -> float:
    """Return σ̂ from replicates; for a correlated chain, the sd of the log ratio over √2."""
    # Estimates that share their parent normals vary by (1 + ρ) / 2 of the ratio's variance.
    return noise_level(logs) / math.sqrt(1 + (tuning.correlation or 0.0))


def measured(sampler: Sampler, tuning: Tuning, centre: Array, count: int) -> Tuning:
    """Return a tuning with its σ̂ at ``centre``."""
    return replace(tuning, sigma_hat=sigma_of(tuning, replicate(sampler, tuning, centre, count)))


@dataclass
class NoiseModel:
    """σ² ∝ effort ** -exponent, where the effort is N, or N / (1 - ρ) for a correlated chain."""

    exponent: float = 1.0
    log_variance: float = 0.0  # at the present effort
    weight: float = 0.0  # the estimates behind that

    def observe(self, sigma: float, count: int) -> None:
        """Pool a measurement with the earlier ones, unless it shows that they are outdated."""
        if not NOISELESS < sigma < math.inf:
            self.log_variance, self.weight = (-100.0 if sigma <= NOISELESS else 100.0), 0.0
            return
        surprise = 2 * math.log(sigma) - self.log_variance
        if self.weight and abs(surprise) > _OUTDATED * math.sqrt(2 / count + 2 / self.weight):
            self.weight = 0.0
        self.weight = _FADING * self.weight + count
        self.log_variance += surprise * count / self.weight

    def factor(self, target: float) -> float:
        """Return by how much to raise the effort for a noise of ``target``."""
        gap = self.log_variance - 2 * math.log(target)
        if abs(gap) < _CLOSE_ENOUGH:
            return 1.0
        return math.exp(np.clip(gap / self.exponent, -math.log(_MOST_FALL), math.log(_MOST_RISE)))

    def changed(self, run: Run, factor: float, before: float, after: float, count: int) -> None:
        """Learn from σ̂ at one point ``before`` and ``after`` the effort changed by ``factor``.

        A ``count`` of zero means that ``after`` was not measured.
        """
        change = math.log(factor)
        is_finite = NOISELESS < min(before, after) <= max(before, after) < math.inf
        if count and abs(change) > _TELLING_CHANGE and is_finite and run.options.learns_exponent:
            slope = np.clip(2 * math.log(before / after) / change, *_EXPONENTS)
            self.exponent = math.sqrt(self.exponent * slope)  # halfway there
        self.log_variance -= self.exponent * change
        self.weight *= math.exp(-2 * abs(change))
        if count:
            self.observe(after, count)
