"""Running a filter: choosing between its two loops, and explaining its failures."""

import contextlib
import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.estimators import columns
from pymc_apm.estimators.filter.compiled import CompiledLoop, NotCompilable
from pymc_apm.estimators.filter.loop import ROLES, STAGE, TIME
from pymc_apm.estimators.filter.uncompiled import python_loop
from pymc_apm.mcmc.checks import whole_number
from pymc_apm.mcmc.engine import Engine
from pymc_apm.mcmc.estimator import Array, Values, copy_params
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.likelihood import EstimatorError

_log = logging.getLogger("pymc.apm")

_NO_ANCESTRY = np.empty((0, 0), dtype=np.uint32)


@dataclass
class FilterRun:
    """One pass. ``report`` (ESS and increment by time) and the history are empty unless asked."""

    log_estimate: float
    report: Array
    states: list[Array]
    ancestry: Array
    weights: Array


class FilterEngine(Engine):
    """The working part of `ParticleFilter`."""

    name = "ParticleFilter"

    def __init__(
        self,
        functions: dict[str, Any],
        observed: Any,
        inputs: Values | None,
        threshold: float,
        compile: bool | None,
    ) -> None:
        self._functions = functions
        self._threshold = threshold
        self.inputs = inputs
        self._compile = compile
        self._compiled: CompiledLoop | None = None
        self._read(observed)
        self._watch = columns.Watch(observed)

    def _read(self, observed: Any) -> None:
        observed = columns.current("observed", observed)
        values = np.ascontiguousarray(columns.numbers("observed", observed))
        if np.ndim(observed) == 0 or values.size == 0:
            raise ValueError("observed must have one row per time, and at least one row.")
        self.times = np.arange(len(values))
        index = getattr(observed, "index", None)
        if index is not None and hasattr(index, "is_monotonic_increasing"):
            self.times = np.asarray(index)
            if not index.is_monotonic_increasing and _is_time(index):
                raise ValueError(
                    "observed is not in time order. Sort it, and any covariates with it, "
                    "by .sort_index()."
                )
        values.flags.writeable = False
        self._observed = values
        self._seen = ~np.isnan(values).reshape(len(values), -1).all(axis=1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._observed.flags.writeable = False  # part of the compiled type, but not of a pickle

    def run(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        *,
        report: bool = False,
        history: bool = False,
    ) -> FilterRun:
        """Make one pass."""
        params, n = copy_params(params), whole_number("n", n)
        self._watch.follow(self._read)
        self._compile_if_needed(params)
        return self._filter(self._compiled, params, n, rng, report, history)

    def _arguments(self, n: int, report: bool, history: bool) -> tuple[Any, ...]:
        length = self._seen.size
        return (
            *(self._observed, self._seen, self._threshold, np.zeros(2, dtype=np.int64)),
            np.full((length if report else 0, 2), np.nan),
            np.tile(np.arange(n, dtype=np.uint32), (length, 1)) if history else _NO_ANCESTRY,
            np.empty(n),
        )

    def _filter(
        self,
        compiled: CompiledLoop | None,
        params: Values,
        n: int,
        rng: np.random.Generator,
        report: bool,
        history: bool,
    ) -> FilterRun:
        arguments = self._arguments(n, report, history)
        *data, place, table, ancestry, weights = arguments
        try:
            if compiled is not None:
                value, states = compiled(params, n, rng, *arguments)
            else:
                states, loop = [], python_loop(self._functions)
                value = loop(params, n, rng, *data, place, table, states, ancestry, weights)
        except Exception as error:
            reraise_interrupt(error)
            role, t = ROLES[place[STAGE]], place[TIME]
            problem = f"failed in {role} at time index t={t}: {type(error).__name__}: {error}"
            if "NaN" in str(error) and self._seen[t] and np.isnan(self._observed[t]).any():
                problem += ". This y is partly missing: leave its NaNs out, as np.nansum does."
            raise EstimatorError(problem) from error
        return FilterRun(value, table, states, ancestry, weights)

    def _compile_if_needed(self, params: Values) -> None:
        if self._compile is False or (
            self._compiled and self._compiled.fits(params, self._observed)
        ):
            return
        self._compiled = None
        try:
            with np.errstate(all="ignore"):
                rng = np.random.default_rng(0)
                state = np.asarray(self._functions["initial"](copy_params(params), 3, rng))
        except Exception:  # the run itself will say why
            state = np.empty(3)
        try:
            arguments = self._arguments(1, False, False)
            self._compiled = CompiledLoop(self._functions, params, arguments, state)
        except NotCompilable as problem:
            # A mistake in the functions gets a clearer message from NumPy than from Numba.
            self._filter(None, copy_params(params), 3, np.random.default_rng(0), False, False)
            if self._compile:
                raise ValueError(
                    f"Numba cannot compile the particle filter. In {problem}"
                ) from None
            self._compile = False
            _log.warning(
                "The particle filter runs in NumPy, which is slower, because Numba cannot compile "
                "it. In %s\nUse only NumPy and math in the functions, pass tuples and not lists to "
                "np.stack and its kin, and decorate helpers with numba.njit; or pass compile=False "
                "to hide this message.",
                problem,
            )

    def prepare(self, params: Values) -> None:
        self._watch.follow(self._read)
        # The chain may start elsewhere; if not, it reports the failure with the values.
        with contextlib.suppress(EstimatorError):
            self._compile_if_needed(copy_params(params))

    def draw_latent(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        count: int,
        choice: np.random.Generator,
    ) -> tuple[float, Array]:
        run = self.run(params, n, rng, history=True)
        if run.log_estimate == -math.inf:
            return run.log_estimate, np.empty(0)
        chances = run.weights / run.weights.sum()
        lineage = choice.choice(n, size=count, p=chances)
        steps = []
        for states, parents in zip(run.states[::-1], run.ancestry[::-1], strict=True):
            steps.append(states[lineage])
            lineage = parents[lineage]
        return run.log_estimate, np.array(steps[::-1]).swapaxes(0, 1)

    def latent_coords(self) -> dict[str, Any]:
        return {"time": self.times}


def _is_time(index: Any) -> bool:
    return index.dtype.kind in "mM" or str(index.dtype).startswith("period")
