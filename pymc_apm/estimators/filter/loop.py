"""The particle filter's time loop. The same source runs as plain Python and compiled."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.resampling import systematic
from pymc_apm.numerics.vector_math import exp

# The loop keeps its place in an array, so that a failure can be traced even from compiled code.
# It also notes since when the states have held a NaN, and where that came from.
TIME, STAGE, NAN_TIME, NAN_STAGE = range(4)
NO_NAN = -1
INITIAL, TRANSITION, LOG_OBSERVATION, PROPOSAL, INITIAL_PROPOSAL = range(5)
#: The user's functions, in the order of those stages.
ARGUMENTS = {
    "initial": ("params", "n", "rng"),
    "transition": ("params", "t", "x", "rng"),
    "log_observation": ("params", "t", "x", "y"),
    "proposal": ("params", "t", "x", "y", "rng"),
    "initial_proposal": ("params", "n", "y", "rng"),
}
ROLES = tuple(ARGUMENTS)


@cached()
def _moments(weights: Array) -> tuple[float, float]:
    """Return Σ w and Σ w², added in a fixed order so that every process rounds alike."""
    even = odd = even_squares = odd_squares = 0.0
    for i in range(1, weights.size, 2):
        even, odd = even + weights[i - 1], odd + weights[i]
        even_squares += weights[i - 1] * weights[i - 1]
        odd_squares += weights[i] * weights[i]
    last = weights[-1] * (weights.size % 2)
    return even + odd + last, even_squares + odd_squares + last * last


# add_weights has ruled out NaN, and knowing that lets the maximum vectorise.
@cached(fastmath={"contract", "nnan", "nsz"}, error_model="numpy")
def normalise(log_weights: Array, weights: Array) -> tuple[float, float]:
    """Rescale the weights to a mean of one; return the log of their old mean, and their ESS."""
    largest = -np.inf
    for i in range(log_weights.size):
        largest = log_weights[i] if log_weights[i] > largest else largest
    if largest == -np.inf:
        return -np.inf, 0.0
    for i in range(weights.size):
        weights[i] = exp(log_weights[i] - largest)
    total, squares = _moments(weights)
    log_mean = largest + math.log(total / weights.size)
    for i in range(weights.size):
        log_weights[i] -= log_mean
    return log_mean, total * total / squares


@cached()
def add_weights(log_weights: Array, increments: Array) -> None:
    """Multiply in one factor per particle."""
    if increments.size != log_weights.size:
        raise ValueError("wrong shape: it must return one log weight per particle")
    invalid = 0
    for i in range(log_weights.size):
        log_weights[i] += increments[i]
        invalid += 0 if increments[i] < np.inf else 1
    if invalid:
        raise ValueError("a log weight is NaN or +inf; a weight of zero must be -inf")


@cached()
def _level(log_weights: Array, weights: Array) -> float:
    """Make the weights equal; return their ESS."""
    log_weights[:], weights[:] = 0.0, 1.0
    return float(weights.size)


def make_loop(
    initial: Any,
    transition: Any,
    log_observation: Any,
    proposal: Any,
    initial_proposal: Any,
    take: Any,
    check: Any,
) -> Callable[..., float]:
    """Return the filter for these functions. A proposal that is None is compiled away."""
    guided, guided_start = proposal is not None, initial_proposal is not None

    def loop(
        params: Any,
        n: int,
        rng: np.random.Generator,
        observed: Array,
        seen: Array,
        threshold: float,
        place: Array,
        report: Array,
        states: list[Array],
        ancestry: Array,
        weights: Array,
        first: int,
        before: Array,
    ) -> float:
        """Return the log estimate. ``report`` and ``ancestry`` are filled if they are sized.

        ``states`` gets the last time's, or with ``ancestry`` every time's. The pass begins at time
        ``first``; if that is not 0, from the states ``before`` it.
        """
        log_weights, parents = np.empty(n), np.empty(n, np.uint32)
        log_estimate, ess = 0.0, _level(log_weights, weights)
        place[TIME], place[STAGE] = 0, INITIAL
        x = before if first else initial(params, n, rng)
        if guided_start:  # noqa: SIM102 (Numba prunes only a bare condition)
            if seen[0] and not first:
                place[STAGE] = INITIAL_PROPOSAL
                x, log_ratios = initial_proposal(params, n, observed[0], rng)
                add_weights(log_weights, log_ratios)
        shape = x.shape
        if check(x, shape, n):
            place[NAN_TIME], place[NAN_STAGE] = 0, place[STAGE]

        for t in range(first, seen.size):
            if t > 0:
                if ess < threshold * n:
                    chosen = ancestry[t] if ancestry.size else parents
                    systematic(weights, rng.random(), chosen)
                    x, ess = take(x, chosen), _level(log_weights, weights)
                place[TIME], place[STAGE] = t, TRANSITION
                if guided:  # noqa: SIM102
                    if seen[t]:
                        place[STAGE] = PROPOSAL
                        x, log_ratios = proposal(params, t, x, observed[t], rng)
                        add_weights(log_weights, log_ratios)
                if place[STAGE] == TRANSITION:
                    x = transition(params, t, x, rng)
                if not check(x, shape, n):
                    place[NAN_TIME] = NO_NAN
                elif place[NAN_TIME] == NO_NAN:
                    place[NAN_TIME], place[NAN_STAGE] = t, place[STAGE]

            increment = 0.0
            if seen[t]:
                place[STAGE] = LOG_OBSERVATION
                add_weights(log_weights, log_observation(params, t, x, observed[t]))
                increment, ess = normalise(log_weights, weights)
                log_estimate += increment
            if report.size:
                report[t, 0], report[t, 1] = ess, increment
            is_last = increment == -np.inf or t == seen.size - 1
            if ancestry.size or is_last:
                states.append(x.copy())
            if is_last:
                break
        return log_estimate

    return loop


@cached()
def check_states(x: Array, shape: tuple[int, ...], n: int) -> bool:
    """Refuse states of the wrong shape; return whether any is NaN."""
    if x.shape != shape or x.shape[0] != n:
        raise ValueError("wrong shape: it must keep the n particles on the first axis")
    flat, count = x.ravel(), 0
    for i in range(flat.size):
        count += 1 if flat[i] != flat[i] else 0
    return count > 0
