"""An ``rng`` for NumPy code that draws the very numbers of compiled code."""

from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.uncompiled import LenientGenerator
from pymc_apm.numerics import fast_random, row_draws


class _SameDraws(LenientGenerator):
    """With it, a trial pass in NumPy can vouch for a compiled filter."""

    def _by_rows(self, name: str, draw: Any, size: Any, *parameters: Any) -> Any:
        if size is None and not any(isinstance(own, np.ndarray) for own in parameters):
            return getattr(super(), name)(*parameters)
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        rows = (np.array(np.broadcast_to(own, shape), float).ravel() for own in parameters)
        return draw(np.random.Generator(self.bit_generator), *rows).reshape(shape)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(rng: Any, loc: Array, scale: Array) -> Array:
            return loc + scale * fast_random.normals(rng, loc.size)

        return self._by_rows("normal", draw, size, loc, scale)

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.normal(size=size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._by_rows("binomial", _keyed(row_draws.binomials), size, n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._by_rows("poisson", _keyed(row_draws.poissons), size, lam)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._by_rows("gamma", _keyed(row_draws.gammas), size, shape, scale)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._by_rows("negative_binomial", row_draws.negative_binomials, size, n, p)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        batch = np.broadcast_shapes(np.shape(n), np.shape(pvals)[:-1]) if size is None else size
        trials = np.array(np.broadcast_to(n, batch), float)
        chances = np.array(np.broadcast_to(pvals, (*trials.shape, np.shape(pvals)[-1])), float)
        rng, rows = np.random.Generator(self.bit_generator), chances.reshape(trials.size, -1)
        return row_draws.multinomials(rng, trials.ravel(), rows).reshape(chances.shape)


def _keyed(draw: Any) -> Any:
    return lambda rng, *rows: draw(np.uint64(row_draws.new_key(rng)), *rows)


def with_compiled_draws(rng: np.random.Generator) -> np.random.Generator:
    """Return that ``rng``. It shares the stream of the given one."""
    return _SameDraws(rng.bit_generator)
