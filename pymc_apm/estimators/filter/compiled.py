"""The filter with its whole time loop compiled around the user's functions."""

import contextlib
import copy
import inspect
import math
import re
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import cloudpickle
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.extending import is_jitted

from pymc_apm.estimators.filter.loop import ROLES, check_states, make_loop
from pymc_apm.estimators.numerics.fast_numpy import with_fast_numpy
from pymc_apm.mcmc.estimator import Array, Values
from pymc_apm.mcmc.interrupts import call_uninterrupted


class NotCompilable(Exception):
    """Numba cannot compile the filter; the message says why."""


def record_type(params: Values) -> np.dtype:
    """Return the record dtype through which compiled code reads ``params["name"]``."""
    arrays = {name: np.asarray(value) for name, value in params.items()}
    fields = [(name, array.dtype, array.shape) for name, array in arrays.items()]
    return np.dtype(fields or [("", np.dtype(int), ())], align=True)


@numba.njit(cache=True)
def _take(x: Array, parents: Array) -> Array:
    out = np.empty(x.shape, x.dtype)
    if x.ndim == 1:
        for i in range(parents.size):
            out[i] = x[parents[i]]
        return out
    rows, new_rows = (
        np.ascontiguousarray(x).reshape(parents.size, -1),
        out.reshape(parents.size, -1),
    )
    for i in range(parents.size):
        for j in range(rows.shape[1]):
            new_rows[i, j] = rows[parents[i], j]
    return out


def _captured(function: Any) -> Iterator[Any]:
    """Yield the outside values that ``function`` may read, attributes of modules included."""
    function = getattr(function, "py_func", function)
    if not inspect.isfunction(function):
        return
    codes = [function.__code__]
    for code in codes:
        codes.extend(constant for constant in code.co_consts if inspect.iscode(constant))
    names = [name for code in codes for name in code.co_names]
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    modules = {np, math}  # their constants stay, and looking costs time on every call
    for value in values:
        if not isinstance(value, ModuleType):
            yield value
        elif value not in modules:
            modules.add(value)
            values.extend(vars(value)[name] for name in names if name in vars(value))


def _outside_values(functions: dict[str, Any]) -> list[Any]:
    kinds = (np.ndarray, np.generic, int, float, tuple)
    captured = (value for function in functions.values() for value in _captured(function))
    return [value for value in captured if isinstance(value, kinds)]


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray | np.generic | float):
        return np.shape(first) == np.shape(second) and (
            np.asarray(first).tobytes() == np.asarray(second).tobytes()
        )
    return callable(first) or first == second


