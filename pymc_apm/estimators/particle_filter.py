"""A particle filter as a likelihood estimator for state-space models."""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.estimators import columns
from pymc_apm.estimators.filter_compiled import CompiledLoop, NotCompilable
from pymc_apm.estimators.filter_loop import ROLES, STAGE, TIME
from pymc_apm.estimators.filter_python import python_loop
from pymc_apm.mcmc.checks import whole_number
from pymc_apm.mcmc.estimator import Array, BuiltIn, Values, check_signature, copy_params
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.likelihood import EstimatorError

_log = logging.getLogger("pymc.apm")

_ARGUMENTS = {
    "initial": ("params", "n", "rng"),
    "transition": ("params", "t", "x", "rng"),
    "log_observation": ("params", "t", "x", "y"),
    "proposal": ("params", "t", "x", "y", "rng"),
    "initial_proposal": ("params", "n", "y", "rng"),
}
_NO_ANCESTRY = np.empty((0, 0), dtype=np.uint32)


@dataclass
class FilterRun:
    """One pass. ``report`` (ESS and increment by time) and the history are empty unless asked."""

    log_estimate: float
    report: Array
    states: list[Array]
    ancestry: Array
    weights: Array


class ParticleFilter(BuiltIn):
    """Estimator for a state-space model: a bootstrap filter with systematic resampling.

    The states ``x`` are an array of real numbers or integers with the particles on the first
    axis. Time ``t`` counts the rows of ``observed`` from 0.

    Parameters
    ----------
    initial : callable
        ``initial(params, n, rng)`` draws ``n`` states at the first observation.
    transition : callable
        ``transition(params, t, x, rng)`` draws the states at ``t`` from those at ``t - 1``.
    log_observation : callable
        ``log_observation(params, t, x, y)`` returns the log density of ``y = observed[t]`` for
        each particle. It must not change ``x``.
    observed : array_like
        One row per time, in time order. A row that is wholly missing (NaN, None, NA or masked) is
        skipped; a partly missing one reaches the functions with its NaNs.
    inputs : dict, optional
        What ``params`` holds, as for `APM`.
    proposal : callable, optional
        A guided move, used in place of ``transition`` wherever there is an observation.
        ``proposal(params, t, x, y, rng)`` returns the new states and, for each, the log of its
        transition density over its proposal density.
    initial_proposal : callable, optional
        The same for the first time: ``initial_proposal(params, n, y, rng)``.
    ess_threshold : float, default 0.8
        Resample when the effective sample size falls below this share of N. 0 is never, 1 always.
    compile : bool, optional
        By default the filter is compiled with Numba if the functions allow it, and otherwise says
        why and runs in NumPy. True makes that an error; False does not try.
    """

    def __init__(
        self,
        *,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        log_observation: Callable[..., Any],
        observed: Any,
        inputs: Values | None = None,
        proposal: Callable[..., Any] | None = None,
        initial_proposal: Callable[..., Any] | None = None,
        ess_threshold: float = 0.8,
        compile: bool | None = None,
    ) -> None:
        given = (initial, transition, log_observation, proposal, initial_proposal)
        self._functions: dict[str, Any] = {
            role: function
            for role, function in zip(ROLES, given, strict=True)
            if function is not None or "proposal" not in role
        }
        for role, function in self._functions.items():
            check_signature(function, role, _ARGUMENTS[role])
        if not isinstance(ess_threshold, int | float | np.number) or not 0 <= ess_threshold <= 1:
            raise ValueError(
                f"ess_threshold is a share of N, from 0 (never resample) to 1 (always), "
                f"got {ess_threshold!r}."
            )
        self._threshold = math.inf if ess_threshold == 1 else float(ess_threshold)
        self._inputs = inputs
        self._compile = compile
        self._compiled: CompiledLoop | None = None
        self._read(observed)
        self._watch = columns.Watch(observed)

    def _read(self, observed: Any) -> None:
        observed = columns.current("observed", observed)
        values = np.ascontiguousarray(columns.numbers("observed", observed))
        if np.ndim(observed) == 0 or values.size == 0:
            raise ValueError("observed must have one row per time, and at least one row.")
        self._times = np.arange(len(values))
        index = getattr(observed, "index", None)
        if index is not None and hasattr(index, "is_monotonic_increasing"):
            self._times = np.asarray(index)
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

    def __call__(self, params: Values, n: int, rng: np.random.Generator) -> float:
        """Return the log of an unbiased likelihood estimate from ``n`` particles."""
        return self._run(params, n, rng).log_estimate

    def _run(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        *,
        report: bool = False,
        history: bool = False,
    ) -> FilterRun:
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

    def _prepare(self, params: Values) -> None:
        self._watch.follow(self._read)
        # The chain may start elsewhere; if not, it reports the failure with the values.
        with contextlib.suppress(EstimatorError):
            self._compile_if_needed(copy_params(params))

    def _draw_latent(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        count: int,
        choice: np.random.Generator,
    ) -> tuple[float, Array]:
        run = self._run(params, n, rng, history=True)
        if run.log_estimate == -math.inf:
            return run.log_estimate, np.empty(0)
        chances = run.weights / run.weights.sum()
        lineage = choice.choice(n, size=count, p=chances)
        steps = []
        for states, parents in zip(run.states[::-1], run.ancestry[::-1], strict=True):
            steps.append(states[lineage])
            lineage = parents[lineage]
        return run.log_estimate, np.array(steps[::-1]).swapaxes(0, 1)

    def _latent_coords(self) -> dict[str, Any]:
        return {"time": self._times}


def _is_time(index: Any) -> bool:
    return index.dtype.kind in "mM" or str(index.dtype).startswith("period")
