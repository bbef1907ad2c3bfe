"""Binomial, Poisson and gamma draws for a whole row of particles at once.

A count with a small mean is drawn by inversion: all particles count up together. Any other is drawn
by transformed rejection (Hörmann 1993: BTRS for the binomial, PTRS for the Poisson),

    k = ⌊(2a / s + b) u + c⌋,   s = ½ - |u|,   accepted if  v α / (a / s² + b) ≤ f(k) / f(mode),

with u uniform on ±½ and v on (0, 1). Most pairs fall in a box where that is known to hold. Gammas
are by Marsaglia and Tsang (2000). Each loop runs without branches over the particles that are still
undecided, so it vectorises. The uniforms depend only on a key, the particle and the attempt.
`plain_draws` is the twin.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import carray, types
from numba.np.random.generator_core import next_uint64

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.parameter_rules import BINOMIAL_NEEDS, LARGEST_POISSON
from pymc_apm.numerics.vector_math import FAST, any_exp, circle, exp, log, uniform

INVERTED_BELOW = 16.0
#: The published Poisson hat and box are rounded, and miss by up to half a percent.
SLACK = 1.01
_MOST_STEPS, _CHUNK = 72, 256  # below that mean, a higher count has a chance of 1e-24
# Columns of one array. At fixed distances, the compiler can see that they do not overlap.
_N, _P, _K, _LEVEL, _SMALL_N, _SMALL_P, _REST, _MASS, _END = (k * (_CHUNK + 8) for k in range(9))

_LINKED: list[Any] = []  # which keeps their code alive
_loop = numba.njit(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, **FAST)
_inline = numba.njit(forceinline=True, **FAST)


@_inline
def _padded(count: int) -> int:
    """Round up to whole vectors, so that no scalar loop mops up."""
    return (count + 7) // 8 * 8


@_inline
def _log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@_inline
def _stirling(x: float) -> float:
    """Return log Γ(x) less Stirling's formula, for a whole x ≥ 1, to within 1e-9."""
    inverse = 1 / x
    r = inverse * inverse
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) * inverse
    few = 0.08106146679532726 if x == 1 else 0.04134069595540929 if x == 2 else 0.02767792568499834
    return series if x > 3 else few


@_inline
def binomial_hat(n: float, p: float) -> tuple[float, float, float, float, float]:
    """Return a, b, c, α, and the height of the box."""
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    share = 1 / b
    alpha, box = (2.83 + 5.1 * share) * sd, 0.92 - 4.2 * share
    return 0.0248 * b - 0.0873 + 0.01 * p, b, n * p + 0.5, alpha, box


