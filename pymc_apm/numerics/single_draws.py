"""One draw from each distribution that a compiled filter's ``rng`` broadcasts.

Numba's samplers check no parameters, and some never return for invalid ones.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy.random import Generator

from pymc_apm.numerics.parameter_rules import BINOMIAL_NEEDS, LARGEST_POISSON, POISSON_NEEDS


@numba.njit
def binomial(rng: Generator, n: Any, p: float) -> int | np.int64:
    """Draw from the binomial distribution."""
    if not (0 <= n < 2.0**63 and n == np.int64(n) and 0 <= p <= 1):
        raise ValueError(BINOMIAL_NEEDS)
    n, p = np.int64(n), np.float64(p)
    return _small_binomial(rng, n, p) if 0 < p <= 0.5 and 0 < n * p <= 30 else rng.binomial(n, p)


@numba.njit(error_model="numpy")
def _small_binomial(rng: Generator, n: int, p: float) -> int | np.int64:
    """Inversion, with NumPy's draws. No division waits for the one before, which helps."""
    # NumPy's log(1 - p) rounds by 1e-16, which only a huge n makes felt.
    odds, first = p / (1 - p), math.exp(n * (math.log1p(-p) if n > 1e11 else math.log(1 - p)))
    most = min(n, n * p + 10 * math.sqrt(n * p * (1 - p) + 1))
    while True:
        count, mass, rest = 0, first, rng.random()
        while rest > mass and count <= most:
            count, rest = count + 1, rest - mass
            mass *= (n - count + 1) * odds / count
        if count <= most:
            return count


@numba.njit
def poisson(rng: Generator, lam: float) -> int | np.int64:
    """Draw from the Poisson distribution."""
    if not 0 <= lam <= LARGEST_POISSON:
        raise ValueError(POISSON_NEEDS)
    return rng.poisson(np.float64(lam)) if lam < 10 else _large_poisson(rng, np.float64(lam))


@numba.njit(error_model="numpy")
def _large_poisson(rng: Generator, lam: float) -> int | np.int64:
    """Hörmann's transformed rejection. Numba's rounds towards zero, which doubles P(0)."""
    width = 0.931 + 2.53 * math.sqrt(lam)
    tails = 0.02483 * width - 0.059
    while True:
        place, height = rng.random() - 0.5, rng.random()
        margin = 0.5 - abs(place)
        count = np.floor((2 * tails / margin + width) * place + lam + 0.43)
        if margin >= 0.07 and height <= 0.9277 - 3.6224 / (width - 2):
            return np.int64(count)
        if count >= 0 and (margin >= 0.013 or height <= margin):
            hat = (1.1239 + 1.1328 / (width - 3.4)) / (tails / margin**2 + width)
            if math.log(height * hat) <= count * math.log(lam) - lam - math.lgamma(count + 1):
                return np.int64(count)


@numba.njit
def negative_binomial(rng: Generator, n: float, p: float) -> int | np.int64:
    """Draw from the negative binomial distribution."""
    if not (n > 0 and 0 < p <= 1) or (1 - p) / p * (n + 10 * math.sqrt(n)) > LARGEST_POISSON:
        raise ValueError("rng.negative_binomial needs n > 0, 0 < p <= 1 and a mean below 9e18")
    if n == np.inf:  # with p = 1
        return np.int64(0)
    return poisson(rng, rng.gamma(np.float64(n), (1 - p) / p))


@numba.njit
def gamma(rng: Generator, shape: float, scale: float) -> float:
    """Draw from the gamma distribution."""
    if shape < 0 or scale < 0:
        raise ValueError("rng.gamma needs shape >= 0 and scale >= 0")
    return np.nan if shape != shape else rng.gamma(np.float64(shape), np.float64(scale))


@numba.njit
def noncentral_chisquare(rng: Generator, df: float, nonc: float) -> float:
    """Draw from that distribution. For df <= 1, Numba's inherits the fault of its Poisson draw."""
    if df <= 0 or nonc < 0:
        raise ValueError("a noncentral draw needs df > 0 and nonc >= 0")
    if df != df or nonc != nonc:
        return np.nan
    if df <= 1 and 0 < nonc / 2 <= LARGEST_POISSON:
        return rng.chisquare(df + 2.0 * poisson(rng, nonc / 2))
    return rng.noncentral_chisquare(np.float64(df), np.float64(nonc))


@numba.njit(error_model="numpy")
def noncentral_f(rng: Generator, dfnum: float, dfden: float, nonc: float) -> float:
    """Draw from the noncentral F distribution."""
    if dfden <= 0:
        raise ValueError("rng.noncentral_f needs dfden > 0")
    numerator = noncentral_chisquare(rng, dfnum, nonc) * dfden
    return np.nan if dfden != dfden else numerator / (rng.chisquare(np.float64(dfden)) * dfnum)


#: The methods of ``rng`` that these two replace.
NONCENTRAL = {"noncentral_chisquare": noncentral_chisquare, "noncentral_f": noncentral_f}
