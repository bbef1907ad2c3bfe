"""The draws of `row_draws` in plain NumPy and SciPy. The tests compare the two."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from pymc_apm.numerics.count_quantiles import SMALL_MEAN

#: The uniform number k of attempt j, as ``uniforms(j, k)``.
Uniforms = Callable[[int, int], float]


def _count(law: Any, particle: int, uniform: Callable[[int], float]) -> int:
    if law.mean() < SMALL_MEAN:
        return int(law.ppf(uniform(-1 - particle)))
    first = particle - particle % 2
    radius, angle = np.sqrt(-2 * np.log(uniform(first))), 2 * np.pi * (uniform(first + 1) - 0.5)
    return int(law.ppf(stats.norm.cdf(radius * (np.sin if particle % 2 else np.cos)(angle))))


def binomial(n: int, p: float, particle: int, uniform: Callable[[int], float]) -> int:
    """Draw the rarer of successes and failures. ``uniform`` gives the number for a counter."""
    rarer = _count(stats.binom(n, min(p, 1 - p)), particle, uniform)
    return n - rarer if p > 0.5 else rarer


def poisson(mean: float, particle: int, uniform: Callable[[int], float]) -> int:
    """Draw a Poisson count."""
    return _count(stats.poisson(mean), particle, uniform)


def gamma(shape: float, uniforms: Uniforms, last: float) -> float:
    """Draw with a scale of one. ``last`` is one more uniform number."""
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    for attempt in itertools.count():
        radius, turn, level = (uniforms(attempt, k) for k in range(3))
        normal = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * (turn - 0.5))
        v = (1 + normal / np.sqrt(9 * d)) ** 3
        if v > 0 and np.log(level) < normal**2 / 2 + d * (1 - v + np.log(v)):
            break
    return d * v * (last ** (1 / shape) if shape < 1 else 1)