@_inline
def poisson_hat(mean: float) -> tuple[float, float, float, float, float]:
    """Return the same, for a test against f(k) itself."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    alpha, box = SLACK * (1.1239 + 1.1328 / (b - 3.4)), (0.9277 - 3.6224 / (b - 2)) / SLACK**2
    return 0.02483 * b - 0.059, b, mean + 0.43, alpha, box


@_inline
def _proposal(key: Any, counter: int, hat: Any, most: float) -> tuple[float, float]:
    """Return k, and its level: zero inside the box, and infinite outside the support."""
    a, b, c, alpha, box = hat
    u, v = uniform(key, counter) - 0.5, uniform(key, counter + 1)
    s = 0.5 - abs(u)
    inverse = 1 / s
    k, level = np.floor((2 * a * inverse + b) * u + c), v * alpha / (a * inverse * inverse + b)
    level = 0.0 if (s >= 0.07) & (v <= box) else level
    return k, level if (k >= 0) & (k <= most) else np.inf


@_inline
def _binomial_excess(n: float, p: float, k: float, level: float) -> float:
    """Return log level - log[f(k) / f(mode)], in a form that keeps its digits for any n."""
    mode = np.floor((n + 1) * p)
    gap, left = k - mode, n - k + 1
    ratio = (n - mode + 0.5) * _log1p(gap / left) - (mode + 0.5) * _log1p(gap / (mode + 1))
    ratio += gap * log(p * left / ((1 - p) * (k + 1)))
    ratio += _stirling(mode + 1) + _stirling(n - mode + 1) - _stirling(k + 1) - _stirling(left)
    return log(level) - ratio


@_inline
def _poisson_excess(mean: float, k: float, level: float) -> float:
    gap = k + 1 - mean
    return (
        log(level * math.sqrt(math.tau * (k + 1))) - gap + k * _log1p(gap / mean) + _stirling(k + 1)
    )


@_loop
def _invert(m: Array, places: Array, count: int, key: Any, is_poisson: bool) -> None:
    """Count up until the probabilities have used up each uniform."""
    for j in range(_padded(count)):
        m[_REST + j], m[_K + j] = uniform(key, 2 * places[_P + j]), 0.0
    # Each probability is the one before times (top - k slope) / (k + 1).
    for j in range(_padded(count) if is_poisson else 0):
        m[_MASS + j], m[_SMALL_P + j] = exp(-m[_SMALL_N + j]), 0.0
    for j in range(0 if is_poisson else _padded(count)):
        n, p = m[_SMALL_N + j], m[_SMALL_P + j]
        odds = p / (1 - p)
        m[_MASS + j], m[_SMALL_N + j], m[_SMALL_P + j] = exp(n * _log1p(-p)), n * odds, odds
    for first in range(0, _MOST_STEPS, 4):
        shares, unfinished = (1 / (first + 1), 1 / (first + 2), 1 / (first + 3), 1 / (first + 4)), 0
        for j in range(_padded(count)):
            rest, mass, total, slope = m[_REST + j], m[_MASS + j], m[_K + j], m[_SMALL_P + j]
            top = m[_SMALL_N + j] - first * slope
            for step in range(4):
                rest -= mass
                total += 1.0 if rest > 0 else 0.0
                mass *= (top - step * slope) * shares[step]
            m[_REST + j], m[_MASS + j], m[_K + j] = rest, mass, total
            unfinished += (rest > 0) & (j < count)
        if not unfinished:
            return


@_loop
def _undecided(m: Array, places: Array, count: int) -> int:
    """Move the particles with a level above zero to the front; return how many they are."""
    left = np.uint64(0)
    for j in range(count):
        level = m[_LEVEL + j]
        m[np.uint64(_N) + left], m[np.uint64(_P) + left] = m[_N + j], m[_P + j]
        m[np.uint64(_K) + left], m[np.uint64(_LEVEL) + left] = m[_K + j], level
        places[left] = places[j]
        left += np.uint64(level > 0)
    return np.int64(left)  # type: ignore[return-value]


@_loop
def _reject(m: Array, places: Array, count: int, key: Any, is_poisson: bool, out: Array) -> None:
    shift = 0
    while count:
        for j in range(_padded(count) if is_poisson else 0):
            hat = poisson_hat(m[_N + j])
            m[_K + j], m[_LEVEL + j] = _proposal(key, shift + 2 * places[j], hat, 1e19)
        for j in range(0 if is_poisson else _padded(count)):
            hat = binomial_hat(m[_N + j], m[_P + j])
            m[_K + j], m[_LEVEL + j] = _proposal(key, shift + 2 * places[j], hat, m[_N + j])
        for j in range(count):
            out[np.uint64(places[j])] = m[_K + j]
        count, shift = _undecided(m, places, count), shift + 2 * out.size
        for j in range(_padded(count) if is_poisson else 0):
            excess = _poisson_excess(m[_N + j], m[_K + j], m[_LEVEL + j])
            m[_LEVEL + j] = 0.0 if (excess <= 0) & (m[_LEVEL + j] < np.inf) else 1.0
        for j in range(0 if is_poisson else _padded(count)):
            excess = _binomial_excess(m[_N + j], m[_P + j], m[_K + j], m[_LEVEL + j])
            m[_LEVEL + j] = 0.0 if (excess <= 0) & (m[_LEVEL + j] < np.inf) else 1.0
        count = _undecided(m, places, count)


@_loop
def _counts(
    key: Any, sizes: Array, chances: Array, is_poisson: bool, m: Array, places: Array
) -> None:
    """Replace each size by a draw. For the Poisson, it is the mean and the chance is one."""
    for start in range(0, sizes.size, _CHUNK):
        small = large = np.uint64(0)
        for i in range(np.uint64(start), np.uint64(min(start + _CHUNK, sizes.size))):
            n, p = sizes[i], 1.0 if is_poisson else min(chances[i], 1 - chances[i])
            m[np.uint64(_SMALL_N) + small], m[np.uint64(_SMALL_P) + small] = n, p
            m[np.uint64(_N) + large], m[np.uint64(_P) + large] = n, p
            places[np.uint64(_P) + small] = places[large] = i
            is_small = np.uint64(n * p < INVERTED_BELOW)
            small, large = small + is_small, large + np.uint64(1) - is_small
        for j in range(np.uint64(8)):  # any plain numbers will do for the padding
            m[np.uint64(_SMALL_N) + small + j] = m[np.uint64(_SMALL_P) + small + j] = 0.5
            m[np.uint64(_N) + large + j], m[np.uint64(_P) + large + j] = 100.0, 0.5
        _invert(m, places, np.int64(small), key, is_poisson)
        for j in range(np.int64(small)):
            sizes[np.uint64(places[_P + j])] = m[_K + j]
        _reject(m, places, np.int64(large), key, is_poisson, sizes)


def _linked(function: Any) -> Any:
    """Compile ``function(key, size, flag, array, array)`` once, to be called by its name.

    Called in the usual way, its code would be optimised again inside every function of a filter.
    """
    signature = types.void(
        types.uint64, types.int64, types.int64, *[types.CPointer(types.float64)] * 2
    )
    _LINKED.append(cached(numba.cfunc, signature, **FAST)(function))
    binding.add_symbol(name := f"pymc_apm{function.__name__}", _LINKED[-1].address)
    return types.ExternalFunction(name, signature)


@_linked
def _fill_counts(key: Any, size: int, is_poisson: int, sizes: Any, chances: Any) -> None:
    m, places = np.empty(_END), np.empty(2 * _P, np.int64)
    _counts(key, carray(sizes, size), carray(chances, size), is_poisson > 0, m, places)


@cached(**FAST)
def new_key(rng: Any) -> Any:
    """Return the key for one call's uniforms."""
    return next_uint64(rng.bit_generator)


