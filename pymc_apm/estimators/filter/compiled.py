"""The filter with its whole time loop compiled around the user's functions."""

import contextlib
import copy
import hashlib
import warnings
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.complaints import explain
from pymc_apm.estimators.filter.fingerprint import fingerprint
from pymc_apm.estimators.filter.loop import ARGUMENTS, ROLES, check_states, make_loop
from pymc_apm.estimators.filter.outside import Outside, codes_of
from pymc_apm.estimators.filter.passing import AsRecord, AsTuple
from pymc_apm.mcmc.captured import names_in
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.numerics import special
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.sources import source_digest
from pymc_apm.patches.compiling import slice_errors_by
from pymc_apm.patches.generators import addresses_of, generator_at
from pymc_apm.patches.machine_code import (
    KernelFiles,
    exported,
    folder_for,
    imported,
    make_names_unique,
)

_MOST_FILES = 300  # of about half a megabyte; each edit of a filter leaves one behind


class NotCompilable(Exception):
    """Numba cannot compile the filter; the message says why."""


@cached()
def _take(x: Array, parents: Array) -> Array:
    out = np.empty(x.shape, x.dtype)
    if x.ndim == 1:
        for i in range(parents.size):
            out[i] = x[parents[i]]
        return out
    rows = np.ascontiguousarray(x).reshape(parents.size, -1)
    new_rows = out.reshape(parents.size, -1)
    for i in range(parents.size):
        for j in range(rows.shape[1]):
            new_rows[i, j] = rows[parents[i], j]
    return out


@cached()
def _stacked(states: list[Array]) -> Array:
    """Join the states of all times. Ctrl-C can get lost while Numba hands over a list of arrays."""
    out = np.empty((len(states), *states[0].shape), states[0].dtype)
    rows = out.reshape(len(states), -1)
    for t, x in enumerate(states):
        for i, value in enumerate(x.ravel()):
            rows[t, i] = value
    return out


@register_jitable
def _mismatch(source: tuple[int, ...], target: tuple[int, ...]) -> None:
    raise ValueError("cannot assign an array to a slice of another shape")


class CompiledLoop:
    """One compilation, good for any N and any data of the same type.

    ``arguments`` are those of the loop after (params, n, rng), for a pass with history, and
    ``state`` is an example of the states.
    """

    def __init__(
        self,
        functions: dict[str, Any],
        params: Values,
        passing: type[AsRecord | AsTuple],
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
        given = self._passing.pack(params), 0, addresses_of(np.random.default_rng(0)), arguments
        self._types = tuple(map(numba.typeof, (*given, 0, self._state)))
        self._observed_type = numba.typeof(arguments[0])
        self._entry = self._compile()

    def _files(self) -> KernelFiles | None:
        """Return where the machine code is kept, if anywhere."""
        dialect = self.dialect.__module__, self.dialect.__name__
        stamps = [source_digest(__name__), source_digest(dialect[0])]
        with contextlib.suppress(Exception):  # no folder may be writable, or Numba may have changed
            if all(stamps) and (digest := fingerprint(self.outside)):
                _make_room(folder := folder_for(make_loop) / "filters")
                recipe = (digest, dialect, list(self._functions), self._passing.form, self._types)
                return KernelFiles(folder, "filter", recipe, b"".join(filter(None, stamps)))
        return None

    def _compile(self) -> Any:
        make_names_unique()  # even without files, since a worker may get the code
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
        dtype, empty = self._state.dtype.type, self._state.shape
        convert, unpack = dialect.convert, self._passing.unpacker()
        roles = dict(jitted)
        if self.is_natural:  # whole numbers at the start may turn into floats
            first = jitted["initial"]
            roles["initial"] = numba.njit(
                lambda params, n, rng: first(params, n, rng).astype(dtype), inline="always"
            )
        # Inlined, since each function that stands by itself has all its callees optimised again.
        loop = make_loop(*map(roles.get, ROLES), _take, check_states)  # type: ignore[call-arg]
        loop = numba.njit(loop, inline="always")

        @numba.njit(no_cfunc_wrapper=True)
        def entry(
            packed: Any, n: int, rng: tuple[int, ...], arguments: Any, first: int, before: Array
        ) -> tuple[float, Array]:
            observed, seen, threshold, place, report, ancestry, weights = arguments
            states = [np.empty(empty, dtype)]
            value = loop(
                unpack(packed), n, convert(generator_at(rng)), observed, seen, threshold, place,
                report, states, ancestry, weights, first, before,
            )  # fmt: skip
            return value, _stacked(states[1:])

        if files:
            special.linked()  # stored code calls them by name
            files.serve(entry)
        with exclusive(), slice_errors_by(_mismatch), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            try:
                entry.compile(self._types)
            except Exception as error:
                if self.is_natural:
                    culprit = self._find_culprit(jitted, unpack, dialect.generator)
                    raise NotCompilable(culprit or explain("the loop", error)) from None
                if files and isinstance(error, numba.NumbaError):
                    files.note_refusal()
                raise NotCompilable("the loop") from None  # never shown: the natural one is next
        entry.disable_compile()
        return entry

    def _find_culprit(
        self, jitted: dict[str, Any], unpack: Any, rng: numba.types.Type
    ) -> str | None:
        unpack.compile(self._types[:1])
        params = unpack.nopython_signatures[0].return_type
        x, observed = numba.typeof(self._state), self._observed_type
        y = observed.dtype if observed.ndim == 1 else observed.copy(ndim=observed.ndim - 1)
        kinds = {"params": params, "n": numba.int64, "t": numba.int64, "x": x, "y": y, "rng": rng}
        for role, function in jitted.items():
            try:
                function.compile(tuple(kinds[name] for name in ARGUMENTS[role]))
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
        is_alike = self._passing.form_of(params) == self._passing.form
        return is_alike and observed.ndim == self._observed_type.ndim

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
        value, states = self._entry(packed, n, addresses_of(rng), arguments, first, x)
        return value, list(states)

    def reads_single_precision(self, params: Values) -> bool:
        """Whether the functions may round to float32. NumPy and Numba do so at other places."""
        codes = codes_of(self._functions.values())
        return any("float32" in names_in(code) for code in codes) or any(
            value is np.float32 or getattr(value, "dtype", None) == np.float32
            for value in (*params.values(), *self.outside.values)
        )

    def _proof(self) -> bytes:
        """Return a digest of one small pass: its estimate and all of its states."""
        params, arguments = copy.deepcopy(self._example)
        arguments[0].flags.writeable = False
        value, states = self(params, arguments[-1].size, np.random.default_rng(0), arguments)
        return hashlib.sha256(np.float64(value).tobytes() + np.array(states).tobytes()).digest()

    # A spawned worker gets the machine code. It compiles only if that cannot be sent, is for
    # another processor, or does not repeat a pass there.
    def __getstate__(self) -> dict[str, Any]:
        sent = None
        with contextlib.suppress(Exception):  # the functions may fail in that pass
            if self.outside.is_unchanged() and (code := exported(self._entry)):
                sent = self._proof(), code
        return {**self.__dict__, "_entry": sent, "outside": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.outside = Outside(self._functions.values())
        with contextlib.suppress(Exception):
            proof, code = state["_entry"]
            special.linked()
            self._entry = imported(code, lambda packed, n, rng, arguments, first, before: None)
            if self._entry and self._proof() == proof:
                return
        self._entry = self._compile()


def _make_room(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        for path in sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime)[:-_MOST_FILES]:
            path.unlink()
