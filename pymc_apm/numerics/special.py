"""SciPy's own special functions, callable from compiled code.

numba-scipy does this too, but only for old versions of SciPy.
"""

import contextlib
import ctypes
import functools
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from scipy import special
from scipy.special import cython_special


def special_address(name: str, arity: int) -> int:
    """Find the version of a function in SciPy's Cython interface that takes doubles."""
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    arguments = (ctypes.py_object, ctypes.c_char_p)
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, *arguments)(("PyCapsule_IsValid", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, *arguments)(("PyCapsule_GetPointer", ctypes.pythonapi))
    keys = (name, *(f"__pyx_fuse_{k}{name}" for k in range(4)))
    capsules = filter(None, map(cython_special.__pyx_capi__.get, keys))
    return next(get(capsule, wanted) for capsule in capsules if is_valid(capsule, wanted))


@functools.cache
def linked() -> dict[np.ufunc, types.ExternalFunction]:
    """Give each ufunc a symbol, which unlike its address means the same in another process."""
    found = {}
    for name, ufunc in vars(special).items():
        is_scalar = isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and ufunc.nin <= 3
        if is_scalar and ufunc not in found:
            with contextlib.suppress(StopIteration):
                binding.add_symbol(f"pymc_apm_{name}", special_address(name, ufunc.nin))
                signature = types.float64(*[types.float64] * ufunc.nin, types.intc)
                found[ufunc] = types.ExternalFunction(f"pymc_apm_{name}", signature)
    return found


@functools.cache
def compiled_ufunc(ufunc: np.ufunc) -> Any:
    """Return a Numba ufunc that calls one of those that are `linked`."""
    function = linked()[ufunc]
    by_arity = (
        lambda a: function(np.float64(a), 0),
        lambda a, b: function(np.float64(a), np.float64(b), 0),
        lambda a, b, c: function(np.float64(a), np.float64(b), np.float64(c), 0),
    )
    return numba.vectorize(by_arity[ufunc.nin - 1])
