"""The filter with its whole time loop compiled around the user's functions."""

import contextlib
import copy
import hashlib
import inspect
import itertools
import re
import secrets
import warnings
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numba
import numpy as np
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler import CompileResult
from numba.extending import is_jitted

from pymc_apm.estimators.filter.loop import ROLES, check_states, make_loop
from pymc_apm.estimators.filter.outside import Outside, rebuilt
from pymc_apm.estimators.numerics.caching import cached
from pymc_apm.estimators.numerics.fast_numpy import faster
from pymc_apm.mcmc.estimator import Array, Values
from pymc_apm.mcmc.interrupts import call_uninterrupted


class NotCompilable(Exception):
    """Numba cannot compile the filter; the message says why."""


def record_type(params: Values) -> np.dtype:
    """Return the record dtype through which compiled code reads ``params["name"]``."""
    arrays = {name: np.asarray(value) for name, value in params.items()}
    fields = [(name, array.dtype, array.shape) for name, array in arrays.items()]
    return np.dtype(fields or [("", np.dtype(int), ())], align=True)


@cached()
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


@contextlib.contextmanager
def _unique_symbols() -> Iterator[None]:
    """Keep the names in this machine code apart from those of every other process.

    Numba numbers its functions from 1 in each. A worker that loads two libraries with one name
    in them runs the first for both.
    """
    numbering = getattr(FunctionIdentity, "_unique_ids", None)
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(96))
    try:
        yield
    finally:
        FunctionIdentity._unique_ids = numbering


def _reason(role: str, error: Exception) -> str:
    """Cut Numba's page of text down to its first real complaint."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    lines = [line for line in lines if line and not line.startswith(("Failed in", "During"))]
    count = 2 if lines and lines[0].endswith(":") else 1
    return f"{role}: {' '.join(lines[:count])[:300] or type(error).__name__}"


class CompiledLoop:
    """One compilation, good for any N and any data of the same type.

    ``arguments`` are those of the loop after (params, n, rng), for a pass with history, and
    ``state`` is an example of the states.
    """

    def __init__(
        self, functions: dict[str, Any], params: Values, arguments: tuple[Any, ...], state: Array
    ) -> None:
        self._functions = functions
        self._dtype = record_type(params)
        self._observed_ndim = arguments[0].ndim
        self._outside = Outside(functions.values())
        self._example = copy.deepcopy((params, arguments))
        self._types = (
            numba.typeof(np.zeros(1, self._dtype)),
            numba.int64,
            numba.typeof(np.random.default_rng(0)),
            *map(numba.typeof, arguments),
        )
        self._state = np.empty((0,) * state.ndim, state.dtype)
        self._entry = self._compile()

    @_unique_symbols()
    def _compile(self) -> Any:
        try:  # it builds on Numba's internals, whose change must not break the whole package
            from pymc_apm.estimators.numerics.fast_random import FAST_GENERATOR, as_fast
        except Exception as error:
            raise NotCompilable(_reason(f"Numba {numba.__version__}", error)) from None
        options = {"error_model": "numpy", "boundscheck": True}
        # The faster exp and log are for doubles, and would change the type of single states.
        replace = (lambda value: value) if self._state.dtype == np.float32 else faster
        try:
            helpers: dict[Any, Any] = {}
            jitted = {
                role: numba.njit(rebuilt(function, replace, helpers), **options)
                for role, function in self._functions.items()
                if is_jitted(function) or inspect.isfunction(function)
            }
        except Exception as error:
            raise NotCompilable(_reason("a helper", error)) from None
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
            and self._outside.is_unchanged()
        )

    def __call__(
        self, params: Values, n: int, rng: np.random.Generator, *arguments: Any
    ) -> tuple[float, list[Array]]:
        records = np.zeros(1, self._dtype)
        for name, value in params.items():
            records[name] = value
        return call_uninterrupted(self._entry, records, n, rng, *arguments)

    def _proof(self) -> bytes:
        """Return a digest of one small pass: its estimate and all of its states."""
        params, arguments = copy.deepcopy(self._example)
        arguments[0].flags.writeable = False
        value, states = self(params, arguments[-1].size, np.random.default_rng(0), *arguments)
        return hashlib.sha256(np.float64(value).tobytes() + np.array(states).tobytes()).digest()

    # Numba pickles a function as its source, so each spawned worker would compile it again. Its
    # cache's format carries the machine code instead. That is private API: if it fails, the worker
    # has another processor, or the code does not repeat a pass there, the worker compiles.
    def __getstate__(self) -> dict[str, Any]:
        code = None
        with contextlib.suppress(Exception):
            result = self._entry.overloads[self._types]
            if not result.library.has_dynamic_globals and self._outside.is_unchanged():
                code = (_machine(), self._proof(), cloudpickle.dumps(result._reduce()))
        return {**self.__dict__, "_entry": code, "_outside": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._outside = Outside(self._functions.values())
        with contextlib.suppress(Exception):
            machine, proof, code = state["_entry"]
            if machine == _machine():
                self._entry = entry = numba.njit(_loaded)
                entry.targetctx.refresh()
                entry.add_overload(
                    CompileResult._rebuild(entry.targetctx, *cloudpickle.loads(code))
                )
                entry.disable_compile()
                if self._proof() == proof:
                    return
        self._entry = self._compile()


def _loaded(records, n, rng, observed, seen, threshold, place, report, ancestry, weights):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """Lends its signature to machine code that was compiled in another process."""


def _machine() -> tuple[Any, ...]:
    return (numba.__version__, np.__version__, _take.targetctx.codegen().magic_tuple())
