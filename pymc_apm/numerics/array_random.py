"""The ``rng`` of a compiled filter. Every sampler takes arrays, and counts are drawn by rows."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload, overload_method, register_model
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from pymc_apm.arrays import Array
from pymc_apm.numerics import row_draws, single_draws
from pymc_apm.numerics.caching import INNER, cached
from pymc_apm.numerics.fast_random import (
    FastGenerator,
    any_array,
    as_fast,
    as_plain,
    filled,
    is_none,
    item,
    relabel,
    shape_of,
    spread,
)
from pymc_apm.numerics.parameter_rules import COUNTS, RULES
from pymc_apm.numerics.row_draws import new_key


def subtype(kind: type, name: str) -> tuple[Any, Any]:
    """Register a subclass of `FastGenerator`; return its Numba type, and the conversion to it."""
    register_model(kind)(NumPyRandomGeneratorTypeModel)
    own = kind(name)

    @intrinsic
    def convert(typing_context: Any, rng: Any) -> Any:
        return own(rng), relabel

    return own, convert


class RowGenerator(FastGenerator):
    """Numba's type for a generator whose samplers also take arrays of parameters."""


ROW_GENERATOR, as_rows = subtype(RowGenerator, "numpy.random.Generator")
_method = functools.partial(overload_method, RowGenerator, strict=False, jit_options=INNER)


def _flat(value: Any, shape: Any, kind: Any) -> Any:
    """Return a flat array of this type for the shape, without a copy where none is needed."""


@overload(_flat, strict=False)
def _flat_overload(value: Any, shape: Any, kind: Any) -> Any:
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
def _row(values: Array, size: int, kind: Any) -> Array:
    if values.size != size and values.size != 1:
        raise ValueError("the parameters of a draw cannot be broadcast to its size")
    out, step = np.empty(size, kind), values.size > 1
    for i in range(size):
        out[i] = values[i * step]
    return out


def _shaped(flat: Any, shape: Any) -> Any:
    """Return ``flat.reshape(shape)``, which is slow to compile and to run, unless it is flat."""


@overload(_shaped, strict=False, inline="always")
def _shaped_overload(flat: Any, shape: Any) -> Any:
    return (
        (lambda flat, shape: flat) if len(shape) == 1 else lambda flat, shape: flat.reshape(shape)
    )


# Cached for each combination of types, these spare a filter seconds of compiling.
@cached(**INNER)
def _binomials(rng: Any, n: Any, p: Any, size: Any, kind: Any) -> Array:
    shape = shape_of(size, n, p)
    trials, chances = _flat(n, shape, kind), _flat(p, shape, np.float64)
    return _shaped(row_draws.binomials(new_key(rng), trials, chances), shape)


@cached(**INNER)
def _poissons(rng: Any, lam: Any, size: Any) -> Array:
    shape = shape_of(size, lam, 0)
    return _shaped(row_draws.poissons(new_key(rng), _flat(lam, shape, np.float64)), shape)


@cached(**INNER)
def _negative_binomials(rng: Any, n: Any, p: Any, size: Any) -> Array:
    shape = shape_of(size, n, p)
    sizes, chances = _flat(n, shape, np.float64), _flat(p, shape, np.float64)
    return _shaped(row_draws.negative_binomials(rng, sizes, chances), shape)


@cached(**INNER)
def _gammas(rng: Any, shape: Any, scale: Any, size: Any) -> Array:
    extent = shape_of(size, shape, scale)
    shapes, scales = _flat(shape, extent, np.float64), _flat(scale, extent, np.float64)
    return _shaped(row_draws.gammas(new_key(rng), shapes, scales), extent)


@_method("binomial")
def _binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    if is_none(size) and not any_array(n, p):
        return lambda rng, n, p, size=None: single_draws.binomial(as_plain(rng), n, p)
    kind = np.float64 if isinstance(getattr(n, "dtype", n), types.Float) else np.int64
    return lambda rng, n, p, size=None: _binomials(as_plain(rng), n, p, size, kind)


