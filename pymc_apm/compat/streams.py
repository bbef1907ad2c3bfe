"""The random streams of a compiled filter in earlier releases.

In version 0, strict code drew counts one by one, as Numba does, and natural code drew all that
NumPy would. Version 1 left the noncentral draws to Numba.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload_method

from pymc_apm.arrays import Array
from pymc_apm.compat.binomials import NUMBA_SERIES, NUMPY_SERIES, binomials
from pymc_apm.estimators.filter.dialects import Natural, Strict
from pymc_apm.numerics import single_draws
from pymc_apm.numerics.array_random import RowGenerator, allow_arrays, subtype, with_arrays
from pymc_apm.numerics.fast_random import (
    FastGenerator,
    any_array,
    as_fast,
    as_plain,
    filled,
    is_none,
    item,
    shape_of,
    spread,
)


class _LikeNumba(FastGenerator):
    binomial_series = NUMBA_SERIES


class _LikeNumpy(_LikeNumba):
    binomial_series = NUMPY_SERIES


class EarlierStrict(Strict):
    """The strict dialect with its earlier stream."""

    generator, convert = subtype(_LikeNumba, "Generator, as Numba's")


class EarlierNatural(Natural):
    """The natural dialect with its earlier stream."""

    generator, convert = subtype(_LikeNumpy, "Generator, as NumPy's")


_method = functools.partial(overload_method, _LikeNumba, strict=False)
_natural = functools.partial(overload_method, _LikeNumpy, strict=False)


def _broadcasting(one: Callable[..., Any], dtype: type, first: Any, second: Any, size: Any) -> Any:
    """Return a compiled ``draw(rng, first, second, size)`` from a function that draws ``one``."""
    if is_none(size) and not any_array(first, second):
        return numba.njit(lambda rng, first, second, size: one(as_plain(rng), first, second))

    @numba.njit
    def draw(rng: Any, first: Any, second: Any, size: Any) -> Any:
        shape, plain = shape_of(size, first, second), as_plain(rng)
        firsts, seconds, out = spread(first, shape), spread(second, shape), np.empty(shape, dtype)
        flat: Any = out.ravel()
        for i in range(flat.size):
            flat[i] = one(plain, item(firsts, i), item(seconds, i))
        return out

    return draw


@_method("binomial")
def _binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    if is_none(size) and not any_array(n, p):
        return lambda rng, n, p, size=None: single_draws.binomial(as_plain(rng), n, p)
    series = rng.binomial_series
    kind = np.float64 if isinstance(getattr(n, "dtype", n), types.Float) else np.int64

    def binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
        shape = shape_of(size, n, p)
        trials, chances = filled(n, shape, kind), filled(p, shape, np.float64)
        return binomials(as_plain(rng), trials.ravel(), chances.ravel(), series).reshape(shape)

    return binomial


@_method("poisson")
def _poisson(rng: Any, lam: Any = 1.0, size: Any = None) -> Any:
    draw = _broadcasting(single_draws.poisson, np.int64, lam, 0, size)
    return lambda rng, lam=1.0, size=None: draw(rng, lam, 0, size)


@_method("negative_binomial")
def _negative_binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    draw = _broadcasting(single_draws.negative_binomial, np.int64, n, p, size)
    return lambda rng, n, p, size=None: draw(rng, n, p, size)


@_method("gamma")
def _gamma(rng: Any, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    draw = _broadcasting(single_draws.gamma, np.float64, shape, scale, size)
    return lambda rng, shape, scale=1.0, size=None: draw(rng, shape, scale, size)


@_natural("standard_normal")
def _standard_normal(rng: Any, size: Any = None) -> Any:
    return lambda rng, size=None: as_plain(rng).standard_normal(size)


@_natural("normal")
def _normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    if is_none(size) and not any_array(loc, scale):
        return lambda rng, loc=0.0, scale=1.0, size=None: as_fast(rng).normal(loc, scale)

    def normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if np.any(scale < 0):
            raise ValueError("scale < 0")
        normals = as_plain(rng).standard_normal(shape_of(size, loc, scale))
        draws = loc + scale * normals
        if draws.size != normals.size:
            raise ValueError("rng.normal needs a size that covers the shapes of loc and scale")
        return draws

    return normal


@numba.njit(error_model="numpy")
def _share_out(rng: Any, counts: Array, chances: Array) -> Array:
    """Draw each category in turn from what the earlier ones left; the last takes the rest."""
    out = np.zeros(chances.shape, np.int64)
    for i in range(len(out)):
        left, mass, total = counts[i], 1.0, 0.0
        for j in range(out.shape[1]):
            total += chances[i, j] if j < out.shape[1] - 1 else 0.0
            if not 0 <= chances[i, j] <= 1 or total > 1 + 1e-12:
                raise ValueError("rng.multinomial needs pvals in [0, 1] that sum to at most 1")
        if not (0 <= left < 2.0**63 and left == np.floor(left)):
            raise ValueError("rng.multinomial needs a whole n >= 0")
        for j in range(out.shape[1] - 1):
            if left > 0:
                chance = chances[i, j] / mass if chances[i, j] < mass else 1.0 * (chances[i, j] > 0)
                out[i, j] = single_draws.binomial(rng, left, chance)
                left, mass = left - out[i, j], mass - chances[i, j]
        out[i, -1] = left
    return out


allow_arrays(_natural, _share_out, {})


class _NumbasNoncentral(RowGenerator):
    pass


class _FirstVersion:
    generator, convert = subtype(_NumbasNoncentral, "Generator, with Numba's noncentral draws")


class _FirstStrict(_FirstVersion, Strict):
    pass


class _FirstNatural(_FirstVersion, Natural):
    pass


for _name in single_draws.NONCENTRAL:
    with_arrays(_name, functools.partial(overload_method, _NumbasNoncentral, strict=False))

#: The strict and the natural dialect of each earlier version.
DIALECTS = {0: (EarlierStrict, EarlierNatural), 1: (_FirstStrict, _FirstNatural)}
