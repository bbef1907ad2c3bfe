"""Binomial and Poisson counts for a row of particles, each the exact quantile of a random number.

With a small mean, it is F⁻¹(u) for a uniform u, found by sequential search from zero.
Any other count is F⁻¹(Φ(w)) for a standard normal w. With mean m, variance s² and q = 1 - p, the
Cornish-Fisher expansion (Giles 2016; Giles and Beentjes 2024; p = 0 for the Poisson)

    Q = m + s w + (2 + 2p + (q - p) w²) / 6 + ((14pq - 2) w - (1 + 2pq) w³) / (72 s)
          + (p - q)(2 + pq)(16 - 7w² - 3w⁴) / (1620 s²)

is within δ = (1 + w²)(1 + w⁴ / 8) / (50 s³) of a number whose whole part is that count. So the
count is ⌊Q⌋, unless Q lies within δ of a whole number; in those few cases probabilities are summed.
δ is found numerically: it is over twice any error against the incomplete beta and gamma functions,
which the tests check for means up to 3,000, where δ is 1e-7.
Nothing is rejected, so the loops have no branches and vectorise. `plain_draws` is the twin.

Giles (2016) is Algorithm 955, ACM Transactions on Mathematical Software 42(1). Giles and Beentjes
(2024) is in Lecture Notes in Computer Science 14749.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import INNER
from pymc_apm.numerics.vector_math import FAST, circle, exp, log, log1p, uniform
from pymc_apm.patches.machine_code import NO_ALLOCATION

SMALL_MEAN = 6.0
_MOST_STEPS = 48  # below that mean, only rounding, with a chance of 1e-16, goes higher
_NEGLIGIBLE = 1e-17
CHUNK = 256
# Columns of one array. At fixed distances, the compiler can see that they do not overlap.
MEAN, CHANCE, COUNT, _NORMAL, _REST, _MASS, _TOP, _ODDS, _END = (k * (CHUNK + 8) for k in range(9))
# Once the search is done, the expansion uses its columns under these names.
_RADIUS, _TURN, _FIRST, _SECOND, _INVERSE_SD = _REST, _MASS, _REST, _MASS, _REST

_loop = numba.njit(**NO_ALLOCATION, **INNER, **FAST)
_inline = numba.njit(forceinline=True, **FAST)


@intrinsic
def columns(typing_context: Any) -> Any:
    """Return room for the columns on the caller's stack. Allocating would cost 30 draws."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(context.get_value_type(numba.float64), _END)

    return numba.types.CPointer(numba.float64)(), generate


@_inline
def expansion(mean: float, p: float, inverse: float, w: float) -> tuple[float, float]:
    """Return Q and δ, given the ``inverse`` of s."""
    pq, skew, square = p * (1 - p), 1 - 2 * p, w * w
    sd = mean * (1 - p) * inverse
    second = (2 + 2 * p + skew * square) * (1 / 6)
    third = (14 * pq - 2 - (1 + 2 * pq) * square) * w * (1 / 72)
    fourth = skew * (2 + pq) * (square * (7 + 3 * square) - 16) * (1 / 1620)
    bound = (1 + square) * (1 + square * square * 0.125) * 0.02 * inverse * inverse * inverse
    return mean + (sd * w + second + inverse * (third + inverse * fourth)), bound


@_loop
def summed_quantile(mean: float, p: float, w: float) -> float:
    """Return F⁻¹(Φ(w)) by adding up probabilities from the end of the nearer tail."""
    # f(k + 1) / f(k) = (top - k odds) / (k + 1). Sum from the mode outwards to normalise them.
    top, odds, share = mean / (1 - p), p / (1 - p), 0.5 * math.erfc(abs(w) / math.sqrt(2))
    low = high = np.floor(mean + p)
    low_mass = high_mass = total = 1.0
    while low > 0 and low_mass > _NEGLIGIBLE * share:
        low_mass *= low / (top - (low - 1) * odds)
        low, total = low - 1, total + low_mass
    while top - high * odds > 0.5 * odds and high_mass > _NEGLIGIBLE * share:
        high_mass *= (top - high * odds) / (high + 1)
        high, total = high + 1, total + high_mass
    rest = share * total
    while w < 0 and rest > low_mass:
        rest -= low_mass
        low_mass, low = low_mass * ((top - low * odds) / (low + 1)), low + 1
    while w >= 0 and rest >= high_mass:
        rest -= high_mass
        high_mass, high = high_mass * (high / (top - (high - 1) * odds)), high - 1
    return low if w < 0 else high


