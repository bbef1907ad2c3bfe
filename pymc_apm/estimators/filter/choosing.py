"""Which loop runs a filter: compiled in one of two dialects, or NumPy's."""

import contextlib
import functools
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.compiled import CompiledLoop, NotCompilable
from pymc_apm.estimators.filter.complaints import explain
from pymc_apm.estimators.filter.outside import Outside
from pymc_apm.estimators.filter.passes import arguments_for, make_pass
from pymc_apm.estimators.filter.passing import AsRecord, AsTuple
from pymc_apm.mcmc.estimator import Values, copy_params


class Compiler:
    """Keeps one filter's compiled loop up to date."""

    def __init__(
        self, functions: dict[str, Any], dialects: tuple[type, type] | None = None
    ) -> None:
        self._functions, self._dialects = functions, dialects
        self.loop: CompiledLoop | None = None
        #: The loops of a panel's units, which share those that they can.
        self.library: list[CompiledLoop] | None = None
        self._outside: Outside | None = None
        self._in_python: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_outside": None, "_in_python": None}

    def update(self, params: Values, observed: Array, seen: Array, threshold: float) -> None:
        """Compile unless the loop still fits."""
        if self._outside is None and self.loop is not None:  # just arrived in a worker
            self._outside = Outside(self._functions.values())
        is_current = self._outside is not None and self._outside.is_unchanged()
        if is_current and self.loop and self.loop.fits(params, observed):
            return
        self.loop, self._outside, self._in_python = None, Outside(self._functions.values()), None
        for loop in self.library or ():
            if loop.outside.state == self._outside.state and loop.fits(params, observed):
                self.loop = loop
                return
        self.loop = self._compile(params, (observed, seen, threshold))
        if self.library is not None:
            self.library.append(self.loop)

    def _compile(self, params: Values, data: tuple[Array, Array, float]) -> CompiledLoop:
        try:  # only now, as this loads the compiled samplers
            from pymc_apm.estimators.filter.dialects import Natural, Strict
        except Exception as error:
            raise NotCompilable(explain("a helper", error)) from None
        strict, natural = self._dialects or (Strict, Natural)
        has_arrays = any(np.ndim(value) for value in params.values())
        passing = AsTuple if has_arrays or self.library is not None else AsRecord
        example, trial = (arguments_for(*data, n, report=False, history=True) for n in (3, 5))
        build = functools.partial(CompiledLoop, self._functions, params, passing, example)
        with contextlib.suppress(NotCompilable):
            return build(self._first_state(params), strict)
        # A mistake in the functions gets a clearer message from NumPy than from Numba.
        with np.errstate(all="ignore"):
            rng = np.random.default_rng(0)
            run = make_pass(self._functions, None, copy_params(params), rng, trial)
        return build(run.states[0].astype(np.result_type(*run.states)), natural)

    def in_python(self) -> dict[str, Any]:
        """Return the functions that the loop must agree with. Call `update` first."""
        assert self.loop is not None and self._outside is not None
        if self._in_python is None:
            self._in_python = self.loop.dialect.in_python(self._functions, self._outside.values)
        return self._in_python

    def _first_state(self, params: Values) -> Array:
        initial, rng = self._functions["initial"], np.random.default_rng(0)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
            return np.asarray(initial(copy_params(params), 3, rng))
        return np.empty(3)
