"""An ``rng`` for NumPy code that draws the very numbers of compiled code."""

from typing import Any

import numpy as np
from numba.extending import typeof_impl

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.uncompiled import LenientGenerator
from pymc_apm.numerics import fast_random, row_draws, single_draws
from pymc_apm.numerics.array_random import ROW_GENERATOR

_MOST_BY_INVERSION = 30  # the mean of a binomial draw


def _is_single(size: Any, *parameters: Any) -> bool:
    return size is None and all(isinstance(value, float | int | np.generic) for value in parameters)


class _SameDraws(LenientGenerator):
    """With it, the functions in NumPy can vouch for their compiled code."""

    def _by_rows(self, name: str, draw: Any, size: Any, *parameters: Any) -> Any:
        if _is_single(size, *parameters):
            return getattr(super(), name)(*parameters)
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        rows = [np.empty(shape) for _ in parameters]
        for row, value in zip(rows, parameters, strict=True):
            row[...] = value
        return draw(self._plain(), *map(np.ravel, rows)).reshape(shape)

    def _plain(self) -> np.random.Generator:
        return np.random.Generator(self.bit_generator)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(rng: np.random.Generator, loc: Array, scale: Array) -> Array:
            if (scale < 0).any():
                raise ValueError("scale < 0")
            return loc + scale * fast_random.normals(rng, loc.size)

        return self._by_rows("normal", draw, size, loc, scale)

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.normal(size=size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if _is_single(size, n, p) and n * min(p, 1 - p) > _MOST_BY_INVERSION:
            # Some versions of NumPy differ from Numba in rare draws of these.
            return single_draws.binomial(self._plain(), n, float(p))
        return self._by_rows("binomial", _keyed(row_draws.binomials), size, n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._by_rows("poisson", _keyed(row_draws.poissons), size, lam)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._by_rows("gamma", _keyed(row_draws.gammas), size, shape, scale)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._by_rows("negative_binomial", row_draws.negative_binomials, size, n, p)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        batch = np.broadcast_shapes(np.shape(n), np.shape(pvals)[:-1]) if size is None else size
        trials = np.array(np.broadcast_to(n, batch), float, order="C")
        shape = (*trials.shape, np.shape(pvals)[-1])
        rows = np.array(np.broadcast_to(pvals, shape), float, order="C").reshape(trials.size, -1)
        return row_draws.multinomials(self._plain(), trials.ravel(), rows).reshape(shape)


# A helper that the user has decorated with Numba then draws as it does in the compiled filter.
typeof_impl.register(_SameDraws)(lambda value, context: ROW_GENERATOR)


def _keyed(draw: Any) -> Any:
    return lambda rng, *rows: draw(np.uint64(row_draws.new_key(rng)), *rows)


def with_compiled_draws(rng: np.random.Generator) -> np.random.Generator:
    """Return that ``rng``. It shares the stream of the given one."""
    return _SameDraws(rng.bit_generator)
