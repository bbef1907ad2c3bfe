"""``np.exp`` and ``np.log`` that vectorise, for the user's functions in a compiled filter.

One ``np.exp`` in ``log_observation`` would otherwise take half of a typical filter's time.
"""

import functools
import types

import numba
import numpy as np

from pymc_apm.numerics import vector_math
from pymc_apm.numerics.caching import cached


@functools.cache
def fast_numpy() -> types.ModuleType:
    """Return a module that is NumPy except for those two functions."""
    module = types.ModuleType("numpy")
    module.__dict__["__getattr__"] = functools.partial(getattr, np)
    compile_ufunc = cached(numba.vectorize, ["float64(float64)"], fastmath={"contract"})
    module.__dict__.update(
        exp=compile_ufunc(vector_math.any_exp.py_func),
        log=compile_ufunc(vector_math.any_log.py_func),
    )
    return module
