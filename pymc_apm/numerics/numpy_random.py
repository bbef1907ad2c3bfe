"""The ``rng`` of a filter in natural code: it draws what NumPy would, from the same seed.

The first release ran such filters in NumPy, and their stored results must still replay.
"""

import functools
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload, overload_method, register_model
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from pymc_apm.arrays import Array
from pymc_apm.numerics import single_draws
from pymc_apm.numerics.binomials import NUMPY_SERIES
from pymc_apm.numerics.fast_random import (
    FastGenerator,
    as_fast,
    as_plain,
    is_none,
    item,
    relabel,
    shape_of,
    spread,
)
from pymc_apm.numerics.parameter_rules import COUNTS, RULES


class _NumpyGenerator(FastGenerator):
    binomial_series = NUMPY_SERIES

    def __init__(self) -> None:
        super().__init__()
        self.name = "numpy.random.Generator"


register_model(_NumpyGenerator)(NumPyRandomGeneratorTypeModel)
NUMPY_GENERATOR = _NumpyGenerator()
_method = functools.partial(overload_method, _NumpyGenerator, strict=False)


@intrinsic
def as_numpy(typing_context: Any, rng: Any) -> Any:
    """Return a Generator under the subtype."""
    return NUMPY_GENERATOR(rng), relabel


@_method("standard_normal")
def _standard_normal(rng: Any, size: Any = None) -> Any:
    return lambda rng, size=None: as_plain(rng).standard_normal(size)


@_method("normal")
def _normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    if is_none(size) and not any(isinstance(value, types.Array) for value in (loc, scale)):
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


def _with_arrays(name: str, parameters: str) -> None:
    """Let one sampler take arrays. Numba needs the arguments spelt out."""
    names = [parameter.split("=")[0] for parameter in parameters.split(", ")]
    listed, signature = ", ".join(names), f"rng, {parameters}, size=None"
    source = f"""
def overload({signature}):
    if not any(isinstance(value, Array) for value in [{listed}]):
        return lambda {signature}: as_fast(rng).{name}({listed}, size)
    def draw({signature}):
        extent, source = shape_of(size, {" + ".join(names)}, 0), as_fast(rng)
        values = ({"".join(f"spread({n}, extent), " for n in names)})
        out = np.empty(extent, np.{"int64" if name in COUNTS else "float64"})
        flat = out.ravel()
        for i in range(flat.size):
            flat[i] = source.{name}({", ".join(f"item(values[{k}], i)" for k in range(len(names)))})
        return out
    return draw
"""
    namespace: dict[str, Any] = {"np": np, "Array": types.Array, "as_fast": as_fast}
    namespace |= {"shape_of": shape_of, "spread": spread, "item": item}
    exec(source, namespace)
    _method(name)(namespace["overload"])


for _name, (_parameters, _) in RULES.items():
    _with_arrays(_name, _parameters)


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


def _batch(size: Any, first: Any, second: Any) -> Any:
    """Return ``size`` as a shape; without one, the longer of two shapes, or their broadcast."""


@overload(_batch, strict=False)
def _batch_overload(size: Any, first: Any, second: Any) -> Any:
    if not is_none(size):
        return lambda size, first, second: shape_of(size, 0, 0)
    if len(first) and len(second):
        return lambda size, first, second: np.broadcast_shapes(first, second)
    return lambda size, first, second: first + second


@_method("multinomial")
def _multinomial(rng: Any, n: Any, pvals: Any, size: Any = None) -> Any:
    def multinomial(rng: Any, n: Any, pvals: Any, size: Any = None) -> Any:
        chances, counts = np.asarray(pvals), np.asarray(n).copy()
        shape = _batch(size, counts.shape, chances.shape[:-1]) + chances.shape[-1:]
        rows = spread(chances, shape).reshape(-1, shape[-1])
        counts = np.ascontiguousarray(
            np.broadcast_to(counts.reshape((*counts.shape, 1)), shape)
        ).reshape(rows.shape)
        return _share_out(as_plain(rng), counts[:, 0], rows).reshape(shape)

    return multinomial
