"""What a user's function can be seen to read besides its arguments."""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.engine import BuiltIn, Engine, Filtering, engine_of

ABSENT = object()
_MOST_OBJECTS = 20_000
_MOST_ITEMS = 1000  # of one container


def names_in(code: CodeType) -> list[str]:
    """Return the global names, attributes and literal texts of some code, nested code included."""
    names = [*code.co_names, *(item for item in code.co_consts if isinstance(item, str))]
    for inner in filter(inspect.iscode, code.co_consts):
        names += names_in(inner)
    return list(dict.fromkeys(names))


def is_library(item: Any) -> bool:
    """Whether a module or a function belongs to Python or to an installed package."""
    name = item.__name__ if isinstance(item, ModuleType) else item.__module__ or ""
    if name.partition(".")[0] in sys.stdlib_module_names:
        return True
    parts = Path(getattr(sys.modules.get(name), "__file__", None) or "").parts
    return name != "__main__" and bool({"site-packages", "dist-packages"} & set(parts))


def as_numbers(value: Any) -> Array | None:
    """Return ``value`` as floats if it is numeric data, whatever holds it."""
    with contextlib.suppress(Exception):  # nearly anything can be captured
        if hasattr(value, "get_value") and hasattr(value, "owner"):
            value = value.get_value()
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        if hasattr(value, "iloc"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(value, list | tuple) and not isinstance(
            value[0], float | int | list | np.number
        ):
            return None
        if isinstance(value, list | tuple | float | int | np.ndarray | np.number) or hasattr(
            value, "coords"
        ):
            array = np.asarray(value)
            return array.astype(float) if array.dtype.kind in "fiub" else None
    return None


def cell_value(cell: Any) -> Any:
    """Return what a cell of a closure holds, or `ABSENT`."""
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return ABSENT


def references(function: Any) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield the name of each global, enclosed or default value of a function, and its getter."""
    code, space, partial = function.__code__, function.__globals__, functools.partial
    for name in filter(space.__contains__, names_in(code)):
        yield name, partial(space.get, name, ABSENT)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield name, partial(cell_value, cell)
    with_default = code.co_varnames[: code.co_argcount][::-1][: len(function.__defaults__ or ())]
    for place, name in enumerate(with_default):
        yield name, partial(lambda k: function.__defaults__[k], -1 - place)
    for name in function.__kwdefaults__ or ():
        yield name, partial(function.__kwdefaults__.get, name)


def _parts(name: str, value: Any, names: dict[str, None]) -> Iterator[tuple[str, Any]]:
    """Yield what lies one step inside ``value``, as far as code with these names can reach it."""
    if isinstance(value, functools.partial):
        yield from ((name, value.func), *value.keywords.items())
        yield from ((f"argument {i}", item) for i, item in enumerate(value.args))
    elif inspect.ismethod(value):
        yield from ((name, value.__func__), (name, value.__self__))
    elif isinstance(value, dict) or (hasattr(type(value), "iloc") and value.ndim == 2):
        keys = [key for key in value if isinstance(key, str) and key in names] or list(value)
        yield from ((f"{name}[{key!r}]", value[key]) for key in keys[:_MOST_ITEMS])
    elif isinstance(value, list | tuple):
        if as_numbers(value) is None:
            yield from ((f"{name}[{i}]", item) for i, item in enumerate(value[:_MOST_ITEMS]))
    elif hasattr(type(value), "py_func") or "py_func" in getattr(value, "__dict__", ()):
        yield name, value.py_func
    elif not (isinstance(value, ModuleType) and is_library(value)):
        for attribute in ("__call__", *names):
            found = inspect.getattr_static(value, attribute, None)
            if found is not None:
                yield f"{name}.{attribute}", found


def captured(subject: Any, name: str = "estimator") -> Iterator[tuple[str, Any]]:
    """Yield the data, functions and built-in estimators that ``subject`` may use, by name.

    This follows names through functions, containers and attributes, and runs no user code. It
    cannot see into libraries or files, and may report what is never used.
    """
    queue, seen = [(name, subject)], {id(subject)}
    names: dict[str, None] = {}
    holders: list[tuple[str, Any]] = []
    while queue and len(seen) < _MOST_OBJECTS:
        found: list[tuple[str, Any]] = []
        fresh, known = [], len(names)
        for name, value in queue:
            is_table = hasattr(type(value), "iloc") and value.ndim == 2
            if isinstance(value, BuiltIn) or (not is_table and as_numbers(value) is not None):
                yield name, value
            elif not inspect.isfunction(value):
                fresh.append((name, value))
            elif value is subject or not is_library(value) or "pymc_apm" in value.__module__:
                yield name, value
                names.update(dict.fromkeys(names_in(value.__code__)))
                found += ((key, read()) for key, read in references(value))
        holders += fresh
        for name, value in holders if len(names) > known else fresh:
            if not isinstance(value, str | int | type | None):
                found += _parts(name, value, names)
        queue = []
        for name, value in found:
            # A frame makes a new object for each look at a column.
            key = name if hasattr(type(value), "iloc") else id(value)
            if key not in seen:
                seen.add(key)  # type: ignore[arg-type]
                queue.append((name, value))


def engines_in(estimator: object) -> list[Engine]:
    """Return the engines of the built-in estimators that ``estimator`` is or may call."""
    return [engine_of(value) for _, value in captured(estimator) if isinstance(value, BuiltIn)]


def holdings(estimator: object) -> dict[str, Any]:
    """Return, by name, all the data and functions that an estimator can be seen to use."""
    found, queue = {}, [("estimator", estimator)]
    for name, subject in queue:
        for key, value in captured(subject, name):
            if isinstance(value, BuiltIn):
                parts = engine_of(value).contents().items()
                queue += [(f"{key}'s {part}", item) for part, item in parts if len(queue) < 999]
            else:
                found[key if key == name else f"{key} in {name}"] = value
    return found


def filters_of(estimator: object) -> list[Filtering]:
    """Return those of the `engines_in` an estimator that may run compiled code."""
    filters = (engine for engine in engines_in(estimator) if isinstance(engine, Filtering))
    return [engine for engine in filters if engine.may_be_compiled]
