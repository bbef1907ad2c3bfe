"""Sparing Numba its repeated work: compiling in each process, and finding types in each call."""

import contextlib
import secrets
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba

from pymc_apm.numerics.sources import source_digest

#: For functions that only compiled code calls. They compile sooner with no way in from Python.
INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _make_names_unique() -> bool:
    """Give Numba's functions random numbers; return whether it lets us.

    Numba names machine code by a function's name and a number, which starts at 1 in every process.
    A process that loads two pieces with one name, from a cache or from another process, runs the
    first for both. PyTensor 3 replaces the numbering in the same way.
    """
    with contextlib.suppress(Exception):
        from numba.core.bytecode import FunctionIdentity

        FunctionIdentity._unique_ids = iter(lambda: secrets.randbits(96) | 1 << 96, None)
        return FunctionIdentity.from_function(_make_names_unique).unique_id >= 1 << 96
    return False


#: Without this, no machine code may pass from one process to another.
HAS_UNIQUE_NAMES = _make_names_unique()


def cached(compiler: Any = numba.njit, *arguments: Any, **options: Any) -> Callable[[Any], Any]:
    """Return a decorator that compiles once for each state of the sources, or else once a process.

    ``compiler`` is Numba's ``njit``, ``cfunc`` or ``vectorize``.
    """

    def decorate(function: FunctionType) -> Any:
        # No folder may be writable, or Numba's internals may have changed.
        with contextlib.suppress(Exception):
            if HAS_UNIQUE_NAMES and (stamp := source_digest(function.__module__)):
                return _with_files(function, stamp, compiler, arguments, options)
        return compiler(*arguments, **options)(function)

    return decorate


def _with_files(
    function: FunctionType,
    stamp: bytes,
    compiler: Any,
    arguments: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    """Compile with `KernelFiles`. Numba's own cache stays off, should it overlook ours."""
    from numba.core.ccallback import CFunc

    from pymc_apm.numerics.kernel_files import KernelFiles

    files = KernelFiles.of(function, options | {"compiler": compiler.__name__}, stamp)
    if compiler is numba.cfunc:
        (signature,) = arguments
        kernel: Any = CFunc(function, (signature.args, signature.return_type), {}, dict(options))
        kernel._cache = files
        kernel.compile()
    elif compiler is numba.vectorize:
        kernel = compiler(**options)(function)
        kernel._dispatcher.cache = files
        for signature in arguments[0]:
            kernel.add(signature)
        kernel.disable_compile()
    else:
        kernel = compiler(*arguments, **options)(function)
        kernel._cache = files
    return kernel


class Shortcuts(dict[Any, Any]):
    """Calls each kernel's code directly. Its arguments must keep the types of the first call."""

    def __call__(self, kernel: Any, *arguments: Any) -> Any:
        if kernel not in self:
            code = kernel.compile(tuple(map(numba.typeof, arguments)))
            self[kernel] = code if callable(code) else kernel  # Numba does not promise to return it
        return self[kernel](*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shortcuts, ()
