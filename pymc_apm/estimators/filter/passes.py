"""One pass of a filter: the loop's arguments, its result, and the blame for a failure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.compiled import CompiledLoop
from pymc_apm.estimators.filter.loop import NAN_STAGE, NAN_TIME, NO_NAN, ROLES, STAGE, TIME
from pymc_apm.estimators.filter.uncompiled import like_compiled, python_loop
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.numerics.resampling import systematic

_NO_ANCESTRY = np.empty((0, 0), dtype=np.uint32)


@dataclass
class FilterRun:
    """One pass. Unless asked for, there is no ``report`` (ESS and increment by time) or history.

    ``states`` then holds only those of the last time.
    """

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

    def by_time(self, is_filtered: bool, count: int, rng: np.random.Generator) -> Array:
        """Pick ``count`` particles at each time, as (pick, time, ...). They do not form paths.

        The pass must have resampled at every time. Its particles then have equal weights before
        each observation, and their offspring after it.
        """
        n, last = self.weights.size, np.empty(self.weights.size, np.uint32)
        systematic(self.weights, rng.random(), last)
        chosen = np.arange(n) if count == n else rng.integers(n, size=(len(self.states), count))
        chosen = np.broadcast_to(chosen, (len(self.states), count))
        if is_filtered:
            chosen = np.take_along_axis(np.vstack([self.ancestry[1:], last]), chosen, axis=1)
        return np.stack([x[rows] for x, rows in zip(self.states, chosen, strict=True)], axis=1)


def arguments_for(
    observed: Array, seen: Array, threshold: float, n: int, *, report: bool, history: bool
) -> tuple[Any, ...]:
    """Return what the loop takes after (params, n, rng)."""
    return (
        *(observed, seen, threshold, np.full(4, NO_NAN)),
        np.full((seen.size if report else 0, 2), np.nan),
        np.tile(np.arange(n, dtype=np.uint32), (seen.size, 1)) if history else _NO_ANCESTRY,
        np.empty(n),
    )


def make_pass(
    functions: dict[str, Any],
    compiled: CompiledLoop | None,
    params: Values,
    rng: np.random.Generator,
    arguments: tuple[Any, ...],
    first: int = 0,
    before: Array | None = None,
) -> FilterRun:
    """Run the compiled loop, or else the functions in NumPy, from the states before ``first``."""
    observed, seen, threshold, place, table, ancestry, weights = arguments
    try:
        if compiled is not None:
            value, states = compiled(params, weights.size, rng, arguments, first, before)
        else:
            states = []
            rest = observed, seen, threshold, place, table, states, ancestry, weights
            start = first, None if before is None else before.copy()
            value = python_loop(functions)(params, weights.size, like_compiled(rng), *rest, *start)
    except Exception as error:
        reraise_interrupt(error)
        problem = _blame(error, place, observed[place[TIME]])
        if "NaN" in problem and (names := [k for k, v in params.items() if np.any(v != v)]):
            problem += f" Note that the inputs {names} hold NaN; fill it in, for forecasts too."
        raise EstimatorError(problem) from error
    return FilterRun(value, table, states, ancestry, weights)


def _blame(error: Exception, place: Array, y: Array) -> str:
    if (since := place[NAN_TIME]) != NO_NAN:
        return (
            f"failed in {ROLES[place[NAN_STAGE]]} at time index t={since}: it returned states "
            f"that are NaN. Look there for a root or a log of a negative number. They came to "
            f"light later ({error})"
        )
    role = ROLES[place[STAGE]]
    problem = f"failed in {role} at time index t={place[TIME]}: {type(error).__name__}: {error}"
    if "NaN" in str(error) and 0 < np.isnan(y).sum() < y.size:
        problem += (
            ". This y is partly missing: leave its NaNs out, as in "
            "np.where(np.isnan(y), 0.0, terms).sum(axis=1)."
        )
    elif y.size > 1 and role == "log_observation" and "broadcast" in str(error):
        problem += (
            f". Here y has the shape {y.shape}, a value for each column of observed. If one of "
            "those is not a response, such as the time, leave it out."
        )
    return problem