@_method("poisson")
def _poisson(rng: Any, lam: Any = 1.0, size: Any = None) -> Any:
    if is_none(size) and not any_array(lam):
        return lambda rng, lam=1.0, size=None: single_draws.poisson(as_plain(rng), lam, 0)
    return lambda rng, lam=1.0, size=None: _poissons(as_plain(rng), lam, size)


@_method("negative_binomial")
def _negative_binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    if is_none(size) and not any_array(n, p):
        return lambda rng, n, p, size=None: single_draws.negative_binomial(as_plain(rng), n, p)
    return lambda rng, n, p, size=None: _negative_binomials(as_plain(rng), n, p, size)


@_method("gamma")
def _gamma(rng: Any, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    if is_none(size) and not any_array(shape, scale):
        return lambda rng, shape, scale=1.0, size=None: single_draws.gamma(
            as_plain(rng), shape, scale
        )
    return lambda rng, shape, scale=1.0, size=None: _gammas(as_plain(rng), shape, scale, size)


def with_arrays(name: str, method: Any, one: Callable[..., float] | None = None) -> None:
    """Let a sampler take arrays. It draws by ``one(rng, ...)``, or else by Numba's own method.

    Numba needs the arguments spelt out.
    """
    parameters = RULES[name][0]
    names = [parameter.split("=")[0] for parameter in parameters.split(", ")]
    listed, signature = ", ".join(names), f"rng, {parameters}, size=None"
    convert, call = ("as_plain", "one(source, ") if one else ("as_fast", f"source.{name}(")
    source = f"""
def overload({signature}):
    if not any_array({listed}) and one is None:
        return lambda {signature}: as_fast(rng).{name}({listed}, size)
    if not any_array({listed}) and is_none(size):
        return lambda {signature}: one(as_plain(rng), {listed})
    def draw({signature}):
        extent, source = shape_of(size, {" + ".join(names)}, 0), {convert}(rng)
        values = ({"".join(f"spread({n}, extent), " for n in names)})
        out = np.empty(extent, np.{"int64" if name in COUNTS else "float64"})
        flat = out.ravel()
        for i in range(flat.size):
            flat[i] = {call}{", ".join(f"item(values[{k}], i)" for k in range(len(names)))})
        return out
    return draw
"""
    namespace: dict[str, Any] = {"np": np, "one": one, "as_fast": as_fast, "as_plain": as_plain}
    namespace |= {"any_array": any_array, "is_none": is_none}
    namespace |= {"shape_of": shape_of, "spread": spread, "item": item}
    exec(source, namespace)
    method(name)(namespace["overload"])


def _batch(size: Any, first: Any, second: Any) -> Any:
    """Return ``size`` as a shape; without one, the longer of two shapes, or their broadcast."""


@overload(_batch, strict=False)
def _batch_overload(size: Any, first: Any, second: Any) -> Any:
    if not is_none(size):
        return lambda size, first, second: shape_of(size, 0, 0)
    if len(first) and len(second):
        return lambda size, first, second: np.broadcast_shapes(first, second)
    return lambda size, first, second: first + second


def _multinomial(draw: Callable[..., Array]) -> Any:
    def overload(rng: Any, n: Any, pvals: Any, size: Any = None) -> Any:
        def multinomial(rng: Any, n: Any, pvals: Any, size: Any = None) -> Any:
            chances, counts = np.asarray(pvals), np.asarray(n).copy()
            shape = _batch(size, counts.shape, chances.shape[:-1]) + chances.shape[-1:]
            rows = spread(chances, shape).reshape(-1, shape[-1])
            counts = np.ascontiguousarray(
                np.broadcast_to(counts.reshape((*counts.shape, 1)), shape)
            ).reshape(rows.shape)
            return draw(as_plain(rng), counts[:, 0].copy(), rows).reshape(shape)

        return multinomial

    return overload


def allow_arrays(
    method: Any, multinomials: Callable[..., Array], own: dict[str, Callable[..., float]]
) -> None:
    """Give a subtype the other samplers with arrays of parameters.

    ``method`` overloads one, and ``own`` holds the single draws that replace Numba's.
    """
    method("multinomial")(_multinomial(multinomials))
    for name in RULES:
        with_arrays(name, method, own.get(name))


allow_arrays(_method, row_draws.multinomials, single_draws.NONCENTRAL)
