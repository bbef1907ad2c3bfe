"""The ``rng`` of a compiled filter. Every sampler takes arrays, and counts are drawn by rows."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload_method
from numpy.random import Generator

from pymc_apm.arrays import Array
from pymc_apm.numerics import row_draws, single_draws
from pymc_apm.numerics.caching import INNER, cached
from pymc_apm.numerics.fast_random import (
    FastGenerator,
    any_array,
    as_fast,
    as_plain,
    by_types,
    filled,
    is_none,
    item,
    shape_of,
    spread,
)
from pymc_apm.numerics.parameter_rules import COUNTS, PARAMETERS, RULES, names_of
from pymc_apm.numerics.row_draws import new_key
from pymc_apm.patches.generators import conversion_to

Size = int | tuple[int, ...] | None
Draw = Callable[..., Any]


class RowGenerator(FastGenerator):
    """Numba's type for a generator whose samplers also take arrays of parameters."""


ROW_GENERATOR = RowGenerator("numpy.random.Generator")
as_rows = conversion_to(ROW_GENERATOR)


@by_types
def _flat(value: Any, shape: Any, kind: Any) -> Any:
    """Return a flat array of this type for the shape, without a copy where none is needed."""
    is_alike = getattr(value, "ndim", 0) == len(shape) and getattr(value, "dtype", 0) == kind.dtype
    is_ready = is_alike and value.layout == "C" and value.mutable
    if len(shape) == 1 and getattr(value, "ndim", 1) == 1:  # by far the commonest, so kept lean
        if not any_array(value):
            return lambda value, shape, kind: np.full(shape[0], value, kind)
        if is_ready:
            return lambda value, shape, kind: (
                value if value.size == shape[0] else _row(value, shape[0], kind)
            )
        return lambda value, shape, kind: _row(value, shape[0], kind)
    if is_ready:
        return lambda value, shape, kind: (
            value if value.shape == shape else filled(value, shape, kind)
        ).ravel()
    return lambda value, shape, kind: filled(value, shape, kind).ravel()


@numba.njit(**INNER)
def _row(values: Array, size: int, kind: type) -> Array:
    if values.size != size and values.size != 1:
        raise ValueError("the parameters of a draw cannot be broadcast to its size")
    out: Array = np.empty(size, kind)
    step = 1 if values.size > 1 else 0
    for i in range(size):
        out[i] = values[i * step]
    return out


@functools.partial(by_types, inline="always")
def _shaped(flat: Any, shape: Any) -> Any:
    """Return ``flat.reshape(shape)``, which is slow to compile and to run, unless it is flat."""
    if len(shape) == 1:
        return lambda flat, shape: flat
    return lambda flat, shape: flat.reshape(shape)


@by_types
def _flat_trials(n: Any, shape: Any) -> Any:
    """Keep floats as they are, so that one which is not whole can be refused."""
    kind = np.float64 if isinstance(getattr(n, "dtype", n), types.Float) else np.int64
    return lambda n, shape: _flat(n, shape, kind)


# Cached for each combination of types, these spare a filter seconds of compiling.
@cached(**INNER)
def _binomials(rng: Generator, size: Size, n: Array, p: Array) -> Array:
    shape = shape_of(size, n, p)
    trials, chances = _flat_trials(n, shape), _flat(p, shape, np.float64)
    return _shaped(row_draws.binomials(new_key(rng), trials, chances), shape)


@cached(**INNER)
def _poissons(rng: Generator, size: Size, lam: Array) -> Array:
    shape = shape_of(size, lam, 0)
    return _shaped(row_draws.poissons(new_key(rng), _flat(lam, shape, np.float64)), shape)


@cached(**INNER)
def _negative_binomials(rng: Generator, size: Size, n: Array, p: Array) -> Array:
    shape = shape_of(size, n, p)
    sizes, chances = _flat(n, shape, np.float64), _flat(p, shape, np.float64)
    return _shaped(row_draws.negative_binomials(rng, sizes, chances), shape)


