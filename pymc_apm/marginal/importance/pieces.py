"""The proposal for a lone value that is far from Gaussian: exponential pieces between `knots`.

With h the log density at the knots x₀ < … < x_K, log q interpolates h linearly (Gilks, Best and Tan
1995), and falls like that of a Cauchy law beyond the ends:

    q(u) ∝ exp(h_K) c² / (c + u - x_K)²   for u > x_K,

where c is the distance of x_K from the mode. Every h is finite, so q is positive everywhere, and
the mean weight is the likelihood wherever the knots lie. Particle i is the quantile of a uniform
number between i/N and (i + 1)/N.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import Machine
from pymc_apm.marginal.importance.knots import MOST_KNOTS, Knots
from pymc_apm.marginal.laplace.density import add_up_terms
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Slots, Terms
from pymc_apm.numerics.kernels import kernel, subroutine
from pymc_apm.numerics.vector_math import any_exp, any_log, uniform

_FIRST_COUNTER = 2**48  # beyond the random numbers of the Gaussian's particles
_FLAT = 1e-8  # a rise along an interval


class Pieces(NamedTuple):
    """Room to draw, with a row for each lone value. Piece 0 is the lower tail."""

    cumulative: Array  # the mass up to the end of each piece, where the highest knot has density 1
    latest: Array  # the piece of the latest particle
    log_proposals: Array  # log q there
    log_totals: Array  # of the weights so far

    @classmethod
    def empty(cls, count: int) -> "Pieces":
        """Make the room."""
        return cls(
            cumulative=np.empty((count, MOST_KNOTS + 1)),
            latest=np.empty(count, np.int64),
            log_proposals=np.empty(count),
            log_totals=np.empty(count),
        )


def log_density(knots: Array, heights: Array, mode: float, points: Array) -> Array:
    """Return log q at some points, in plain NumPy. The tests compare the kernel with it."""
    inner = np.diff(knots) * np.exp(heights[:-1]) * special.exprel(np.diff(heights))
    tails = np.exp(heights[[0, -1]]) * np.abs(knots[[0, -1]] - mode)
    nearest = np.clip(points, knots[0], knots[-1])
    distances = np.divide(
        points - mode, nearest - mode, out=np.ones(points.size), where=points != nearest
    )
    logs = np.interp(points, knots, heights) - 2 * np.log(distances)
    return logs - math.log(inner.sum() + tails.sum())


@subroutine
def _add_up(knots: Knots, pieces: Pieces, row: int, mode: float) -> None:
    x, h, count = knots.points[row], knots.heights[row], knots.counts[row]
    cumulative, before = pieces.cumulative[row], h[0]
    density = any_exp(before)
    cumulative[0] = density * (mode - x[0])
    for k in range(1, count):
        after, mean = h[k], density
        if abs(after - before) > _FLAT:
            mean *= math.expm1(after - before) / (after - before)
        cumulative[k] = cumulative[k - 1] + mean * (x[k] - x[k - 1])
        before, density = after, any_exp(after)
    cumulative[count] = cumulative[count - 1] + density * (x[count - 1] - mode)
    pieces.latest[row], pieces.log_totals[row] = 0, -np.inf


@subroutine
def _quantile(knots: Knots, pieces: Pieces, row: int, mode: float, chance: float) -> float:
    """Return a quantile that is not below the latest, and note log q there."""
    x, h, count = knots.points[row], knots.heights[row], knots.counts[row]
    cumulative, k = pieces.cumulative[row], pieces.latest[row]
    mass = chance * cumulative[count]
    while k < count and cumulative[k] < mass:
        k += 1
    below = cumulative[k - 1] if k > 0 else 0.0
    share = (mass - below) / (cumulative[k] - below)
    if k == 0 or k == count:
        end, outer_share = (0, share) if k == 0 else (count - 1, 1 - share)
        point = mode + (x[end] - mode) / outer_share
        height = h[end] + 2 * any_log(outer_share)
    else:
        height, rise = h[k - 1], h[k] - h[k - 1]
        if abs(rise) > _FLAT:
            share = math.log1p(share * math.expm1(rise)) / rise
            height += share * rise
        point = x[k - 1] + share * (x[k] - x[k - 1])
    pieces.latest[row], pieces.log_proposals[row] = k, height - any_log(cumulative[count])
    return point


@kernel
def estimate(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    knots: Knots, pieces: Pieces, n: int, key: np.uint64, log_estimates: Array, picked: Array,
) -> None:  # fmt: skip
    """For each value with knots, replace its block's log estimate and its ``picked`` value."""
    if not knots.chosen[0]:  # the tables may be those of an earlier fit
        return
    places, trial, counter = knots.places, knots.trial, np.int64(_FIRST_COUNTER)
    for row in range(places.size):
        if knots.counts[row]:
            _add_up(knots, pieces, row, gaussian.point[places[row]])
    for i in range(n):
        for row in range(places.size):
            if knots.counts[row]:
                j, chance = places[row], (i + uniform(key, counter + row)) / n
                trial[j] = _quantile(knots, pieces, row, gaussian.point[j], chance)
        counter += places.size
        add_up_terms(machine, terms, slots, pattern, gaussian, trial, knots.trial_heights)
        for row in range(places.size):
            j = places[row]
            weight = knots.trial_heights[j] - pieces.log_proposals[row]
            if knots.counts[row] and abs(weight) < np.inf:
                # Keeping each particle with its share of the weight so far picks one by weight.
                total = pieces.log_totals[row]
                total = max(total, weight) + any_log(1 + any_exp(-abs(total - weight)))
                if uniform(key, counter + row) < any_exp(weight - total):
                    picked[j] = trial[j]
                pieces.log_totals[row] = total
        counter += places.size
    for row in range(places.size):
        if knots.counts[row]:
            block = pattern.blocks[places[row]]
            total = slots.constant[block] + pieces.log_totals[row] - math.log(n)
            log_estimates[block] = total if total < np.inf else -np.inf
