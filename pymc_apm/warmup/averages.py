"""N for an estimate that is one mean of bounded weights, as in ABC.

Its log has a long left tail, which only causes rejections. What makes a chain stick is the right
tail, and that is short. With v the relative variance of one weight, the estimate has the relative
mean square 1 + v / N, and an independent draw costs about (c + N) (1 + v / N). So particles beyond
N ≈ v are wasted (Bornn, Pillai, Smith and Woodard 2017; Sherlock, Thiery and Lee 2017).

In the tails v is large, but only because most weights are low. Their bound is the same everywhere,
so N need not rise there.

Such a mean is known by pooling: the mean of many small estimates is as good as one large one. For
a product over units, or a filter, it is nearly always far too low. The tails are tested too,
since a filter whose states hardly move at the centre is such a mean there, and only there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.weights import log_mean
from pymc_apm.warmup.noise import replicate
from pymc_apm.warmup.run import Run

_SPAN, _POOLED = 64, 3  # the small N over the present one; a pool's particles over it
_FEWEST_POOLS, _FEWEST_CALLS = 5, 200
_SAME = 2.5  # the most by which v may seem larger at the small N
_QUIET = 1.5  # the most relative variance at which the test is made
#: By how much the log of a pool may lie below the mean estimate: any one, and their median.
_LOW_POOL, _LOW_MEDIAN = 4.0, 0.7
_LEAST_VARIANCE = 0.1  # a proposal that is perfect at the centre says nothing of the tails
#: Signs of a bound. A tenth of the small estimates lie so many σ below the median of log-normal
#: noise; or the highest tenth spans this share of the next four, where such noise would span all.
_LEFT_TAIL, _CEILING = 3.5, 0.5
#: In the tails: the calls in a pool, and the pools of a first look and of a second one.
#: A gap in the logs is suspect, and proves a product if so many pairs agree.
_POOL, _LOOKS = 24, (2, 6)
_GAP, _PAIRS = 1.0, 0.85
_FADING = 0.7  # of the earlier measurements of v, as the centre moves
_OUTDATED = 4.0  # a fall in v which shows that they were made in a tail


def _relative_variance(logs: Array) -> float:
    """Return the estimates' variance over their squared mean; their number if all are zero."""
    if logs.max() == -math.inf:
        return float(logs.size)
    weights = np.exp(logs - logs.max())
    return float(weights.var(ddof=1) / weights.mean() ** 2)


@dataclass
class Average:
    """What is known of v at the centre, and the number of estimates behind that."""

    variance: float
    weight: float

    def observe(self, logs: Array, n: int) -> None:
        """Pool repeated estimates of ``n`` particles with the earlier ones."""
        variance = n * _relative_variance(logs)
        if variance < self.variance / _OUTDATED:
            self.weight = 0.0
        self.weight = _FADING * self.weight + logs.size
        self.variance += (variance - self.variance) * logs.size / self.weight

    @property
    def best_n(self) -> float:
        """With fewer, warm-up would see too few acceptances to learn from."""
        return 1 + self.variance

    def sigma(self, n: int) -> float:
        """Return the σ of log-normal noise that has the same mean square."""
        return math.sqrt(math.log1p(self.variance / n))


def is_testable(logs: Array) -> bool:
    """Whether these estimates are quiet enough to compare others with."""
    return _relative_variance(logs) < _QUIET


def as_average(run: Run, tuning: Tuning, centre: Array, logs: Array) -> Average | None:
    """Test an estimator that has just given these ``logs``; None unless it is such a mean."""
    sampler, settings, is_average = (
        run.sampler,
        run.settings,
        run.sampler.likelihood.engine.is_average,
    )
    is_free = settings.learns_particles and settings.target_sigma is None and run.is_comparable
    if is_average is False or not (is_free and run.options.recognises_averages):
        return None
    if is_average:
        return Average(0.0, 0.0)

    def estimates(n: int, count: int) -> Array:
        return replicate(sampler, replace(tuning, n_particles=n), centre, count)

    with sampler.likelihood.forgiving():
        return _tested(estimates, tuning.n_particles, logs)


def _tested(estimates: Callable[[int, int], Array], n: int, logs: Array) -> Average | None:
    """Do that test, given the function from N and a count to log estimates."""
    small, level, pools = max(n // _SPAN, 1), log_mean(logs), list[Array]()
    variance = n * _relative_variance(logs)
    size = math.ceil(_POOLED * max(n, variance) / small)
    while len(pools) < max(_FEWEST_POOLS, _FEWEST_CALLS / size):
        pools.append(estimates(small, size))
        if sum(log_mean(pool) < level - _LOW_POOL for pool in pools) > len(pools) // 3:
            return None
    singles = np.concatenate(pools)
    found = Average(small * _relative_variance(singles), len(pools) * _POOLED)
    pools_agree = np.median(list(map(log_mean, pools))) > level - _LOW_MEDIAN
    has_variance = _LEAST_VARIANCE < found.variance < _SAME * variance
    return found if pools_agree and has_variance and _looks_bounded(singles) else None


def _looks_bounded(logs: Array) -> bool:
    low, median, high, top = np.quantile(logs, [0.1, 0.5, 0.9, 1.0], method="lower")
    variance = math.log1p(_relative_variance(logs))
    if low < log_mean(logs) - variance / 2 - _LEFT_TAIL * math.sqrt(variance):
        return True
    return bool(top - high < _CEILING * (high - median))


def holds_at(run: Run, tuning: Tuning, points: Array) -> bool:
    """Whether pools are as high as single large estimates, at each of these points."""
    if run.sampler.likelihood.engine.is_average:
        return True
    small = max(tuning.n_particles // 8, 1)
    large = min(_POOL * small, run.settings.max_particles)

    def are_pools_lower(point: Array, count: int) -> bool:
        wholes = replicate(run.sampler, replace(tuning, n_particles=large), point, count)
        parts = replicate(run.sampler, replace(tuning, n_particles=small), point, count * _POOL)
        pools = np.array([log_mean(pool) for pool in parts.reshape(count, _POOL)])
        is_lower = pools[:, None] < wholes
        return bool(is_lower.mean() > _PAIRS) and log_mean(pools) < log_mean(wholes) - _GAP

    with run.sampler.likelihood.forgiving():
        return not any(all(are_pools_lower(at, count) for count in _LOOKS) for at in points)
