"""The basic draws of a filter that is derived from a model, for a row of particles at once.

Counts are by `count_quantiles`, normals by Box and Muller (1958), and gammas by Marsaglia and Tsang
(2000). The random numbers depend only on a key, the particle and the attempt. A draw whose
parameters are invalid is NaN. `plain_draws` is the twin.
"""

import math

import numba
import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.numerics.count_quantiles import CHANCE, CHUNK, COUNT, MEAN, columns, draw_counts
from pymc_apm.numerics.kernels import kernel, subroutine
from pymc_apm.numerics.vector_math import FAST, any_exp, circle, log, log1p, uniform

#: With the counted operations for a particle. The parameters are: none; mean and sd; shape; chance;
#: trials and chance; mean.
LAWS = {"uniform": 1.5, "normal": 4, "gamma": 16, "bernoulli": 2, "binomial": 10, "poisson": 9}
UNIFORM, NORMAL, GAMMA, BERNOULLI, BINOMIAL, POISSON = range(len(LAWS))
#: A positive draw is never rounded to less, or PyMC could not take its log.
SMALLEST = 1e-280
_LARGEST_COUNT = 2.0**53  # up to which a float holds every whole number


@numba.njit(forceinline=True, **FAST)
def _gamma_attempt(key: np.uint64, counter: int, shape: float) -> float:
    """Return a draw, or -1 if it is rejected. A shape below one is first raised by one."""
    normal = math.sqrt(-2 * log(uniform(key, counter))) * circle(uniform(key, counter + 1) - 0.5)[0]
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    x = normal / math.sqrt(9 * d)
    cube = x * (3 + x * (3 + x))  # (1 + x)³ - 1
    is_kept = log(uniform(key, counter + 2)) < 0.5 * normal * normal + d * (3 * log1p(x) - cube)
    return d * (1 + x) ** 3 if is_kept & (x > -1) else -1.0


@subroutine
def _normals(key: np.uint64, means: Array, sds: Array, out: Array) -> None:
    """Particle i and the one half a row further on share a pair."""
    half = out.size // 2
    first, second = out[:half], out[half : 2 * half]
    for i in range(half):
        first[i] = math.sqrt(-2 * log(uniform(key, 2 * i)))
    for i in range(half):
        cosine, sine = circle(uniform(key, 2 * i + 1) - 0.5)
        first[i], second[i] = first[i] * cosine, first[i] * sine
    if out.size % 2:
        radius = math.sqrt(-2 * log(uniform(key, 2 * half)))
        out[2 * half] = radius * circle(uniform(key, 2 * half + 1) - 0.5)[0]
    for i in range(out.size):
        out[i] = means[i] + sds[i] * out[i] if sds[i] > 0 else np.nan


@numba.njit(forceinline=True, **FAST)
def standard_gammas(key: np.uint64, size: int, shapes: Array, out: Array) -> None:
    """Fill ``out``, with no meaning where a shape is negative or not finite.

    For a shape s below one, G(s) = G(s + 1) U^(1/s).
    """
    small = 0
    for i in range(size):
        out[i] = _gamma_attempt(key, size + 3 * i, shapes[i])
        small += 1 if shapes[i] < 1 else 0
    for i in range(size):
        counter = size + 3 * i
        while out[i] < 0 and 0 <= shapes[i] < np.inf:
            counter += 3 * size
            out[i] = _gamma_attempt(key, counter, shapes[i])
    for i in range(size if small else 0):
        out[i] *= any_exp(log(uniform(key, i)) / abs(shapes[i])) if shapes[i] < 1 else 1.0


@subroutine
def _gammas(key: np.uint64, shapes: Array, out: Array) -> None:
    standard_gammas(key, out.size, shapes, out)
    for i in range(out.size):
        out[i] = max(out[i], SMALLEST) if 0 < shapes[i] < np.inf else np.nan


@numba.njit(forceinline=True, **FAST)
def _is_binomial(trials: float, chance: float) -> bool:
    is_count = (trials >= 0) & (trials <= _LARGEST_COUNT) & (trials == np.floor(trials))
    return is_count & (chance >= 0) & (chance <= 1)


@subroutine
def _binomials(key: np.uint64, trials: Array, chances: Array, out: Array) -> None:
    m = columns()
    for start in range(0, out.size, CHUNK):
        n, p, counts = trials[start:], chances[start:], out[start : start + CHUNK]
        for j in range(counts.size):
            rarer = min(p[j], 1 - p[j])
            is_valid = _is_binomial(n[j], p[j])
            m[MEAN + j] = n[j] * rarer if is_valid else 0.0
            m[CHANCE + j] = rarer if is_valid else 0.0
        draw_counts(m, counts.size, key, start)
        for j in range(counts.size):
            count = min(m[COUNT + j], n[j])
            count = count if p[j] <= 0.5 else n[j] - count
            counts[j] = count if _is_binomial(n[j], p[j]) else np.nan


@subroutine
def _poissons(key: np.uint64, means: Array, out: Array) -> None:
    m = columns()
    for start in range(0, out.size, CHUNK):
        mean, counts = means[start:], out[start : start + CHUNK]
        for j in range(counts.size):
            m[MEAN + j] = mean[j] if 0 <= mean[j] <= _LARGEST_COUNT else 0.0
            m[CHANCE + j] = 0.0
        draw_counts(m, counts.size, key, start)
        for j in range(counts.size):
            counts[j] = m[COUNT + j] if 0 <= mean[j] <= _LARGEST_COUNT else np.nan


@subroutine
def draw_row(law: int, key: np.uint64, first: Array, second: Array, out: Array) -> None:
    """Fill ``out`` with draws, given each particle's first and second parameter."""
    if law == UNIFORM:
        for i in range(out.size):
            out[i] = uniform(key, i)
    elif law == BERNOULLI:
        for i in range(out.size):
            draw = 1.0 if uniform(key, i) < first[i] else 0.0
            out[i] = draw if 0 <= first[i] <= 1 else np.nan
    elif law == NORMAL:
        _normals(key, first, second, out)
    elif law == GAMMA:
        _gammas(key, first, out)
    elif law == BINOMIAL:
        _binomials(key, first, second, out)
    else:
        _poissons(key, first, out)


@kernel
def fill_row(law: int, key: np.uint64, first: Array, second: Array, out: Array) -> None:
    """Do `draw_row` for a caller in Python."""
    draw_row(law, key, first, second, out)
