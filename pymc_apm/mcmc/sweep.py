"""Transitions that change one or two values at a time, for integers, which have no gradient.

A *sweep* visits each of its places in turn, and then some pairs within a variable.

- A value among the classes 0, ..., K - 1 is drawn from fixed chances q, and accepted with the ratio
  q(k) / q(k′). That is Gibbs sampling if q is the conditional law, and for K = 2 it is a flip. With
  q near the marginal posterior, a value that the data decide seldom costs an estimate (Griffin,
  Łatuszyński and Steel 2021).
- Any other value takes a step of a symmetric random walk.
- A pair of classes is swapped. In a pair of counts, one unit passes from one to the other, which
  keeps their sum. Either way the move back is as likely.

Each is a whole pseudo-marginal transition, with an estimate of its own.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.protocols import Candidate
from pymc_apm.mcmc.transition import Tuned, accept_or_reject
from pymc_apm.numerics.kernels import DONE, RAISED, Record, Routine, kernel, new_record, subroutine
from pymc_apm.numerics.vector_math import uniform
from pymc_apm.numerics.vectors import copy_into

#: A share of a walk's steps is so many times as long, to cross unlikely values.
_LONG_SHARE, _LONG = 0.1, 8.0
_SEEDS = 2.0**52  # as many as there are uniform numbers
_COUNTERS = np.dtype([(name, np.int64) for name in ("seed", "uniforms", "estimates", "accepted")])


class SweepArrays(NamedTuple):
    """A `Sweep` as kernels read it."""

    places: Array
    is_integer: Array
    classes: Array
    chances: Array
    scales: Array
    running_weights: Array  # the sums of the pairs' weights before each place, and of all
    variable_starts: Array  # for each place, the rows at which its variable begins and ends
    variable_ends: Array
    pairs: int
    passes: int


@dataclass(frozen=True)
class Sweep:
    """The tuning of a sweep. Each array has a row for each of the ``places`` of a position."""

    places: Array
    variables: Array  # the number of each one's variable, in rising order
    is_integer: Array
    chances: Array  # of each class; zeros for a value that walks
    scales: Array  # of the walks
    passes: int = 1

    @cached_property
    def changes(self) -> Array:
        """The chance that a visit proposes another value, if the ``chances`` are the posterior."""
        return 1 - (self.chances**2).sum(axis=1)

    @cached_property
    def arrays(self) -> SweepArrays:
        starts = np.searchsorted(self.variables, self.variables, "left")
        ends = np.searchsorted(self.variables, self.variables, "right")
        weights = np.where(self.is_integer & (ends - starts > 1), self.changes, 0.0)
        return SweepArrays(
            places=np.array(self.places, np.int64),
            is_integer=np.array(self.is_integer, bool),
            classes=np.count_nonzero(self.chances, axis=1).astype(np.int64),
            chances=np.array(self.chances, order="C"),
            scales=np.array(self.scales),
            running_weights=np.r_[0.0, np.cumsum(weights)],
            variable_starts=starts.astype(np.int64),
            variable_ends=ends.astype(np.int64),
            pairs=math.ceil(weights.sum() / 2),
            passes=int(self.passes),
        )


class Outcomes(NamedTuple):
    """What a sweep has done. The arrays are by place, and leave the pairs out."""

    counters: Record
    accepted: Array

    @classmethod
    def empty(cls, size: int) -> "Outcomes":
        return cls(new_record(_COUNTERS), np.zeros(size))


class _Chain(NamedTuple):
    """What each of its transitions needs."""

    move: Record
    tuned: Tuned
    estimate: Routine
    current: Candidate
    candidate: Candidate
    counters: Record


@kernel
def sweep(
    arrays: SweepArrays, move: Record, tuned: Tuned, estimate: Routine,
    current: Candidate, candidate: Candidate, outcomes: Outcomes,
) -> int:  # fmt: skip
    """Make a sweep's passes, with the random numbers of the counters' seed."""
    counters = outcomes.counters
    chain = _Chain(move, tuned, estimate, current, candidate, counters)
    copy_into(candidate.position, current.position)
    for _ in range(arrays.passes):
        for row in range(arrays.places.size):
            before = counters.accepted
            if _move_one(arrays, row, chain) == RAISED:
                return RAISED
            outcomes.accepted[row] += counters.accepted - before
        for _ in range(arrays.pairs):
            if _move_pair(arrays, chain) == RAISED:
                return RAISED
    return DONE


@subroutine
def _move_one(arrays: SweepArrays, row: int, chain: _Chain) -> int:
    place, counters, log_q_ratio = arrays.places[row], chain.counters, 0.0
    if arrays.classes[row]:
        old, new, left = _integer_at(chain.current, place), 0, _uniform(counters)
        while new < arrays.classes[row] - 1 and left > arrays.chances[row, new]:
            left, new = left - arrays.chances[row, new], new + 1
        change, log_q_ratio = float(new - old), class_ratio(arrays.chances[row], old, new)
    else:
        change = -arrays.scales[row] * math.log(_uniform(counters))
        change *= _LONG if _uniform(counters) < _LONG_SHARE else 1.0
        change = np.floor(change) + 1 if arrays.is_integer[row] else change
        change *= 1.0 if _uniform(counters) < 0.5 else -1.0
    return _try_change(chain, place, place, change, log_q_ratio)


@subroutine
def class_ratio(chances: Array, old: int, new: int) -> float:
    """Return log q(k) - log q(k′)."""
    return math.log(chances[old] / chances[new]) if 0 <= old < chances.size else -math.inf


@subroutine
def _move_pair(arrays: SweepArrays, chain: _Chain) -> int:
    """Draw two places of one variable by their weights, so that either order is as likely."""
    sums, counters = arrays.running_weights, chain.counters
    row = _by_weight(sums, np.int64(0), arrays.places.size, _uniform(counters))
    starts, ends = arrays.variable_starts, arrays.variable_ends
    partner = _by_weight(sums, starts[row], ends[row], _uniform(counters))
    place, other, change = arrays.places[row], arrays.places[partner], 1.0
    if arrays.classes[row]:
        change = float(_integer_at(chain.current, other) - _integer_at(chain.current, place))
    return DONE if place == other else _try_change(chain, place, other, change, 0.0)


@subroutine
def _by_weight(sums: Array, start: int, end: int, share: float) -> int:
    """Return the row, from ``start`` up to ``end``, in which a share of their weight is reached."""
    wanted = sums[start] + share * (sums[end] - sums[start])
    while end - start > 1:
        middle = (start + end) // 2
        start, end = (middle, end) if sums[middle] <= wanted else (start, middle)
    return start


@subroutine
def _try_change(chain: _Chain, place: int, other: int, change: float, log_q_ratio: float) -> int:
    """Add to one place, and take as much from any ``other``; accept or reject that."""
    if change == 0:
        return DONE
    move, current, candidate, counters = chain.move, chain.current, chain.candidate, chain.counters
    candidate.position[other] = current.position[other] - change
    candidate.position[place] = current.position[place] + change
    candidate.values.log_q_ratio = log_q_ratio
    move.seed, move.log_uniform = int(_uniform(counters) * _SEEDS), math.log(_uniform(counters))
    if accept_or_reject(move, chain.tuned, chain.estimate, current, candidate) == RAISED:
        return RAISED
    counters.estimates += 1
    if move.log_uniform < move.log_alpha:
        counters.accepted += 1
    candidate.position[other] = current.position[other]
    candidate.position[place] = current.position[place]
    return DONE


@subroutine
def _integer_at(state: Candidate, place: int) -> int:
    return int(np.floor(state.position[place] + 0.5))


@subroutine
def _uniform(counters: Record) -> float:
    counters.uniforms += 1
    return uniform(np.uint64(counters.seed), counters.uniforms)
