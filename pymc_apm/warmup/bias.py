"""Checking that the mean estimate is the same at every N, as N(θ) relies on.

It catches the two common mistakes: a mean of logs, and a sum in place of a mean. The second is
harmless at one N, so such an estimator is held to one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.weights import log_mean
from pymc_apm.warmup.noise import replicate
from pymc_apm.warmup.probes import Probes

_CAP = 10.0  # on a weight: that only lowers its mean, and makes the standard error reliable
_SPAN = 16
_BATCHES = (20, 80, 300)
_LEAST_RISE = math.log(2.2)  # a sum for a mean gives a factor of 4


def mean_changes(
    sampler: Sampler, tuning: Tuning, centre: Array, probes: Probes | None, most: int
) -> str | None:
    """Say how the mean changes with N, or "" if it does not; None if the noise is too large."""

    def estimates(point: Array, n: int, count: int) -> Array:
        with sampler.likelihood.forgiving():
            return replicate(sampler, replace(tuning, n_particles=n), point, count)

    n = tuning.n_particles
    # A run may aim for more noise than a mean can be told from.
    places = [(centre, size) for size in (n, 4 * n, 16 * n) if size == n or 2 * size <= most]
    variances = np.nan_to_num(probes.sigmas**2 * probes.particles, posinf=0) if probes else [0]
    if probes and n < min(_SPAN, max(variances)):  # those are the variances at N = 1
        # A mean of logs shows only where one particle is noisy.
        best = np.abs(np.sqrt(variances) - math.sqrt(_SPAN)).argmin()
        n = min(math.ceil(variances[best]) or 1, 4 * _SPAN, max(most // 4, 1))
        places.insert(0, (probes.points[best], n))
    for point, n in places:
        if noise_level(logs := estimates(point, n, 24)) < 1.6:
            return _compare(partial(estimates, point), logs, n, most)
    return None


def _compare(estimates: Callable[[int, int], Array], logs: Array, n: int, most: int) -> str:
    large, small = min(max(4 * n, _SPAN), most), max(n // _SPAN, 1)
    quiet = estimates(large, 8) if large >= 1.5 * n else logs
    if log_mean(quiet) - log_mean(logs) > 0.8 * _LEAST_RISE:
        quiet, logs = np.r_[quiet, estimates(large, 24)], np.r_[logs, estimates(n, 200)]
        if (rise := log_mean(quiet) - log_mean(logs)) > _LEAST_RISE:
            return f"rises by {rise:.1f} from N={n} to N={large}"
    noisy = np.empty(0)
    for count in _BATCHES if quiet.max() > -np.inf else ():
        noisy = np.r_[noisy, estimates(small, count)]
        if count > _BATCHES[0]:
            quiet = np.r_[quiet, estimates(large, count // 5)]
        level = log_mean(quiet)
        weights = np.exp(np.minimum(noisy - level, math.log(_CAP)))
        if weights.mean() < 1:
            break
        error = weights.var() / weights.size + np.exp(quiet - level).var() / quiet.size
        if count > _BATCHES[0] and weights.mean() > 1.05 + 4.5 * math.sqrt(error):
            return f"falls by {log_mean(noisy) - level:.1f} from N={small} to N={large}"
    return ""