def _reason(role: str, error: Exception) -> str:
    """Cut Numba's page of text down to its first real complaint."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    lines = [line for line in lines if line and not line.startswith(("Failed in", "During"))]
    count = 2 if lines and lines[0].endswith(":") else 1
    return f"{role}: {' '.join(lines[:count])[:300] or type(error).__name__}"


class CompiledLoop:
    """One compilation, good for any N and any data of the same type.

    ``arguments`` are those of the loop after (params, n, rng), and ``state`` is an example of
    the states.
    """

    def __init__(
        self, functions: dict[str, Any], params: Values, arguments: tuple[Any, ...], state: Array
    ) -> None:
        self._functions = functions
        self._dtype = record_type(params)
        self._observed_ndim = arguments[0].ndim
        # Numba bakes these into the machine code, so a change in one calls for a new compilation.
        self._constants = copy.deepcopy(_outside_values(functions))
        self._types = (
            numba.typeof(np.zeros(1, self._dtype)),
            numba.int64,
            numba.typeof(np.random.default_rng(0)),
            *map(numba.typeof, arguments),
        )
        self._state = np.empty((0,) * state.ndim, state.dtype)
        self._entry = self._compile()

    def _compile(self) -> Any:
        try:  # it builds on Numba's internals, whose change must not break the whole package
            from pymc_apm.estimators.numerics.fast_random import FAST_GENERATOR, as_fast
        except Exception as error:
            raise NotCompilable(_reason(f"Numba {numba.__version__}", error)) from None
        options = {"error_model": "numpy", "boundscheck": True}
        # The faster exp and log are for doubles, and would change the type of single states.
        adapt = (lambda function: function) if self._state.dtype == np.float32 else with_fast_numpy
        jitted = {
            role: numba.njit(adapt(getattr(function, "py_func", function)), **options)
            for role, function in self._functions.items()
            if is_jitted(function) or inspect.isfunction(function)
        }
        if strange := [role for role in self._functions if role not in jitted]:
            raise NotCompilable(f"{strange[0]} is not a plain function")
        loop = make_loop(*map(jitted.get, ROLES), _take, numba.njit(check_states))  # type: ignore[call-arg]
        loop, dtype, empty = numba.njit(loop), self._state.dtype.type, self._state.shape

        @numba.njit
        def entry(records, n, rng, observed, seen, threshold, place, report, ancestry, weights):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
            states = [np.empty(empty, dtype)]
            value = loop(
                records[0], n, as_fast(rng), observed, seen, threshold, place, report, states,
                ancestry, weights,
            )  # fmt: skip
            return value, states[1:]

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            try:
                entry.compile(self._types)
            except Exception as error:
                raise NotCompilable(
                    self._find_culprit(jitted, FAST_GENERATOR) or _reason("the loop", error)
                ) from None
        entry.disable_compile()
        return entry

    def _find_culprit(self, jitted: dict[str, Any], rng: Any) -> str | None:
        params, x, observed = self._types[0].dtype, numba.typeof(self._state), self._types[3]
        y = observed.dtype if observed.ndim == 1 else observed.copy(ndim=observed.ndim - 1)
        signatures = {
            "initial": (params, numba.int64, rng),
            "transition": (params, numba.int64, x, rng),
            "log_observation": (params, numba.int64, x, y),
            "proposal": (params, numba.int64, x, y, rng),
            "initial_proposal": (params, numba.int64, y, rng),
        }
        for role, function in jitted.items():
            try:
                function.compile(signatures[role])
            except Exception as error:
                return _reason(role, error)
        states = [jitted[role].nopython_signatures[-1].return_type for role in ROLES[:2]]
        if len({getattr(state, "dtype", None) for state in states}) > 1:
            return f"initial returns {states[0]} but transition {states[1]}; they must agree"
        return None

    def fits(self, params: Values, observed: Array) -> bool:
        """Whether this compilation still describes the functions, for such params and data."""
        return (
            record_type(params) == self._dtype
            and observed.ndim == self._observed_ndim
            and _same(tuple(self._constants), tuple(_outside_values(self._functions)))
        )

    def __call__(
        self, params: Values, n: int, rng: np.random.Generator, *arguments: Any
    ) -> tuple[float, list[Array]]:
        records = np.zeros(1, self._dtype)
        for name, value in params.items():
            records[name] = value
        return call_uninterrupted(self._entry, records, n, rng, *arguments)

    # Numba pickles a function as its source, so each spawned worker would compile it again. Its
    # cache's format carries the machine code instead. That is private API: if it fails, or the
    # worker has another processor, the worker compiles after all.
    def __getstate__(self) -> dict[str, Any]:
        code = None
        with contextlib.suppress(Exception):
            result = self._entry.overloads[self._types]
            if not result.library.has_dynamic_globals:
                code = (_machine(), cloudpickle.dumps(result._reduce()))
        return {**self.__dict__, "_entry": code}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        with contextlib.suppress(Exception):
            machine, code = state["_entry"]
            if machine == _machine():
                entry = numba.njit(_loaded)
                entry.targetctx.refresh()
                entry.add_overload(
                    CompileResult._rebuild(entry.targetctx, *cloudpickle.loads(code))
                )
                entry.disable_compile()
                self._entry = entry
                return
        self._entry = self._compile()


def _loaded(records, n, rng, observed, seen, threshold, place, report, ancestry, weights):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """Lends its signature to machine code that was compiled in another process."""


def _machine() -> tuple[Any, ...]:
    return (numba.__version__, np.__version__, _take.targetctx.codegen().magic_tuple())