@cached(**FAST)
def binomials(key: Any, trials: Array, chances: Array) -> Array:
    """Return a draw for each pair of two flat, contiguous arrays."""
    draws, invalid = np.empty(trials.size), 0
    for i in range(trials.size):
        n, p = np.float64(trials[i]), chances[i]
        invalid += not ((n >= 0) & (n < 2.0**63) & (n == np.floor(n)) & (p >= 0) & (p <= 1))
        draws[i] = n
    if invalid:
        raise ValueError(BINOMIAL_NEEDS)
    _fill_counts(key, draws.size, 0, draws.ctypes, chances.ctypes)
    out = np.empty(trials.size, np.int64)
    for i in range(out.size):
        whole = np.int64(trials[i])
        count = min(np.int64(draws[i]), whole)
        out[i] = count if chances[i] <= 0.5 else whole - count
    return out


@cached(**FAST)
def poissons(key: Any, means: Array) -> Array:
    """Return a draw for each of a flat array of means."""
    draws, invalid = means.copy(), 0
    for i in range(means.size):
        invalid += not ((means[i] >= 0) & (means[i] <= LARGEST_POISSON))
    if invalid:
        raise ValueError("rng.poisson needs 0 <= lam < 9.2e18")
    _fill_counts(key, draws.size, 1, draws.ctypes, draws.ctypes)
    return draws.astype(np.int64)


