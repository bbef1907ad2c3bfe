"""Which loop runs a filter: compiled in one of two dialects, or NumPy's."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.compiled import CompiledLoop, NotCompilable
from pymc_apm.estimators.filter.complaints import explain
from pymc_apm.estimators.filter.outside import Outside
from pymc_apm.estimators.filter.passing import AsRecord, AsTuple
from pymc_apm.mcmc.estimator import Values, copy_params


class Compiler:
    """Keeps one filter's compiled loop up to date."""

    def __init__(self, functions: dict[str, Any], dialects: Any = None) -> None:
        self._functions, self._dialects = functions, dialects
        self.loop: CompiledLoop | None = None
        #: The loops of a panel's units, which share those that they can.
        self.library: list[CompiledLoop] | None = None
        self._outside: Outside | None = None
        self._in_python: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_outside": None, "_in_python": None}

    def update(
        self,
        params: Values,
        observed: Array,
        arguments: Callable[[], Any],
        trial: Callable[[], list[Array]],
    ) -> None:
        """Compile unless the loop still fits. ``trial()`` gives a small NumPy pass's states."""
        if self._outside is None and self.loop is not None:  # just arrived in a worker
            self._outside = Outside(self._functions.values())
        if (
            self.loop
            and self._outside
            and self.loop.fits(params, observed)
            and self._outside.is_unchanged()
        ):
            return
        self.loop, self._outside, self._in_python = None, Outside(self._functions.values()), None
        for loop in self.library or ():
            if loop.outside.state == self._outside.state and loop.fits(params, observed):
                self.loop = loop
                return
        has_arrays = any(np.ndim(value) for value in params.values())
        passing = AsTuple if has_arrays or self.library is not None else AsRecord
        strict, natural = self._dialects or _dialects()
        try:
            self.loop = CompiledLoop(
                self._functions, params, passing, arguments(), self._first_state(params), strict
            )
        except NotCompilable:
            # A mistake in the functions gets a clearer message from NumPy than from Numba.
            states = trial()
            state = states[0].astype(np.result_type(*states))
            self.loop = CompiledLoop(self._functions, params, passing, arguments(), state, natural)
        if self.library is not None:
            self.library.append(self.loop)

    def in_python(self) -> dict[str, Any]:
        """Return the functions that the loop must agree with. Call `update` first."""
        assert self.loop is not None and self._outside is not None
        if self._in_python is None:
            self._in_python = self.loop.dialect.in_python(self._functions, self._outside.values)
        return self._in_python

    def _first_state(self, params: Values) -> Array:
        with (
            contextlib.suppress(Exception),
            np.errstate(all="ignore"),
        ):  # the run itself will say why
            return np.asarray(
                self._functions["initial"](copy_params(params), 3, np.random.default_rng(0))
            )
        return np.empty(3)


def _dialects() -> tuple[Any, Any]:
    try:  # they build on Numba's internals, whose change must not break the whole package
        from pymc_apm.estimators.filter.dialects import Natural, Strict
    except Exception as error:
        raise NotCompilable(explain("a helper", error)) from None
    return Strict, Natural
