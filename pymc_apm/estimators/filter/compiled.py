"""The filter with its whole time loop compiled around the user's functions."""

import contextlib
import copy
import hashlib
import inspect
import warnings
from typing import Any
from unittest import mock

import cloudpickle
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.extending import overload
from numba.np import arrayobj

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.complaints import explain
from pymc_apm.estimators.filter.loop import ROLES, check_states, make_loop
from pymc_apm.estimators.filter.outside import Outside
from pymc_apm.mcmc.captured import names_in
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.mcmc.interrupts import call_uninterrupted
from pymc_apm.numerics import special
from pymc_apm.numerics.caching import HAS_UNIQUE_NAMES, cached


class NotCompilable(Exception):
    """Numba cannot compile the filter; the message says why."""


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


_check = cached()(check_states)


def _mismatch(source: Any, target: Any) -> None:
    """Raise the error for an array that does not fit the slice to which it is assigned."""


@overload(_mismatch, strict=False)
def _mismatch_overload(source: Any, target: Any) -> Any:
    def mismatch(source: Any, target: Any) -> None:
        raise ValueError("cannot assign an array to a slice of another shape")

    return mismatch


def _brief_errors() -> Any:
    """Leave the shapes out of that error: formatting them is a third of a filter's compiling."""
    return mock.patch.object(arrayobj, "raise_with_shape_context", _mismatch, create=True)