@_inline
def _gamma_attempt(key: Any, counter: int, shape: float) -> float:
    """Return a draw for a shape of at least one, or -1 if it is rejected."""
    normal = math.sqrt(-2 * log(uniform(key, counter))) * circle(uniform(key, counter + 1) - 0.5)[0]
    d = shape - 1 / 3
    x = normal / math.sqrt(9 * d)
    cube = x * (3 + x * (3 + x))  # (1 + x)³ - 1
    is_kept = log(uniform(key, counter + 2)) < 0.5 * normal * normal + d * (3 * _log1p(x) - cube)
    return d * (1 + x) ** 3 if is_kept & (x > -1) else -1.0


@_linked
def _fill_gammas(key: Any, size: int, has_small: int, shapes: Any, out: Any) -> None:
    """For a shape s below one, G(s) = G(s + 1) U^(1/s)."""
    for i in range(size):
        out[i] = _gamma_attempt(key, size + 3 * i, shapes[i] + (shapes[i] < 1))
    for i in range(size):
        shape, counter = shapes[i] + (shapes[i] < 1), size + 3 * i
        while out[i] < 0 and shape < np.inf:
            counter += 3 * size
            out[i] = _gamma_attempt(key, counter, shape)
    for i in range(size if has_small else 0):
        out[i] *= any_exp(log(uniform(key, i)) / abs(shapes[i])) if shapes[i] < 1 else 1.0


@cached(**FAST)
def gammas(key: Any, shapes: Array, scales: Array) -> Array:
    """Return a draw for each pair of two flat, contiguous arrays."""
    out, invalid, small = np.empty(shapes.size), 0, 0
    for i in range(out.size):
        invalid += (shapes[i] < 0) | (scales[i] < 0)
        small += shapes[i] < 1
    if invalid:
        raise ValueError("rng.gamma needs shape >= 0 and scale >= 0")
    _fill_gammas(key, out.size, small, shapes.ctypes, out.ctypes)
    for i in range(out.size):
        out[i] = (out[i] if shapes[i] < np.inf else shapes[i]) * scales[i]
    return out


@cached(**FAST)
def negative_binomials(rng: Any, sizes: Array, chances: Array) -> Array:
    """Return Poisson draws with gamma means."""
    odds = (1 - chances) / chances
    for i in range(sizes.size):
        n, p = sizes[i], chances[i]
        if not (n > 0 and 0 < p <= 1) or odds[i] * (n + 10 * math.sqrt(n)) > LARGEST_POISSON:
            raise ValueError("rng.negative_binomial needs n > 0, 0 < p <= 1 and a mean below 9e18")
    means = gammas(new_key(rng), np.minimum(sizes, 1e300), odds)
    return poissons(new_key(rng), means)


@cached(**FAST)
def multinomials(rng: Any, trials: Array, chances: Array) -> Array:
    """Draw each category in turn from what the earlier ones left; the last takes the rest."""
    count, width = chances.shape
    for i in range(count):
        total = 0.0
        for j in range(width):
            total += chances[i, j] if j < width - 1 else 0.0
            if not 0 <= chances[i, j] <= 1 or total > 1 + 1e-12:
                raise ValueError("rng.multinomial needs pvals in [0, 1] that sum to at most 1")
        if not (0 <= trials[i] < 2.0**63 and trials[i] == np.floor(trials[i])):
            raise ValueError("rng.multinomial needs a whole n >= 0")
    out, left = np.empty((count, width), np.int64), trials.astype(np.int64)
    mass, shares = np.ones(count), np.empty(count)
    for j in range(width - 1):
        for i in range(count):
            own = chances[i, j]
            shares[i] = own / mass[i] if own < mass[i] else 1.0 * (own > 0)
            mass[i] -= own
        drawn = binomials(new_key(rng), left, shares)
        for i in range(count):
            out[i, j], left[i] = drawn[i], left[i] - drawn[i]
    for i in range(count):
        out[i, width - 1] = left[i]
    return out