@_loop
def _search(m: Array, size: int, key: np.uint64, start: int) -> None:
    """Give the particles with a small mean their counts, and the others zero."""
    for j in range(size):
        mean, p = m[MEAN + j] if m[MEAN + j] < SMALL_MEAN else 0.0, m[CHANCE + j]
        m[_MASS + j] = exp(mean * (log1p(-p) / p if p > 1e-17 else -1.0))
        m[_TOP + j], m[_ODDS + j] = mean * (1 / (1 - p)), p * (1 / (1 - p))
    for j in range(size):
        m[_REST + j], m[COUNT + j] = uniform(key, -1 - start - j), 0.0
    for first in range(0, _MOST_STEPS, 4):
        shares, unfinished = (1 / (first + 1), 1 / (first + 2), 1 / (first + 3), 1 / (first + 4)), 0
        for j in range(size):
            rest, mass, count, odds = m[_REST + j], m[_MASS + j], m[COUNT + j], m[_ODDS + j]
            top = m[_TOP + j] - first * odds
            for step in range(4):
                rest -= mass
                count += 1.0 if rest > 0 else 0.0
                mass *= (top - step * odds) * shares[step]
            m[_REST + j], m[_MASS + j], m[COUNT + j] = rest, mass, count
            unfinished += 1 if rest > 0 else 0
        if not unfinished:
            return


@_loop
def _expand(m: Array, size: int, key: np.uint64, start: int) -> None:
    """Give the particles with a large mean their counts. Neighbours share a Box-Muller pair."""
    # In short loops, the processor can work on several rounds at once.
    for j in range(size // 2):
        m[_RADIUS + j], m[_TURN + j] = uniform(key, start + 2 * j), uniform(key, start + 2 * j + 1)
    for j in range(size // 2):
        m[_RADIUS + j] = log(m[_RADIUS + j])
    for j in range(size // 2):
        m[_RADIUS + j] = math.sqrt(-2 * m[_RADIUS + j])
    for j in range(size // 2):
        cosine, sine = circle(m[_TURN + j] - 0.5)
        m[_FIRST + j], m[_SECOND + j] = m[_RADIUS + j] * cosine, m[_RADIUS + j] * sine
    for j in range(size // 2):
        m[_NORMAL + 2 * j], m[_NORMAL + 2 * j + 1] = m[_FIRST + j], m[_SECOND + j]
    for j in range(size):
        m[_INVERSE_SD + j] = 1 / math.sqrt(m[MEAN + j] * (1 - m[CHANCE + j]))
    doubtful = 0
    for j in range(size):
        value, bound = expansion(m[MEAN + j], m[CHANCE + j], m[_INVERSE_SD + j], m[_NORMAL + j])
        count = np.floor(value - bound)
        count = count if count == np.floor(value + bound) else -1.0
        m[COUNT + j] = count = m[COUNT + j] if m[MEAN + j] < SMALL_MEAN else count
        doubtful += 1 if count < 0 else 0
    for j in range(size if doubtful else 0):
        if m[COUNT + j] < 0:
            m[COUNT + j] = summed_quantile(m[MEAN + j], m[CHANCE + j], m[_NORMAL + j])


@_loop
def draw_counts(m: Array, size: int, key: np.uint64, start: int) -> None:
    """Fill the column COUNT from MEAN and CHANCE (at most ½), for particles from ``start`` on."""
    padded, small = (size + 7) // 8 * 8, 0  # whole vectors, so that no scalar loop mops up
    for j in range(size, padded):
        m[MEAN + j], m[CHANCE + j] = m[MEAN], m[CHANCE]
    for j in range(padded):
        small += 1 if m[MEAN + j] < SMALL_MEAN else 0
    if small:
        _search(m, padded, key, start)
    if small < padded:
        _expand(m, padded, key, start)
