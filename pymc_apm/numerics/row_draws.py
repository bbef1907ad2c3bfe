"""Binomial, Poisson and gamma draws for a whole row of particles at once.

Counts are by `count_quantiles`, and gammas by Marsaglia and Tsang (2000). The random numbers depend
only on a key, the particle and the attempt. `plain_draws` is the twin.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numpy.random import Generator

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.count_quantiles import CHANCE, CHUNK, COUNT, MEAN, columns, draw_counts
from pymc_apm.numerics.parameter_rules import BINOMIAL_NEEDS, LARGEST_POISSON, POISSON_NEEDS
from pymc_apm.numerics.particle_draws import standard_gammas
from pymc_apm.numerics.vector_math import (
    FAST,
    as_float,
    as_integer,
)
from pymc_apm.patches.generators import next_uint64

_LINKED: list[Any] = []  # which keeps their code alive
_FLOATS, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)


def _linked(*arrays: types.Type) -> Any:
    """Compile ``function(key, size, *arrays)`` once, to be called by its name.

    Called in the usual way, its code would be optimised again inside every function of a filter.
    The function returns how many of its parameters are invalid.
    """

    def link(function: Any) -> Any:
        signature = types.int64(types.uint64, types.int64, *arrays)
        _LINKED.append(cached(numba.cfunc, signature, **FAST)(function))
        binding.add_symbol(name := f"pymc_apm{function.__name__}", _LINKED[-1].address)
        return types.ExternalFunction(name, signature)

    return link


@_linked(_FLOATS, _INTEGERS)
def _fill_binomials(key: np.uint64, size: int, chances: Array, trials: Array) -> int:
    """Replace each number of trials by its successes."""
    m, invalid = columns(), 0
    for i in range(size):
        invalid += 0 if (trials[i] >= 0) & (chances[i] >= 0) & (chances[i] <= 1) else 1
    for start in range(0, 0 if invalid else size, CHUNK):
        length = min(CHUNK, size - start)
        for j in range(length):
            p = min(chances[start + j], 1 - chances[start + j])
            m[MEAN + j], m[CHANCE + j] = as_float(trials[start + j]) * p, p
        draw_counts(m, length, key, start)
        for j in range(length):
            n = trials[start + j]
            rarer = min(as_integer(m[COUNT + j]), n)
            trials[start + j] = rarer if chances[start + j] <= 0.5 else n - rarer
    return invalid


@_linked(_FLOATS, _INTEGERS)
def _fill_poissons(key: np.uint64, size: int, means: Array, out: Array) -> int:
    m, invalid = columns(), 0
    for i in range(size):
        invalid += 0 if (means[i] >= 0) & (means[i] <= LARGEST_POISSON) else 1
    for start in range(0, 0 if invalid else size, CHUNK):
        length = min(CHUNK, size - start)
        for j in range(length):
            m[MEAN + j], m[CHANCE + j] = means[start + j], 0.0
        draw_counts(m, length, key, start)
        for j in range(length):
            out[start + j] = as_integer(m[COUNT + j])
    return invalid


@cached(**FAST)
def new_key(rng: Generator) -> np.uint64:
    """Return the key for one call's uniforms."""
    return next_uint64(rng.bit_generator)


@cached(**FAST)
def binomials(key: np.uint64, trials: Array, chances: Array) -> Array:
    """Return a draw for each pair of two flat, contiguous arrays."""
    out = np.empty(trials.size, np.int64)
    for i in range(out.size):
        n = trials[i]
        out[i] = np.int64(n) if 0 <= n < 2**63 - 1 and np.int64(n) == n else -1
    if _fill_binomials(key, out.size, chances.ctypes, out.ctypes):
        raise ValueError(BINOMIAL_NEEDS)
    return out


@cached(**FAST)
def poissons(key: np.uint64, means: Array) -> Array:
    """Return a draw for each of a flat, contiguous array of means."""
    out = np.empty(means.size, np.int64)
    if _fill_poissons(key, out.size, means.ctypes, out.ctypes):
        raise ValueError(POISSON_NEEDS)
    return out


@_linked(_FLOATS, _FLOATS, _FLOATS)
def _fill_gammas(key: np.uint64, size: int, shapes: Array, scales: Array, out: Array) -> int:
    invalid = 0
    for i in range(size):
        invalid += 1 if (shapes[i] < 0) | (scales[i] < 0) else 0
    if invalid:
        return invalid
    standard_gammas(key, size, shapes, out)
    for i in range(size):
        out[i] = (out[i] if shapes[i] < np.inf else shapes[i]) * scales[i]
    return 0


@cached(**FAST)
def gammas(key: np.uint64, shapes: Array, scales: Array) -> Array:
    """Return a draw for each pair of two flat, contiguous arrays."""
    out = np.empty(shapes.size)
    if _fill_gammas(key, out.size, shapes.ctypes, scales.ctypes, out.ctypes):
        raise ValueError("rng.gamma needs shape >= 0 and scale >= 0")
    return out


@cached(**FAST)
def negative_binomials(rng: Generator, sizes: Array, chances: Array) -> Array:
    """Return Poisson draws with gamma means."""
    odds = (1 - chances) / chances
    for i in range(sizes.size):
        n, p = sizes[i], chances[i]
        if not (n > 0 and 0 < p <= 1) or odds[i] * (n + 10 * math.sqrt(n)) > LARGEST_POISSON:
            raise ValueError("rng.negative_binomial needs n > 0, 0 < p <= 1 and a mean below 9e18")
    means = gammas(new_key(rng), np.minimum(sizes, 1e300), odds)
    return poissons(new_key(rng), means)


@cached(**FAST)
def check_multinomials(trials: Array, chances: Array) -> None:
    """Refuse what NumPy refuses. ``chances`` has a row for each number of trials."""
    count, width = chances.shape
    for i in range(count):
        total = 0.0
        for j in range(width):
            total += chances[i, j] if j < width - 1 else 0.0
            if not 0 <= chances[i, j] <= 1 or total > 1 + 1e-12:
                raise ValueError("rng.multinomial needs pvals in [0, 1] that sum to at most 1")
        if not (0 <= trials[i] < 2.0**63 and trials[i] == np.floor(trials[i])):
            raise ValueError("rng.multinomial needs a whole n >= 0")


@numba.njit(forceinline=True, **FAST)
def share_of(chance: float, mass: float) -> float:
    """Return a category's chance among those that are left, which have this ``mass``."""
    return chance / mass if chance < mass else 1.0 if chance > 0 else 0.0


@cached(**FAST)
def multinomials(rng: Generator, trials: Array, chances: Array) -> Array:
    """Draw each category in turn from what the earlier ones left; the last takes the rest."""
    check_multinomials(trials, chances)
    count, width = chances.shape
    out, left = np.empty((count, width), np.int64), trials.astype(np.int64)
    mass, shares = np.ones(count), np.empty(count)
    for j in range(width - 1):
        for i in range(count):
            shares[i] = share_of(chances[i, j], mass[i])
            mass[i] -= chances[i, j]
        drawn = binomials(new_key(rng), left, shares)
        for i in range(count):
            out[i, j], left[i] = drawn[i], left[i] - drawn[i]
    for i in range(count):
        out[i, width - 1] = left[i]
    return out
