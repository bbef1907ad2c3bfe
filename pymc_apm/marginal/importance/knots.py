"""Choosing the knots between which `pieces` interpolates the log density of a lone value.

The first knots lie at the mode, at growing distances from it, and at the `peaks`. If the cubic
gives none of those a heavy weight, it stays. Otherwise each round adds one knot to each value:
further out while a tail has any mass, and then in the interval that may add most to the variance of
the weights,

    (its largest possible mass) × (its largest possible error)².

Both come from extending the lines of the two neighbouring intervals, which bound a concave function
from above. That also finds a peak between two low knots.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import Machine
from pymc_apm.marginal.importance.skewness import Cubics, Probes, has_long_side
from pymc_apm.marginal.laplace.density import add_up_terms
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Slots, Terms
from pymc_apm.numerics.kernels import kernel, subroutine
from pymc_apm.numerics.vector_math import any_log

MOST_KNOTS = 192
#: In standard deviations from the mode: the knots that test the Gaussian, and the next ones.
_OUTER, _INNER = (0.0, -6.0, 6.0, -24.0, 24.0), np.array([-2.5, 2.5, -1.0, 1.0])
#: The next ones for a value with modes that no formula gives: even, and then growing by halves.
_DENSE = np.r_[np.arange(0.25, 3, 0.25), 3 * 1.5 ** np.arange(18)]
_DENSE = np.r_[-_DENSE, _DENSE]
_HEAVY = 3.0  # the log of a weight, over that at the mode
_UNSEEN = -10.0  # the log of a share of the mass that may be left to the cubic's tails
_EMPTY_TAIL = -20.0  # far lower, since the data may raise a second mode beyond it
_VALLEY, _LIGHT_MODE = 1.5, -7.0  # in the logs of the density and of a mode's share of the mass
_HIDDEN_RISE = 2.0  # of a peak between knots, over the rise that the knots show
_GROWTH = 4.0  # of the distance from the mode to the last knot
_DEPTH = 50.0  # the most that a height near the mode is left below the highest
_LOWEST = -1e30  # stands for the log of zero
#: What the worst intervals of all values may add, by bounds that overstate it about tenfold.
_VARIANCE = 4.0
_MOST_ERROR = 7.0  # in the log density; an interval that errs more is as good as unknown


class Wanted(NamedTuple):
    """Which lone values get knots although their probes fit a cubic, and where to try first."""

    is_searched: Array
    is_watched: Array  # for a long side, which may be a shoulder that no cubic follows
    is_dense: bool
    peaks: Array
    peak_starts: Array


class Knots(NamedTuple):
    """The tables have a row for each lone value. Interval k lies between knots k and k + 1."""

    places: Array  # of the lone values among all
    counts: Array  # of the knots; zero for a value that keeps its Gaussian
    chosen: Array  # one number: how many values have any
    points: Array  # rising
    heights: Array  # the log density there
    log_masses: Array  # of the intervals, roughly
    log_variances: Array  # that they may add
    is_open: Array  # whether a value may need more knots
    trial: Array  # by place, like the next: a point at which all terms are evaluated
    trial_heights: Array
    first_points: Array  # by knot and lone value, like the next
    first_heights: Array

    @classmethod
    def empty(cls, places: Array, size: int, most_peaks: int) -> "Knots":
        """Make the room."""
        table, first = (places.size, MOST_KNOTS), (len(_OUTER) + most_peaks, places.size)
        return cls(
            places=places,
            counts=np.zeros(places.size, np.int64),
            chosen=np.zeros(1),
            points=np.empty(table),
            heights=np.empty(table),
            log_masses=np.empty(table),
            log_variances=np.empty(table),
            is_open=np.zeros(places.size, bool),
            trial=np.empty(size),
            trial_heights=np.empty(size),
            first_points=np.empty(first),
            first_heights=np.empty(first),
        )


@subroutine
def _is_surprising(knots: Knots, row: int, scale: float, cubics: Cubics) -> bool:
    """Whether the weight at one of the first knots would add much to the cubic's variance."""
    points, heights, j = knots.first_points, knots.first_heights, knots.places[row]
    linear, square, cube = cubics.scale[j], cubics.skew[j], cubics.tail[j]
    is_surprising = False
    for k in range(1, points.shape[0]):
        y, rise = (points[k, row] - points[0, row]) / scale, heights[k, row] - heights[0, row]
        log_mass = rise + any_log(1 + abs(y))
        if log_mass > _UNSEEN:
            z, slope = min(max(y, -8.0), 8.0), 1.0
            for _ in range(5):  # Newton's method for the normal that would lead there
                slope = linear + z * (2 * square + 3 * z * cube)
                z -= (z * (linear + z * (square + z * cube)) - y) / slope
            log_weight = rise + z * z / 2 + any_log(slope)
            is_surprising |= log_weight > _HEAVY and log_mass + log_weight > 0
    return is_surprising


