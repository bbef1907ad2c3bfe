"""Running a filter: choosing between its two loops, and explaining its failures."""

import contextlib
import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_apm.estimators import columns
from pymc_apm.estimators.captured import names_in
from pymc_apm.estimators.filter.compiled import CompiledLoop, NotCompilable
from pymc_apm.estimators.filter.loop import NAN_STAGE, NAN_TIME, NO_NAN, ROLES, STAGE, TIME
from pymc_apm.estimators.filter.outside import calls_helpers
from pymc_apm.estimators.filter.times import Clock, index_of
from pymc_apm.estimators.filter.uncompiled import like_compiled, python_loop
from pymc_apm.mcmc.checks import whole_number
from pymc_apm.mcmc.engine import Replayable
from pymc_apm.mcmc.estimator import Array, Values, copy_params
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.messages import Concerns

_STEADY = {"normal", "standard_normal", "random", "uniform"}
_NO_ANCESTRY = np.empty((0, 0), dtype=np.uint32)


@dataclass
class FilterRun:
    """One pass. ``report`` (ESS and increment by time) and the history are empty unless asked."""

    log_estimate: float
    report: Array
    states: list[Array]
    ancestry: Array
    weights: Array


class FilterEngine(Replayable):
    """The working part of `ParticleFilter`."""

    name = "ParticleFilter"
    is_chaotic = True  # through resampling, or the dynamics themselves

    def __init__(
        self,
        functions: dict[str, Any],
        observed: Any,
        inputs: Values | None,
        threshold: float,
        compile: bool | None,
    ) -> None:
        self.concerns = Concerns()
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
        self.times = index_of(observed, len(values))
        self._clock: Clock | None = Clock(observed, self.times)
        self._clock.check_order(self.concerns)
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
        self.hear(params)
        self._follow_data(params)
        self._compile_if_needed(params)
        return self._filter(self._compiled, params, n, rng, report, history)

    def _follow_data(self, params: Values) -> None:
        self._watch.follow(self._read)
        if self._clock:  # only the first params show whether inputs could hold the gaps
            self._clock.check_gaps(self.concerns, params)
            self._clock = None

    def _arguments(self, n: int, report: bool, history: bool) -> tuple[Any, ...]:
        length = self._seen.size
        return (
            *(self._observed, self._seen, self._threshold, np.full(4, NO_NAN)),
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
                value = loop(
                    params, n, like_compiled(rng), *data, place, table, states, ancestry, weights
                )
        except Exception as error:
            reraise_interrupt(error)
            raise EstimatorError(self._blame(error, place)) from error
        return FilterRun(value, table, states, ancestry, weights)

    def _blame(self, error: Exception, place: Array) -> str:
        t, since = place[TIME], place[NAN_TIME]
        problem = f"{ROLES[place[STAGE]]} at time index t={t}: {type(error).__name__}: {error}"
        is_partial = self._seen[t] and np.isnan(self._observed[t]).any()
        if since != NO_NAN:
            return (
                f"failed in {ROLES[place[NAN_STAGE]]} at time index t={since}: it returned states "
                f"that are NaN. Look there for a root or a log of a negative number. They came to "
                f"light later ({error})"
            )
        if "NaN" in str(error) and is_partial:
            problem += (
                ". This y is partly missing: leave its NaNs out, as in "
                "np.where(np.isnan(y), 0.0, terms).sum(axis=1)."
            )
        return f"failed in {problem}"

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
            arguments = self._arguments(3, False, True)
            self._compiled = CompiledLoop(self._functions, params, arguments, state)
        except NotCompilable as problem:
            # A mistake in the functions gets a clearer message from NumPy than from Numba.
            self._filter(None, copy_params(params), 3, np.random.default_rng(0), False, False)
            if self._compile:
                raise ValueError(
                    f"Numba cannot compile the particle filter. In {problem}"
                ) from None
            self._compile = False
            self.concerns.say("uncompiled", problem=problem)

    def prepare(self, params: Values) -> None:
        self._follow_data(params)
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

    def responses(self) -> list[Array]:
        """Return the observations."""
        self._watch.follow(self._read)
        return [self._observed]

    def contents(self) -> dict[str, Any]:
        """Return the observations and the user's functions."""
        return {"observed": self.responses()[0], **self._functions}

    def explain_zero(self, params: Values, n: int) -> str:
        """Name the time at which one pass loses every particle."""
        run = self.run(params, n, np.random.default_rng(0), report=True)
        if run.log_estimate > -math.inf:
            return ""
        t = int(np.nanargmin(run.report[:, 1]))
        return f"No particle could explain y={self._observed[t]}, in {self.time_name(t)}."

    def time_name(self, t: int) -> str:
        """Name a row by its position, and by its label where that differs."""
        return columns.row_name(SimpleNamespace(index=self.times), t)

    def has_steady_stream(self) -> bool:
        """Whether the functions draw only normals and uniforms, and pass ``rng`` to no helper."""
        codes = [
            getattr(getattr(f, "py_func", f), "__code__", None) for f in self._functions.values()
        ]
        if not all(codes) or any(map(calls_helpers, self._functions.values())):
            return False
        used = {name for code in codes if code for name in names_in(code)}
        return used & set(dir(np.random.Generator)) <= _STEADY
