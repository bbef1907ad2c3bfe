"""The outside values and helpers that Numba bakes into a filter's machine code."""

import functools
import inspect
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from pymc_apm.mcmc.captured import ABSENT, is_library, names_in, references
from pymc_apm.patches.compiling import settings_of

# Of these, the same object means the same state. That is quick to see, and every pass looks.
_FIXED = (int, float, str, types.FunctionType, types.CodeType, types.ModuleType)
_NOTHING = object()


def plain(function: Any) -> Any:
    """Return the Python function under a Numba one."""
    return function.py_func if is_jitted(function) else function


def _frozen(value: object) -> object:
    """Return something that equals its later self exactly if the compiled code would."""
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return type(value), array.dtype, array.shape, array.tobytes()
    if isinstance(value, tuple | list):
        return type(value), *map(_frozen, value)
    if isinstance(value, dict):
        return _frozen(list(value.items()))
    if isinstance(value, functools.partial):
        return _frozen((value.func, value.args, value.keywords))
    if inspect.isfunction(plain(value)):  # what it reads has readers of its own
        return type(value), id(plain(value).__code__), repr(settings_of(value))
    return (type(value), value) if isinstance(value, int | str | bytes) else id(value)


def is_own_function(value: object) -> bool:
    """Whether ``value`` is a function of the user's, decorated by Numba or not."""
    if isinstance(value, functools.partial):
        return is_own_function(value.func)
    return inspect.isfunction(plain(value)) and not is_library(plain(value))


def _readers(queue: list[Any]) -> list[Callable[[], Any]]:
    """Return a getter for each outside value that some plain functions may read.

    Their helpers are added to the ``queue``, and are read too.
    """
    readers: list[Callable[[], Any]] = [
        functools.partial(queue.__getitem__, k) for k in range(len(queue))
    ]
    for function in queue:
        if isinstance(function, functools.partial):
            queue.append(plain(function.func))
        if not inspect.isfunction(function):
            continue
        names = names_in(function.__code__)
        getters: list[Any] = [functools.partial(getattr, function, "__code__")]
        getters += [read for _, read in references(function)]
        modules = set()
        for read in getters:
            value = read()
            if isinstance(value, types.ModuleType) and value not in modules:
                modules.add(value)
                if value.__name__ not in ("numpy", "math"):  # looking costs time on every call
                    inside = filter(vars(value).__contains__, names)
                    getters += [functools.partial(vars(value).get, n, ABSENT) for n in inside]
            elif is_own_function(value) and plain(value) not in queue:
                queue.append(plain(value))
        readers += getters
    return readers


class Outside:
    """Notices a change in anything that some functions read from outside."""

    def __init__(self, functions: Iterable[Any]) -> None:
        #: The given functions, then all their helpers.
        self.functions = [*map(plain, functions)]
        self._readers = _readers(self.functions)
        self.values = [read() for read in self._readers]  # kept, so that no id is used again
        #: Equal for two sets of functions exactly if they would compile alike.
        self.state = [*map(_frozen, self.values)]
        self._fixed = [value if isinstance(value, _FIXED) else _NOTHING for value in self.values]

    def is_unchanged(self) -> bool:
        for read, fixed, state in zip(self._readers, self._fixed, self.state, strict=True):
            if (value := read()) is not fixed and _frozen(value) != state:
                return False
        return True


def outside_values(function: Any) -> list[Any]:
    """Return what ``function`` can reach, other than NumPy and math."""
    return [read() for read in _readers([plain(function)])[1:]]


def codes_of(functions: Iterable[object]) -> list[types.CodeType]:
    """Return the code of some functions and of all their helpers."""
    return [value for f in functions for value in outside_values(f) if inspect.iscode(value)]
