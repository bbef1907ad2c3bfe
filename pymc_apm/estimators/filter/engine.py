"""Running a filter: its data, its passes, and what can be read from them."""

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.estimators import columns
from pymc_apm.estimators.captured import names_in
from pymc_apm.estimators.filter.choosing import Compiler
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

    def paths(self, count: int, rng: np.random.Generator) -> Array:
        """Pick ``count`` last particles by weight, and trace them back: (path, time, ...)."""
        lineage = rng.choice(self.weights.size, size=count, p=self.weights / self.weights.sum())
        steps = []
        for states, parents in zip(self.states[::-1], self.ancestry[::-1], strict=True):
            steps.append(states[lineage])
            lineage = parents[lineage]
        return np.array(steps[::-1]).swapaxes(0, 1)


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
        state_names: tuple[str, ...] | None,
        simulate: Any,
    ) -> None:
        self.concerns = Concerns()
        self._functions = functions
        self._threshold = threshold
        self.inputs = inputs
        self._compile = compile
        self.compiler = Compiler(functions)
        self.state_type: Any = None  # known after a latent draw
        self.state_names, self.simulate = state_names, simulate
        self._read(observed)
        self._watch = columns.Watch(observed)

    def join(self, concerns: Concerns, library: list[CompiledLoop]) -> None:
        """Make this copy a unit of a panel, which shares its messages and its compiled loops."""
        self.concerns, self._watch = concerns, copy.copy(self._watch)
        self.compiler = Compiler(self._functions)
        self.compiler.library = library

    def _read(self, observed: Any) -> None:
        observed = columns.current("observed", observed)
        values = np.ascontiguousarray(columns.numbers("observed", observed))
        if np.ndim(observed) == 0 or values.size == 0:
            raise ValueError("observed must have one row per time, and at least one row.")
        self.times = index_of(observed, len(values))
        self._columns = getattr(
            observed, "columns", range(values.shape[1]) if values.ndim > 1 else None
        )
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
        always_resample: bool = False,
    ) -> FilterRun:
        """Make one pass."""
        params, n = copy_params(params), whole_number("n", n)
        self.hear(params)
        self._follow_data(params)
        loop = self._loop_for(params)
        return self._filter(loop, params, rng, self._arguments(n, report, history, always_resample))

    def _follow_data(self, params: Values) -> None:
        self._watch.follow(self._read)
        if self._clock:  # only the first params show whether inputs could hold the gaps
            self._clock.check_gaps(self.concerns, params)
            self._clock = None

    def _arguments(
        self,
        n: int,
        report: bool,
        history: bool,
        always_resample: bool = False,
        times: int | None = None,
    ) -> tuple[Any, ...]:
        observed, seen = self._observed[:times], self._seen[:times]
        return (
            *(observed, seen, math.inf if always_resample else self._threshold, np.full(4, NO_NAN)),
            np.full((seen.size if report else 0, 2), np.nan),
            np.tile(np.arange(n, dtype=np.uint32), (seen.size, 1)) if history else _NO_ANCESTRY,
            np.empty(n),
        )

    def _filter(
        self,
        compiled: CompiledLoop | None,
        params: Values,
        rng: np.random.Generator,
        arguments: tuple[Any, ...],
    ) -> FilterRun:
        *data, place, table, ancestry, weights = arguments
        n = weights.size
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

    def _loop_for(self, params: Values) -> CompiledLoop | None:
        def trial(loop: CompiledLoop | None, seed: int, times: int | None) -> FilterRun:
            with np.errstate(all="ignore"):
                arguments = self._arguments(5, False, True, times=times)
                return self._filter(
                    loop, copy_params(params), np.random.default_rng(seed), arguments
                )

        if self._compile is False:
            return None
        try:
            self.compiler.update(
                params, self._observed, lambda: self._arguments(3, False, True), trial
            )
        except NotCompilable as problem:
            if self._compile:
                raise ValueError(
                    f"Numba cannot compile the particle filter. In {problem}"
                ) from None
            self._compile = False
            self.concerns.say("uncompiled", problem=problem)
        return self.compiler.loop

    @contextlib.contextmanager
    def as_first_released(self) -> Iterator[bool]:
        """Run in NumPy if the first release had to; yield whether that changes anything."""
        wanted, loop = self._compile, self.compiler.loop
        self._compile = False if loop and loop.is_natural else wanted
        try:
            yield self._compile != wanted
        finally:
            self._compile = wanted

    def prepare(self, params: Values) -> None:
        self._follow_data(params)
        # The chain may start elsewhere; if not, it reports the failure with the values.
        with contextlib.suppress(EstimatorError):
            self._loop_for(copy_params(params))
        with contextlib.suppress(EstimatorError):
            if self.state_names:
                self.check_names(
                    self.run(params, 2, np.random.default_rng(0), history=True).states[0]
                )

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
        paths = run.paths(count, choice)
        self.state_type = paths.dtype
        return run.log_estimate, paths

    def check_names(self, states: Array) -> None:
        """Refuse ``states=`` unless it has a name for each column of these."""
        names = self.state_names or ()
        if len(names) != (states.shape[1] if states.ndim > 1 else 1):
            raise ValueError(
                f"states is {names}, but initial returns the shape "
                f"(n{''.join(f', {k}' for k in states.shape[1:])}). Give one name for each column."
            )

    def latent_coords(self) -> dict[str, Any]:
        return {"time": self.times} | ({"state": self.state_names} if self.state_names else {})

    def observations(self) -> tuple[Array, dict[str, Any]]:
        return self._observed, {"time": self.times} | (
            {} if self._columns is None else {"series": self._columns}
        )

    def predict(self, params: Values, latent: Array, rng: np.random.Generator) -> Array:
        """Draw an observation for each time of each path."""
        if self.simulate is None:
            raise ValueError(
                "To predict, the ParticleFilter needs simulate_observation(params, t, x, rng), "
                "which draws one y per particle. Build the filter and the step again with it; "
                "the run stays valid."
            )
        rows, shape, rng = [], (len(latent), *self._observed.shape[1:]), like_compiled(rng)
        for t in range(latent.shape[1]):
            rows.append(np.asarray(self.simulate(params, t, latent[:, t].copy(), rng)))
            if rows[-1].shape[:1] != shape[:1] or rows[-1].size != math.prod(shape):
                raise ValueError(
                    f"simulate_observation returned the shape {rows[-1].shape} at time index "
                    f"t={t}. It must draw one y per particle, in the shape {shape}."
                )
        return np.stack([row.reshape(shape) for row in rows], axis=1)

    def pointwise(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        """Return the log density of each observation, given those before it."""
        return np.nan_to_num(
            self.run(params, n, rng, report=True).report[self._seen, 1], nan=-np.inf, neginf=-np.inf
        )

    def pointwise_coords(self) -> tuple[str, dict[str, Any]]:
        return "one_step", {"time": self.times[self._seen]}

    def variances(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        """Return n times what each time adds to the noise's variance, up to `length`."""
        ess = self.run(params, n, rng, report=True, always_resample=True).report[:, 0]
        return np.nan_to_num(n / np.maximum(ess, 1) - 1)[: self.length]

    @property
    def length(self) -> int:
        """The number of times up to the last observation."""
        return int(np.flatnonzero(self._seen).max(initial=0)) + 1

    def noise_by_time(self, params: Values, n: int) -> dict[str, float]:
        rng = np.random.default_rng(0)
        variances = np.mean([self.variances(params, n, rng) for _ in range(3)], axis=0)
        return {self.time_name(t): variance for t, variance in enumerate(variances) if variance > 0}

    def undefined(self, latent: Array) -> str:
        is_nan = np.isnan(latent).reshape(*latent.shape[:2], -1).any(axis=2)
        if not is_nan.any():
            return ""
        t = int(is_nan.any(axis=0).argmax())
        return (
            f"{is_nan.any(axis=1).sum()} of the {len(latent)} latent paths hold NaN, first at time "
            f"index t={t}, where {'transition' if t else 'initial'} returned it"
        )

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
        return f"No particle could explain y={self._observed[t]}, at {self.time_name(t)}."

    def time_name(self, t: int) -> str:
        """Name a row by its position, and by its label where that differs."""
        label = str(self.times[t]).removesuffix(" 00:00:00")
        return f"t={t}" + f" ({label})" * (label != str(t))

    def has_steady_stream(self) -> bool:
        """Whether the functions draw only normals and uniforms, and pass ``rng`` to no helper."""
        codes = [
            getattr(getattr(f, "py_func", f), "__code__", None) for f in self._functions.values()
        ]
        if not all(codes) or any(map(calls_helpers, self._functions.values())):
            return False
        used = {name for code in codes if code for name in names_in(code)}
        return used & set(dir(np.random.Generator)) <= _STEADY
