"""A digest of a filter's functions and of all that they read, the same in every process.

Machine code is stored under it. So it covers whatever Numba bakes into that code, and there is none
if the functions read anything that cannot be described in full.
"""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType, ModuleType

import numpy as np

from pymc_apm.estimators.filter.outside import Outside, is_own_function, plain
from pymc_apm.mcmc.captured import ABSENT, is_library
from pymc_apm.patches.compiling import settings_of

#: Their versions are part of each stored file's name.
_LIBRARIES = ("builtins", "math", "numpy", "scipy", "numba")
_OF_CODE = (
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars"),
    *("co_argcount", "co_kwonlyargcount", "co_flags", "co_exceptiontable"),
)


class _Indescribable(Exception):
    """A value may change without a change in anything that is known of it."""


def fingerprint(outside: Outside) -> str | None:
    """Return the digest, if there is one."""
    digest = hashlib.sha256()
    try:
        for part in _described(outside.values, outside.functions):
            digest.update(hashlib.sha256(part).digest())
    except _Indescribable:
        return None
    return digest.hexdigest()


def _described(value: object, functions: list[object]) -> Iterator[bytes]:
    """Yield the parts of a value. What the ``functions`` read is described beside them."""
    yield f"{type(value).__module__}.{type(value).__qualname__}".encode()
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"{value.dtype.descr} {value.shape} {value.strides}".encode()
        yield value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | slice | range | np.dtype | None):
        yield repr(value).encode()
    elif value is not ABSENT and value is not Ellipsis:
        parts = _parts_of(value, functions)
        yield str(len(parts)).encode()
        for part in parts:
            yield from _described(part, functions)


def _parts_of(value: object, functions: list[object]) -> list[object]:
    if isinstance(value, tuple | list):
        return [*getattr(value, "_fields", ()), *value]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, frozenset | set):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return [getattr(value, name) for name in _OF_CODE]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if is_own_function(value) and plain(value) in functions:
        options, signatures = settings_of(value)
        typed = repr((options.pop("locals", None), signatures))
        return [functions.index(plain(value)), options, typed]
    if isinstance(value, ModuleType) and (not is_library(value) or _is_known(value.__name__)):
        return [value.__name__]
    return _of_library(value)


def _is_known(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _of_library(value: object) -> list[object]:
    """Describe a function, a class or a distribution of NumPy's or SciPy's by its name."""
    if inspect.ismethod(value):
        return [value.__self__, value.__name__]
    if type(value).__module__.startswith("scipy.stats"):
        if hasattr(value, "kwds"):
            return [value.dist, value.args, value.kwds]  # type: ignore[attr-defined]
        if hasattr(value, "numargs"):
            return [value.name]  # type: ignore[attr-defined]
    is_named = callable(value) and hasattr(value, "__name__")
    if isinstance(value, np.ufunc) or (is_named and _is_known(getattr(value, "__module__", None))):
        return [getattr(value, "__module__", None), value.__name__]  # type: ignore[attr-defined]
    raise _Indescribable
