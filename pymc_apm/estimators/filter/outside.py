"""The outside values and helpers that Numba bakes into a filter's machine code."""

import contextlib
import functools
import inspect
import types
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from pymc_apm.estimators.captured import is_library, names_in

_ABSENT = object()


def _plain(function: Any) -> Any:
    return function.py_func if is_jitted(function) else function


def _cell_value(cell: Any) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return _ABSENT


def _frozen(value: Any) -> Any:
    """Return something that equals its later self exactly if the compiled code would."""
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return type(value), array.dtype, array.shape, array.tobytes()
    if isinstance(value, tuple):
        return type(value), *map(_frozen, value)
    return (type(value), value) if isinstance(value, int | str | bytes) else id(value)


def _readers(functions: Iterable[Any]) -> list[Callable[[], Any]]:
    """Return a getter for each outside value that the functions or their helpers may read."""
    readers: list[Callable[[], Any]] = []
    queue = [*map(_plain, functions)]
    for function in queue:
        if not inspect.isfunction(function):
            continue
        names, space = names_in(function.__code__), function.__globals__
        own: list[Any] = [
            functools.partial(getattr, function, a) for a in ("__code__", "__defaults__")
        ]
        own += [functools.partial(space.get, name, _ABSENT) for name in names if name in space]
        own += [functools.partial(_cell_value, cell) for cell in function.__closure__ or ()]
        modules = set()
        for read in own:
            value = read()
            if isinstance(value, types.ModuleType) and value not in modules:
                modules.add(value)
                if value.__name__ not in ("numpy", "math"):  # looking costs time on every call
                    inside = vars(value)
                    own += [functools.partial(inside.get, n, _ABSENT) for n in names if n in inside]
            elif is_jitted(value) and value.py_func not in queue:
                queue.append(value.py_func)
        readers += own
    return readers


class Outside:
    """Notices a change in anything that some functions read from outside."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._readers = _readers(functions)
        self._alive = [read() for read in self._readers]  # so that no id is used again
        self._frozen = [*map(_frozen, self._alive)]

    def is_unchanged(self) -> bool:
        return self._frozen == [_frozen(read()) for read in self._readers]


def calls_helpers(function: Any) -> bool:
    """Whether ``function`` can reach any callable outside NumPy and math."""
    return any(callable(read()) for read in _readers([function]))


def rebuilt(function: Any, replace: Callable[[Any], Any], helpers: dict[Any, Any]) -> Any:
    """Return a copy of ``function`` whose globals went through ``replace``.

    Its Numba helpers are copied too, and noted in ``helpers``: the originals would keep the values
    that they were first compiled with.
    """
    function = _plain(function)
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    space = dict(function.__globals__)
    copy = types.FunctionType(function.__code__, space, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    original = helpers.get(function)
    if original is not None:  # made before its contents, which may refer to it
        helpers[function] = numba.jit(locals=original.locals, **original.targetoptions)(copy)
    names = names_in(function.__code__)

    def renewed(value: Any, within: tuple[Any, ...] = ()) -> Any:
        if is_jitted(value) and not is_library(value.py_func):
            if value.py_func not in helpers:
                helpers[value.py_func] = value
                rebuilt(value, lambda item: item, helpers)
            return helpers[value.py_func]
        if isinstance(value, types.ModuleType) and not is_library(value) and value not in within:
            module, inside = types.ModuleType(value.__name__), vars(value)
            vars(module).update(inside)
            vars(module).update(
                {n: renewed(inside[n], (*within, value)) for n in names if n in inside}
            )
            return module
        return value

    space.update({name: replace(renewed(space[name])) for name in names if name in space})
    for new, old in zip(cells, function.__closure__ or (), strict=True):
        if (value := _cell_value(old)) is not _ABSENT:
            new.cell_contents = renewed(value)
    if original is not None and not getattr(original, "_can_compile", True):  # explicit signatures
        for signature in original.nopython_signatures:
            helpers[function].compile(signature)
        helpers[function].disable_compile()
    return copy
