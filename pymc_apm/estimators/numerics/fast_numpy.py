"""``np.exp`` and ``np.log`` that vectorise, for the user's functions in a compiled filter.

One ``np.exp`` in ``log_observation`` would otherwise take half of a typical filter's time.
"""

import functools
import types
from typing import Any

import numba
import numpy as np

from pymc_apm.estimators.numerics import vector_math
from pymc_apm.estimators.numerics.caching import cached

_SMALLEST_NORMAL = float(np.finfo(float).tiny)


def _exp(x: float) -> float:
    # Outside the range of vector_math.exp, a square reaches the subnormals and infinity.
    extreme = abs(x) > 700
    value = vector_math.exp(0.5 * x if extreme else x)
    return x if x != x else value * value if extreme else value


def _log(x: float) -> float:
    subnormal = x < _SMALLEST_NORMAL
    value = vector_math.log(x * 2.0**64 if subnormal else x)
    value = value - 64 * 0.6931471805599453 if subnormal else value
    return value if 0 < x < np.inf else -np.inf if x == 0 else np.nan if x < 0 else x


@functools.cache
def fast_numpy() -> types.ModuleType:
    """Return a module that is NumPy except for those two functions."""
    module = types.ModuleType("numpy")
    module.__dict__["__getattr__"] = functools.partial(getattr, np)
    compile_ufunc = cached(numba.vectorize, ["float64(float64)"], fastmath={"contract"})
    module.__dict__.update(exp=compile_ufunc(_exp), log=compile_ufunc(_log))
    return module


def faster(value: Any) -> Any:
    """Return `fast_numpy` in place of NumPy, and anything else as it is."""
    return fast_numpy() if value is np else value