@subroutine
def _insert(knots: Knots, row: int, point: float, height: float) -> int:
    """Add a knot; return its number, or -1 if there is such a knot or it is not a number."""
    points, count = knots.points[row], knots.counts[row]
    at = 0
    while at < count and points[at] < point:
        at += 1
    if count == MOST_KNOTS or not abs(point) < np.inf or (at < count and points[at] == point):
        return -1
    for k in range(count, at, -1):
        points[k], knots.heights[row, k] = points[k - 1], knots.heights[row, k - 1]
        knots.log_masses[row, k] = knots.log_masses[row, k - 1]
        knots.log_variances[row, k] = knots.log_variances[row, k - 1]
    points[at], knots.heights[row, at] = point, max(height, _LOWEST)
    knots.counts[row] = count + 1
    return at


@subroutine
def _judge(knots: Knots, row: int, first: int, last: int) -> None:
    """Work out the mass and the variance of the intervals from ``first`` up to ``last``."""
    x, h, intervals = knots.points[row], knots.heights[row], knots.counts[row] - 1
    for k in range(max(first, 0), min(last, intervals)):
        width, top = x[k + 1] - x[k], max(h[k], h[k + 1])
        slope = (h[k + 1] - h[k]) / width
        # How much the slope falls at each end.
        left = (h[k] - h[k - 1]) / (x[k] - x[k - 1]) - slope if k > 0 else 0.0
        right = slope - (h[k + 2] - h[k + 1]) / (x[k + 2] - x[k + 1]) if k + 1 < intervals else 0.0
        knots.log_masses[row, k] = top + any_log(width / max(abs(h[k + 1] - h[k]), 1.0))
        if left * right > 0:
            reach = width * right / (left + right)  # to where the neighbours' lines meet
            error = abs(left) * reach
            top = max(top, h[k] + (slope + left) * reach)
        else:
            error = width * max(abs(left), abs(right)) / 4
            # Beyond a valley the density may rise again, as far as the other side's line allows.
            if left > 0 and h[k - 1] > _LOWEST:
                top = max(top, h[k] + (slope + left) * width)
            if right > 0 and h[k + 2] > _LOWEST:
                top = max(top, h[k + 1] + (right - slope) * width)
        for at in range(max(k, 1), min(k + 2, intervals)):
            # Beside a knot that is above both neighbours, a narrow peak may rise far higher.
            lower = min(h[at - 1], h[at + 1])
            if h[at] > max(h[at - 1], h[at + 1]) and lower > _LOWEST:
                top = max(top, h[at] + _HIDDEN_RISE * (h[at] - lower))
        log_square = 2 * any_log(error) if error < 1 else min(error, _MOST_ERROR) - 1
        knots.log_variances[row, k] = top + any_log(width) + log_square


@subroutine
def _next_knot(knots: Knots, row: int, mode: float, log_tolerance: float) -> float:
    """Return where a value needs another knot, or NaN if nowhere."""
    x, h, last = knots.points[row], knots.heights[row], knots.counts[row] - 1
    log_mass, worst = -np.inf, 0
    for k in range(last):
        log_mass = max(log_mass, knots.log_masses[row, k])
        if knots.log_variances[row, k] > knots.log_variances[row, worst]:
            worst = k
    if h[0] + any_log(mode - x[0]) > log_mass + _EMPTY_TAIL:
        return mode + _GROWTH * (x[0] - mode)
    if h[last] + any_log(x[last] - mode) > log_mass + _EMPTY_TAIL:
        return mode + _GROWTH * (x[last] - mode)
    if not knots.log_variances[row, worst] > log_mass + log_tolerance:
        return np.nan
    # The mass of a steep interval lies near its higher end.
    rise = h[worst + 1] - h[worst]
    share = 0.5 if abs(rise) < 5 else 0.7 if rise > 0 else 0.3
    return x[worst] + share * (x[worst + 1] - x[worst])