@cached(**INNER)
def _gammas(rng: Generator, size: Size, shape: Array, scale: Array) -> Array:
    extent = shape_of(size, shape, scale)
    shapes, scales = _flat(shape, extent, np.float64), _flat(scale, extent, np.float64)
    return _shaped(row_draws.gammas(new_key(rng), shapes, scales), extent)


def _in_turn(one: Draw, count: int, dtype: type) -> Draw:
    """Return the draw that broadcasts ``count`` parameters, and calls ``one`` for each element."""

    @numba.njit(**INNER)
    def many(rng: Generator, size: Size, a: Any, b: Any = 0, c: Any = 0) -> Array:
        shape = shape_of(size, a, b + c)
        a_row, b_row, c_row = spread(a, shape), spread(b, shape), spread(c, shape)
        out: Array = np.empty(shape, dtype)
        flat = out.ravel()
        for i in range(flat.size):
            values = item(a_row, i), item(b_row, i), item(c_row, i)
            flat[i] = one(rng, *values[:count])
        return out

    return many


def with_arrays(kind: type, name: str, one: Draw | None = None, many: Draw | None = None) -> None:
    """Give a subtype of `FastGenerator` a sampler that takes arrays.

    A single number is drawn by ``one(rng, *parameters)``, by default Numba's method with NumPy's
    checks. An array is drawn by ``many(rng, size, *parameters)``, by default element by element.
    """
    parameters = PARAMETERS[name]
    names = ", ".join(names_of(parameters))

    def method(body: str, **functions: Draw) -> Draw:  # Numba needs the arguments spelt out
        return eval(f"lambda rng, {parameters}, size=None: {body}", {"plain": as_plain} | functions)

    one = one or numba.njit(method(f"fast(rng).{name}({names})", fast=as_fast), **INNER)
    dtype = np.int64 if name in COUNTS else np.float64
    many = many or _in_turn(one, len(names_of(parameters)), dtype)
    number = method(f"one(plain(rng), {names})", one=one)
    array = method(f"many(plain(rng), size, {names})", many=many)

    def choose(size: types.Type, *given: types.Type) -> Draw:
        return number if is_none(size) and not any_array(*given) else array

    overload = overload_method(kind, name, strict=False, jit_options=INNER)
    overload(method(f"choose(size, {names})", choose=choose))


@by_types
def _batch(size: Any, first: Any, second: Any) -> Any:
    """Return ``size`` as a shape; without one, the longer of two shapes, or their broadcast."""
    if not is_none(size):
        return lambda size, first, second: shape_of(size, 0, 0)
    if len(first) and len(second):
        return lambda size, first, second: np.broadcast_shapes(first, second)
    return lambda size, first, second: first + second


def with_multinomial(kind: type, draw: Draw) -> None:
    """Give a subtype that sampler. ``draw(rng, trials, chances)`` takes a row for each draw."""

    def multinomial(rng: Any, n: Any, pvals: Any, size: Size = None) -> Array:
        chances, counts = np.asarray(pvals), np.asarray(n).copy()
        shape = _batch(size, counts.shape, chances.shape[:-1]) + chances.shape[-1:]
        rows = spread(chances, shape).reshape(-1, shape[-1])
        trials = spread(counts.reshape((*counts.shape, 1)), shape).reshape(rows.shape)
        return draw(as_plain(rng), trials[:, 0].copy(), rows).reshape(shape)

    overload = overload_method(kind, "multinomial", strict=False, jit_options=INNER)
    overload(lambda rng, n, pvals, size=None: multinomial)


with_arrays(RowGenerator, "binomial", single_draws.binomial, _binomials)
with_arrays(RowGenerator, "poisson", single_draws.poisson, _poissons)
with_arrays(RowGenerator, "negative_binomial", single_draws.negative_binomial, _negative_binomials)
with_arrays(RowGenerator, "gamma", single_draws.gamma, _gammas)
with_multinomial(RowGenerator, row_draws.multinomials)
for _name in RULES:
    with_arrays(RowGenerator, _name, single_draws.NONCENTRAL.get(_name))
