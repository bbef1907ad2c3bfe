"""Repeating the estimates of the first release, whose files record no versions and no checksums."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_apm.estimators.captured import engines_in, names_in
from pymc_apm.estimators.filter.engine import FilterEngine
from pymc_apm.estimators.filter.outside import outside_values, plain
from pymc_apm.mcmc.engine import engine_of

_STEADY = {"normal", "standard_normal", "random", "uniform"}


@contextlib.contextmanager
def as_first_released(estimator: Any) -> Iterator[bool]:
    """Run in NumPy each filter that it could not compile; yield whether there is any."""
    filters = {
        engine: engine.compile
        for engine in engines_in(estimator)
        if isinstance(engine, FilterEngine) and getattr(engine.compiler.loop, "is_natural", False)
    }
    for engine in filters:
        engine.compile = False
    try:
        yield bool(filters)
    finally:
        for engine, wanted in filters.items():
            engine.compile = wanted


def has_steady_stream(estimator: Any) -> bool:
    """Whether a seed gives the same random numbers under every supported NumPy and Numba.

    A filter's does if it draws only normals and uniforms, and passes ``rng`` to no helper.
    """
    engine = engine_of(estimator)
    if not isinstance(engine, FilterEngine):
        return engine.is_unbiased
    for function in map(plain, engine.functions.values()):
        if not hasattr(function, "__code__") or any(map(callable, outside_values(function))):
            return False
        if set(names_in(function.__code__)) & set(dir(np.random.Generator)) - _STEADY:
            return False
    return True