@subroutine
def _raise_lowest(knots: Knots, row: int, mode: float, scale: float) -> None:
    """Make the highest height zero, and keep all above a faint density with Cauchy tails."""
    x, h, top = knots.points[row], knots.heights[row], -np.inf
    for k in range(knots.counts[row]):
        top = max(top, h[k])
    for k in range(knots.counts[row]):
        h[k] = max(h[k] - top, -_DEPTH - 2 * any_log(1 + abs(x[k] - mode) / scale))


def count_modes(knots: Knots, row: int) -> int:
    """Return how many modes of some mass a value's knots show, with a clear valley between each."""
    count = knots.counts[row]
    if not count:
        return 1
    h, log_masses = knots.heights[row, :count], knots.log_masses[row, : count - 1]
    rims = np.minimum(np.maximum.accumulate(h), np.maximum.accumulate(h[::-1])[::-1])
    is_low = rims - h > _VALLEY
    modes = np.cumsum(is_low & ~np.roll(is_low, -1))[:-1]  # each begins where a valley ends
    return np.unique(modes[log_masses > log_masses.max() + _LIGHT_MODE]).size


@kernel
def place_knots(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    cubics: Cubics, knots: Knots, probes: Probes, wanted: Wanted,
) -> None:  # fmt: skip
    """Give knots to the lone values that need them, and count those."""
    places, trial, mode, scale = knots.places, knots.trial, gaussian.point, gaussian.scale
    peaks, peak_starts = wanted.peaks, wanted.peak_starts
    for j in range(trial.size):
        trial[j] = mode[j]
    for k in range(knots.first_points.shape[0]):
        for row in range(places.size):
            j = places[row]
            if k < len(_OUTER):
                trial[j] = mode[j] + _OUTER[k] * scale[j]
            else:
                peak = peak_starts[j] + k - len(_OUTER)
                trial[j] = peaks[peak] if peak < peak_starts[j + 1] else mode[j]
        add_up_terms(machine, terms, slots, pattern, gaussian, trial, knots.trial_heights)
        for row in range(places.size):
            knots.first_points[k, row] = trial[places[row]]
            knots.first_heights[k, row] = knots.trial_heights[places[row]]

    chosen = 0
    for row in range(places.size):
        j, top = places[row], -np.inf
        knots.counts[row] = 0
        is_shoulder = wanted.is_watched[j] and has_long_side(probes, j)
        is_wanted = probes.is_misfit[j] or wanted.is_searched[j] or is_shoulder
        if is_wanted or _is_surprising(knots, row, scale[j], cubics):
            for k in range(knots.first_points.shape[0]):
                _insert(knots, row, knots.first_points[k, row], knots.first_heights[k, row])
                top = max(top, knots.first_heights[k, row])
        knots.is_open[row] = top > _LOWEST and knots.counts[row] >= len(_OUTER)
        if knots.is_open[row]:
            chosen += 1
            _judge(knots, row, np.int64(0), knots.counts[row])
        else:
            knots.counts[row] = 0

    log_tolerance, rounds = math.log(_VARIANCE / (chosen + 20)), 0
    is_open, fixed = chosen > 0, _DENSE if wanted.is_dense else _INNER
    while is_open:
        is_open = False
        for row in range(places.size):
            j = places[row]
            if knots.is_open[row] and rounds < fixed.size:
                trial[j] = mode[j] + fixed[rounds] * scale[j]
            elif knots.is_open[row]:
                trial[j] = _next_knot(knots, row, mode[j], log_tolerance)
                knots.is_open[row] = trial[j] == trial[j]
            is_open |= knots.is_open[row]
        if is_open:
            add_up_terms(machine, terms, slots, pattern, gaussian, trial, knots.trial_heights)
        for row in range(places.size):
            if knots.is_open[row]:
                at = _insert(knots, row, trial[places[row]], knots.trial_heights[places[row]])
                _judge(knots, row, at - 2, at + 2)
                knots.is_open[row] = at >= 0 or rounds < fixed.size
        rounds += 1
    for row in range(places.size):
        _raise_lowest(knots, row, mode[places[row]], scale[places[row]])
    knots.chosen[0] = chosen