class CompiledLoop:
    """One compilation, good for any N and any data of the same type.

    ``passing`` is a class of `passing`. ``arguments`` are those of the loop after (params, n, rng),
    for a pass with history, and ``state`` is an example of the states.
    """

    def __init__(
        self,
        functions: dict[str, Any],
        params: Values,
        passing: type,
        arguments: tuple[Any, ...],
        state: Array,
        dialect: Any,
    ) -> None:
        self.dialect, self.is_natural = dialect, dialect.is_natural
        self._functions = functions
        self._passing = passing(params)
        self.outside = Outside(functions.values())
        self._example = copy.deepcopy((params, arguments))
        self._state = np.empty((0,) * state.ndim, state.dtype)
        self._types = (
            numba.typeof(self._passing.pack(params)),
            numba.int64,
            numba.typeof(np.random.default_rng(0)),
            *map(numba.typeof, (*arguments, 0, self._state)),
        )
        self._entry = self._compile()

    def _files(self) -> Any:
        """Return where the machine code is kept, if anywhere."""
        with contextlib.suppress(Exception):  # no folder may be writable, or Numba may have changed
            from pymc_apm.estimators.filter.stored_code import files_for

            form = repr((list(self._functions), self._passing.form, self._types))
            return files_for(self.outside, self.dialect, form)
        return None

    def _compile(self) -> Any:
        files = self._files()
        if files and not self.is_natural and files.was_refused:
            raise NotCompilable("the loop")
        try:
            dialect = self.dialect(self._state.dtype != np.float32)
            jitted = {role: dialect.role(function) for role, function in self._functions.items()}
        except Exception as error:
            raise NotCompilable(explain("a helper", error)) from None
        if strange := [role for role, function in jitted.items() if function is None]:
            raise NotCompilable(
                f"{strange[0]}: it is not a plain function.\nInstead, write it as one."
            )
        dtype, empty, convert, unpack = (
            self._state.dtype.type,
            self._state.shape,
            dialect.convert,
            self._passing.unpacker(),
        )
        roles = dict(jitted)
        if self.is_natural:  # whole numbers at the start may turn into floats
            first = jitted["initial"]
            roles["initial"] = numba.njit(
                lambda params, n, rng: first(params, n, rng).astype(dtype), inline="always"
            )
        # Inlined, since each function that stands by itself has all its callees optimised again.
        loop = make_loop(*map(roles.get, ROLES), _take, _check)  # type: ignore[call-arg]
        loop = numba.njit(loop, inline="always")

        @numba.njit(no_cfunc_wrapper=True)
        def entry(
            packed: Any, n: int, rng: Any, observed: Array, seen: Array, threshold: float,
            place: Array, report: Array, ancestry: Array, weights: Array, first: int, before: Array,
        ) -> tuple[float, list[Array]]:  # fmt: skip
            states = [np.empty(empty, dtype)]
            value = loop(
                unpack(packed), n, convert(rng), observed, seen, threshold, place, report, states,
                ancestry, weights, first, before,
            )  # fmt: skip
            return value, states[1:]

        if files:
            special.linked()  # stored code calls them by name
            entry._cache = files
        with exclusive(), _brief_errors(), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            try:
                entry.compile(self._types)
            except Exception as error:
                if files and not self.is_natural and isinstance(error, numba.NumbaError):
                    files.note_refusal()
                # The strict dialect's complaint is never shown, so do not look for it.
                culprit = (
                    self._find_culprit(jitted, unpack, dialect.generator) if self.is_natural else ""
                )
                raise NotCompilable(culprit or explain("the loop", error)) from None
        entry.disable_compile()
        return entry

    def _find_culprit(self, jitted: dict[str, Any], unpack: Any, rng: Any) -> str | None:
        unpack.compile(self._types[:1])
        params, x, observed = (
            unpack.nopython_signatures[0].return_type,
            numba.typeof(self._state),
            self._types[3],
        )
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
                return explain(role, error, self._functions[role])
        returned = jitted["transition"].nopython_signatures[-1].return_type
        if getattr(returned, "dtype", None) != x.dtype:
            return (
                f"transition: it returns {returned} for states of {x}.\nInstead, keep to one type."
            )
        return None

    def fits(self, params: Values, observed: Array) -> bool:
        """Whether this compilation is for such params and data."""
        return (
            self._passing.form_of(params) == self._passing.form
            and observed.ndim == self._types[3].ndim
        )

    def __call__(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        arguments: tuple[Any, ...],
        first: int = 0,
        before: Array | None = None,
    ) -> tuple[float, list[Array]]:
        x = self._state if before is None else np.array(before, self._state.dtype, order="C")
        packed = self._passing.pack(params)
        return call_uninterrupted(self._entry, packed, n, rng, *arguments, first, x)

    def reads_single_precision(self, params: Values) -> bool:
        """Whether the functions may round to float32. NumPy and Numba do so at other places."""
        codes = (own for own in self.outside.values if inspect.iscode(own))
        return any("float32" in names_in(code) for code in codes) or any(
            own is np.float32 or getattr(own, "dtype", None) == np.float32
            for own in (*params.values(), *self.outside.values)
        )

    def _proof(self) -> bytes:
        """Return a digest of one small pass: its estimate and all of its states."""
        params, arguments = copy.deepcopy(self._example)
        arguments[0].flags.writeable = False
        value, states = self(params, arguments[-1].size, np.random.default_rng(0), arguments)
        return hashlib.sha256(np.float64(value).tobytes() + np.array(states).tobytes()).digest()

    # Numba pickles a function as its source, so each spawned worker would compile it again. Its
    # cache's format carries the machine code instead. That is private API: if it fails, the worker
    # has another processor, or the code does not repeat a pass there, the worker compiles.
    def __getstate__(self) -> dict[str, Any]:
        code = None
        with contextlib.suppress(Exception):
            result = self._entry.overloads[self._types]
            is_portable = HAS_UNIQUE_NAMES and not result.library.has_dynamic_globals
            if is_portable and self.outside.is_unchanged():
                stored = getattr(self._entry._cache, "loaded", None)
                code = (_machine(), self._proof(), cloudpickle.dumps(stored or result._reduce()))
        return {**self.__dict__, "_entry": code, "outside": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.outside = Outside(self._functions.values())
        with contextlib.suppress(Exception):
            machine, proof, code = state["_entry"]
            if machine == _machine():
                special.linked()
                self._entry = entry = numba.njit(_loaded)
                entry.targetctx.refresh()
                entry.add_overload(
                    CompileResult._rebuild(entry.targetctx, *cloudpickle.loads(code))
                )
                entry.disable_compile()
                if self._proof() == proof:
                    return
        self._entry = self._compile()


def _loaded(
    packed: Any, n: int, rng: Any, observed: Array, seen: Array, threshold: float,
    place: Array, report: Array, ancestry: Array, weights: Array, first: int, before: Array,
) -> None:  # fmt: skip
    """Lends its signature to machine code that was compiled in another process."""


def _machine() -> tuple[Any, ...]:
    return (numba.__version__, np.__version__, _take.targetctx.codegen().magic_tuple())
