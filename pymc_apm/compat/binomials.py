"""Many binomial draws at once, the same that NumPy's methods give one by one.

Those are inversion up to a mean of 30, and above it Kachitvichyanukul and Schmeiser's rejection
sampler. Only the order of the work differs: all that takes no random number is done on whole
arrays, where it vectorises.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.np.random import distributions
from numba.np.random.generator_core import next_double

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.parameter_rules import BINOMIAL_NEEDS
from pymc_apm.numerics.vector_math import any_log, exp, log

_kernel = cached(error_model="numpy", _nrt=False)
_inline = numba.njit(error_model="numpy", inline="always")

_INVERTED_UP_TO = 30.0
# The rows of the table. The hat is a triangle, two parallelograms and two exponential tails.
TRIALS, CHANCE, DRAW, REST, MASS, ODDS, MODE, WIDTH, HEIGHT, LEFT, RIGHT, AREA = range(12)

# One rare test uses Stirling's series, with slips that differ between versions. Stored results
# depend on them. Each entry is the leading constant, the sign of two terms, and the last divisor.
NUMPY_SERIES = (
    (13860.0, -1.0, 166320.0)
    if np.lib.NumpyVersion(np.__version__) >= "2.5.0.dev0"
    else (13680.0, 1.0, 166320.0)
)
NUMBA_SERIES = (
    (13680.0, 1.0, 66320.0)
    if 66320.0 in distributions.random_binomial_btpe.__code__.co_consts
    else NUMPY_SERIES
)


@_kernel
def _prepare_hats(table: Array) -> None:
    trials, chance, mode, width = table[TRIALS], table[CHANCE], table[MODE], table[WIDTH]
    height, left, right, area = table[HEIGHT], table[LEFT], table[RIGHT], table[AREA]
    for i in range(trials.size):
        n, p = trials[i], chance[i]
        mode[i] = np.floor(n * p + p)
        width[i] = np.floor(2.195 * math.sqrt(n * p * (1 - p)) - 4.6 * (1 - p)) + 0.5
    for i in range(trials.size):
        p, low = chance[i], mode[i] + 0.5 - width[i]
        peak = trials[i] * p + p
        slope = (peak - low) / (peak - low * p)
        left[i] = slope * (1 + 0.5 * slope)
    for i in range(trials.size):
        p, high = chance[i], mode[i] + 0.5 + width[i]
        slope = (high - (trials[i] * p + p)) / (high * (1 - p))
        right[i] = slope * (1 + 0.5 * slope)
    for i in range(trials.size):
        height[i] = 0.134 + 20.5 / (15.3 + mode[i])
    for i in range(trials.size):
        c = height[i]
        area[i] = width[i] * (1 + 2 * c) + c / left[i] + c / right[i]


@_inline
def _stirling(x: float, leading: float) -> float:
    square = x * x
    return (leading - (462 - (132 - (99 - 140 / square) / square) / square) / square) / x


@_kernel
def _is_under(level: float, y: float, mode: float, n: float, p: float, series: Any) -> bool:
    """Whether ``level`` is at most the probability of ``y`` over that of the mode."""
    distance, variance = abs(y - mode), n * p * (1 - p)
    if distance < 0.5 * variance - 1:  # a normal curve nearly always decides
        share, log_level = distance / variance, any_log(level)
        slack = share * ((distance * (distance / 3 + 0.625) + 1 / 6) / variance + 0.5)
        gap = log_level + 0.5 * distance * share
        if abs(gap) > slack:
            return gap < 0
        if distance > 20:
            first, second, third, fourth = mode + 1, n + 1 - mode, y + 1, n - y + 1
            leading, sign, divisor = series
            return not log_level > (
                (mode + 0.5) * math.log(first / third)
                + (n - mode + 0.5) * math.log(second / fourth)
                + (y - mode) * math.log(fourth * p / (third * (1 - p)))
                + (_stirling(first, leading) + _stirling(second, leading)) / 166320
                + sign * (_stirling(third, leading) / 166320 + _stirling(fourth, leading) / divisor)
            )
    odds, ratio, low = p / (1 - p), 1.0, min(y, mode)
    for k in range(1, int(distance) + 1):
        ratio *= odds * (n + 1) / (low + k) - odds
    return not level > (ratio if y > mode else 1 / ratio)


@_inline
def _by_rejection(bits: Any, table: Array, i: int, series: Any) -> float:
    mode, width, height = table[MODE, i], table[WIDTH, i], table[HEIGHT, i]
    middle, body = mode + 0.5, width * (1 + 2 * height)
    while True:
        place, level = next_double(bits) * table[AREA, i], next_double(bits)
        if place <= width:
            return np.floor(middle - width * level + place)
        if place <= body:
            x = middle - width + (place - width) / height
            y, level = np.floor(x), level * height + 1 - abs(middle - x) / width
        elif place <= body + height / table[LEFT, i]:
            y = np.floor(middle - width + any_log(level) / table[LEFT, i])
            level *= (place - body) * table[LEFT, i]
        else:
            y = np.floor(middle + width - any_log(level) / table[RIGHT, i])
            level *= (place - body - height / table[LEFT, i]) * table[RIGHT, i]
        n = table[TRIALS, i]
        if level <= 1 and 0 <= y <= n and _is_under(level, y, mode, n, table[CHANCE, i], series):
            return y


@_kernel
def _invert(table: Array) -> None:
    """Count up from zero until the probabilities have used up each `REST`."""
    trials, chance, draw = table[TRIALS], table[CHANCE], table[DRAW]
    rest, mass, odds = table[REST], table[MASS], table[ODDS]
    for i in range(trials.size):
        mass[i] = trials[i] * log(1 - chance[i])
    for i in range(trials.size):
        mass[i] = exp(mass[i])
    for i in range(trials.size):
        odds[i] = chance[i] / (1 - chance[i])
    for first in range(0, 100, 4):  # the probability beyond that is below rounding
        steps = 1 / (first + 1), 1 / (first + 2), 1 / (first + 3), 1 / (first + 4)
        unfinished = 0
        for i in range(trials.size):
            left, here, count, n, ratio = rest[i], mass[i], draw[i], trials[i] - first, odds[i]
            for k in range(4):
                goes_on = (left > here) & (n > k)
                count, left = count + (1.0 if goes_on else 0.0), left - here
                here = here * ((n - k) * ratio * steps[k]) if goes_on else 0.0
            rest[i], mass[i], draw[i] = left, here, count
            unfinished += here > 0
        if not unfinished:
            break


@_kernel
def _fill(bits: Any, table: Array, series: Any) -> None:
    trials, chance, draw, rest = table[TRIALS], table[CHANCE], table[DRAW], table[REST]
    large = 0
    for i in range(trials.size):
        large += trials[i] * chance[i] > _INVERTED_UP_TO
    if large:
        _prepare_hats(table)
    for i in range(trials.size):
        if trials[i] * chance[i] > _INVERTED_UP_TO:
            draw[i], rest[i] = _by_rejection(bits, table, i, series), 0.0
        else:
            draw[i], rest[i] = 0.0, next_double(bits) if rest[i] else 0.0
    if large < trials.size:
        _invert(table)


@cached(error_model="numpy")
def binomials(rng: Any, trials: Array, chances: Array, series: Any) -> Array:
    """Return a draw for each pair of two flat arrays."""
    table, out, invalid = np.empty((12, trials.size)), np.empty(trials.size, np.int64), 0
    sizes, smaller, needs_draw = table[TRIALS], table[CHANCE], table[REST]
    for i in range(out.size):
        n, p = np.float64(trials[i]), chances[i]
        invalid += not ((n >= 0) & (n < 2.0**63) & (n == np.floor(n)) & (p >= 0) & (p <= 1))
        sizes[i], smaller[i], needs_draw[i] = n, min(p, 1 - p), (n > 0) & (p > 0)
    if invalid:
        raise ValueError(BINOMIAL_NEEDS)
    _fill(rng.bit_generator, table, series)
    for i in range(out.size):
        count = np.int64(table[DRAW, i])
        out[i] = count if chances[i] <= 0.5 else np.int64(trials[i]) - count
    return out
