"""The base of the ``rng`` that a compiled filter hands to the user's functions.

It is the chain's Generator under a Numba subtype. Parameters are checked as in NumPy. And arrays of
normals, the main cost of most filters, come from a vectorised Box-Muller transform of SplitMix64
bits keyed by the Generator. `array_random` completes it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, overload_method
from numpy.random import Generator

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.parameter_rules import COUNTS, RULES, names_of
from pymc_apm.numerics.vector_math import FAST, GOLDEN, circle, log, unit
from pymc_apm.patches.generators import PLAIN, Subtype, conversion_to


class FastGenerator(Subtype):
    """The subtype."""


as_fast, as_plain = conversion_to(FastGenerator("Generator")), conversion_to(PLAIN)
# Strict checking would refuse a lambda for lacking the annotations of the function it implements.
_method = functools.partial(overload_method, FastGenerator, strict=False)


def by_types(choose: Callable[..., Any], **options: Any) -> Any:
    """Return a function for compiled code, whose body ``choose`` picks from the argument types."""

    def function(*arguments: object, **keywords: object) -> None:
        raise NotImplementedError("It exists in compiled code only.")

    function.__name__ = choose.__name__
    overload(function, strict=False, **options)(choose)
    return function


@cached(**FAST)
def _normals(key: np.uint64, count: int) -> Array:
    pairs = (count + 15) // 16 * 8  # whole vectors, so that no scalar loop mops up
    out = np.empty(2 * pairs)
    first, second = out[:pairs], out[pairs:]
    for i in range(pairs):
        first[i] = math.sqrt(-2 * log(2 - unit(key + np.uint64(2 * i) * GOLDEN)))
    for i in range(pairs):
        cosine, sine = circle(unit(key + np.uint64(2 * i + 1) * GOLDEN) - 1.5)
        second[i] = first[i] * sine
        first[i] *= cosine
    return out[:count]


def is_none(argument: object) -> bool:
    """Whether an argument, as Numba types it, is None or left out."""
    return argument is None or isinstance(argument, types.NoneType | types.Omitted)


def any_array(*arguments: object) -> bool:
    """Whether any argument, as Numba types it, is an array."""
    return any(isinstance(argument, types.Array) for argument in arguments)


@by_types
def shape_of(size: Any, first: Any, second: Any) -> Any:
    """Return the shape of a draw, by NumPy's rules."""
    if isinstance(size, types.Integer):
        return lambda size, first, second: (size,)
    if not is_none(size):
        return lambda size, first, second: size
    # The common cases, which then compile and run much faster.
    if isinstance(second, types.Number) and any_array(first):
        return lambda size, first, second: first.shape
    if isinstance(first, types.Number) and any_array(second):
        return lambda size, first, second: second.shape
    if getattr(first, "ndim", 0) == getattr(second, "ndim", 0) == 1:

        def length(size: Any, first: Any, second: Any) -> Any:
            if first.size != second.size and first.size != 1 and second.size != 1:
                raise ValueError("shape mismatch: objects cannot be broadcast to a single shape")
            return second.shape if first.size == 1 else first.shape

        return length
    return lambda size, first, second: np.broadcast_shapes(np.shape(first), np.shape(second))


@by_types
def spread(value: Any, shape: Any) -> Any:
    """Return an array broadcast to ``shape`` and flattened, and a number as it is."""
    if isinstance(value, types.Array):
        return lambda value, shape: np.ascontiguousarray(np.broadcast_to(value, shape)).ravel()
    return lambda value, shape: value


@functools.partial(by_types, inline="always")
def item(values: Any, place: Any) -> Any:
    """Return one element of what `spread` gave."""
    if isinstance(values, types.Array):
        return lambda values, place: values[place]
    return lambda values, place: values


@numba.njit
def filled(value: Array | float, shape: tuple[int, ...], kind: type) -> Array:
    """Return a new array of this shape and type."""
    out: Array = np.empty(shape, kind)
    flat, values = out.ravel(), spread(value, shape)
    for i in range(flat.size):
        flat[i] = item(values, i)
    return out


@cached()
def normals(rng: Generator, count: int) -> Array:
    """Return so many standard normals, from a plain Generator."""
    if count < 0:
        raise ValueError("negative dimensions are not allowed")
    key = np.uint64(rng.random() * 2.0**53) ^ (np.uint64(rng.random() * 2.0**11) << 53)
    return _normals(np.uint64(key), count)


@_method("standard_normal")
def _standard_normal(rng: Any, size: Any = None) -> Any:
    if is_none(size):
        return lambda rng, size=None: as_plain(rng).standard_normal()

    def standard_normal(rng: Any, size: Any = None) -> Array:
        shape, count = shape_of(size, 0, 0), 1
        for length in shape:
            count *= length
        return normals(as_plain(rng), count).reshape(shape)

    return standard_normal


@_method("normal")
def _normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    if is_none(size) and not any_array(loc, scale):

        def one(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
            if scale < 0:
                raise ValueError("scale < 0")
            return as_plain(rng).normal(loc, scale)

        return one

    def normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if np.any(scale < 0):
            raise ValueError("scale < 0")
        standard = rng.standard_normal(shape_of(size, loc, scale))
        draws = loc + scale * standard
        if draws.size != standard.size:
            raise ValueError("rng.normal needs a size that covers the shapes of loc and scale")
        return draws

    return normal


def _checked(name: str, parameters: str, refused: str) -> None:
    """Put NumPy's checks before one of Numba's samplers. Numba needs the arguments spelt out."""
    names = names_of(parameters)
    signature, last = f"rng, {parameters}, size=None", ["size"]
    if name == "standard_gamma":
        signature, last = f"{signature}, dtype=np.float64", ["size", "dtype"]
    # Numba's gamma sampler, which is under several others, loops for ever on a NaN.
    has_nan = " or ".join(f"{n} != {n}" for n in names)
    ones = ", ".join(["1.0", "2.0", "3.0"][: len(names)] + last)
    on_nan = "" if name in COUNTS else f"if {has_nan}: return spoilt(as_plain(rng).{name}({ones}))"
    if name == "zipf":  # every draw is 1 by then, and beyond 1024 Numba's sampler never returns
        names = ["min(a, 1024.0)"]
    source = f"""
def overload({signature}):
    def draw({signature}):
        if {refused}:
            raise ValueError("rng.{name} refuses its parameters: {refused}")
        {on_nan}
        return as_plain(rng).{name}({", ".join(names + last)})
    return draw
"""
    namespace: dict[str, Any] = {"np": np, "as_plain": as_plain, "spoilt": _spoilt}
    exec(source, namespace)
    _method(name)(namespace["overload"])


@by_types
def _spoilt(draws: Any) -> Any:
    """Return NaN in the shape and type of ``draws``."""
    if isinstance(draws, types.Array):
        return lambda draws: np.full_like(draws, np.nan)
    return lambda draws: type(draws)(np.nan)


for _name, _rule in RULES.items():
    _checked(_name, *_rule)
