"""``np.exp`` and ``np.log`` that vectorise, for the user's functions in a compiled filter.

One ``np.exp`` in ``log_observation`` would otherwise take half of a typical filter's time.
"""

import functools
import types

import numba
import numpy as np

from pymc_apm.numerics import vector_math
from pymc_apm.numerics.caching import cached


def module_like(original: types.ModuleType, changes: dict[str, object]) -> types.ModuleType:
    """Return a module that is ``original`` except for some names."""
    module = types.ModuleType(original.__name__)
    vars(module).update(changes, __getattr__=functools.partial(getattr, original))
    return module


@functools.cache
def fast_numpy() -> types.ModuleType:
    """Return NumPy with those two functions."""
    compile_ufunc = cached(numba.vectorize, ["float64(float64)"], fastmath={"contract"})
    exp, log = (compile_ufunc(f.py_func) for f in (vector_math.any_exp, vector_math.any_log))
    return module_like(np, {"exp": exp, "log": log})
