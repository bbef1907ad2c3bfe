"""Judging the estimates of the first release, whose files record no versions and no checksums."""

import numpy as np

from pymc_apm.estimators.filter.engine import FilterEngine
from pymc_apm.estimators.filter.outside import outside_values, plain
from pymc_apm.mcmc.captured import names_in
from pymc_apm.mcmc.engine import engine_of

_STEADY = {"normal", "standard_normal", "random", "uniform"}


def has_steady_stream(estimator: object) -> bool:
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
