"""The draws of `row_draws` in plain NumPy and SciPy. The tests compare the two."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from pymc_apm.numerics.row_draws import INVERTED_BELOW, binomial_hat, poisson_hat

#: The uniform number k of attempt j, as ``uniforms(j, k)``.
Uniforms = Callable[[int, int], float]


def _count(law: Any, hat: Callable[[], Any], peak: float, uniforms: Uniforms) -> int:
    if law.mean() < INVERTED_BELOW:
        return int(law.ppf(uniforms(0, 0)))
    a, b, c, alpha, _ = hat()
    for attempt in itertools.count():
        u, v = uniforms(attempt, 0) - 0.5, uniforms(attempt, 1)
        s = 0.5 - abs(u)
        k = np.floor((2 * a / s + b) * u + c)
        if v * alpha / (a / s**2 + b) <= law.pmf(k) / peak:
            break
    return int(k)


def binomial(n: int, p: float, uniforms: Uniforms) -> int:
    """Draw the rarer of successes and failures."""
    if p > 0.5:
        return n - binomial(n, 1 - p, uniforms)
    law = stats.binom(n, p)
    return _count(law, lambda: binomial_hat(n, p), law.pmf(np.floor((n + 1) * p)), uniforms)


def poisson(mean: float, uniforms: Uniforms) -> int:
    """Draw a Poisson count."""
    return _count(stats.poisson(mean), lambda: poisson_hat(mean), 1.0, uniforms)


def gamma(shape: float, uniforms: Uniforms, last: float) -> float:
    """Draw with a scale of one. ``last`` is one more uniform number."""
    d = shape + (shape < 1) - 1 / 3
    for attempt in itertools.count():
        radius, turn, level = (uniforms(attempt, k) for k in range(3))
        normal = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * (turn - 0.5))
        v = (1 + normal / np.sqrt(9 * d)) ** 3
        if v > 0 and np.log(level) < normal**2 / 2 + d * (1 - v + np.log(v)):
            break
    return d * v * (last ** (1 / shape) if shape < 1 else 1)
