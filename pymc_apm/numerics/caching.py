"""Sparing Numba from compiling the package's functions again in each process."""

import contextlib
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba

from pymc_apm.numerics.sources import source_digest
from pymc_apm.patches.machine_code import stored_kernel

#: For functions that only compiled code calls. They compile sooner with no way in from Python.
INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def cached(
    compiler: Any = numba.njit, signatures: object = None, **options: Any
) -> Callable[[Any], Any]:
    """Return a decorator that compiles once for each state of the sources, or else once a process.

    ``compiler`` is Numba's ``njit``, ``cfunc`` or ``vectorize``.
    """

    def decorate(function: FunctionType) -> Any:
        # No folder may be writable, or Numba's internals may have changed.
        with contextlib.suppress(Exception):
            if stamp := source_digest(function.__module__):
                return stored_kernel(function, stamp, compiler, signatures, options)
        return compiler(signatures, **options)(function)

    return decorate
