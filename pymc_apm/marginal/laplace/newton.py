"""Newton's method for each block's mode, with a step that is shortened until it does no harm.

A rough mode costs only noise, so long as it depends on θ alone. Terms that are not finite are
counted and left out, so that the search can make its way into their support.

A short step alone does not show that the mode is near. Where the data bound a value on one side
only, as in a group without a failure, each step is short in standard deviations, and each makes the
standard deviation √e times as large. So the search goes on while one of those still grows.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.assembler import SETUP
from pymc_apm.expression.interpreter import Machine, add_into, run
from pymc_apm.marginal.laplace.cholesky import (
    LOST,
    SOUND,
    add_dense_term,
    add_precision,
    factorise,
    solve_back,
)
from pymc_apm.marginal.laplace.density import fill_gradient, fill_predictors
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Products, Search, Slots, Terms
from pymc_apm.numerics.kernels import DONE, kernel, subroutine

_MOST_STEPS, _MOST_PASSES, _MOST_RETREATS = 50, 150, 16
_SHRINK = 0.3
_WIDENING = 1.35  # of a standard deviation in one step
#: Beyond this square of a Newton step the search has failed, and that step is not to be trusted.
TRUSTED = 4.0
#: How a search ended: with no Gaussian that can be used, at a mode, or short of one.
FAILED, CONVERGED, SHORT = DONE - 1, DONE, DONE + 1
_UNREPAIRABLE = 2.0**32  # the faults that a quadratic term counts for, as no residual corrects it
_FAR = 1e4  # the square of a Newton step, in standard deviations, that is no longer near a mode
_HUGE = 1e12  # terms of this size round by 1e-4


@subroutine
def _evaluate(
    machine: Machine, terms: Terms, slots: Slots, blocks: Array, gaussian: Gaussian, faults: Array
) -> None:
    """Compute the terms and their derivatives at the point, and each block's height and faults."""
    point, height, value = gaussian.point, gaussian.height, slots.value
    fill_predictors(terms, slots, point, slots.predictor)
    for f in range(terms.families.size):
        run(machine, terms.families[f].derivatives, 0, terms.families[f].rows)
    for b in range(height.size):
        height[b] = faults[b] = 0.0
    count, curved = 0, value.size
    if terms.curved < terms.families.size:
        curved = terms.families[terms.curved].first_term
    for t in range(value.size):
        count += not abs(value[t]) < np.inf
    for t in range(value.size if count else 0):
        if not abs(value[t]) < np.inf:
            faults[terms.blocks[t]] += 1 if t < curved else _UNREPAIRABLE
            value[t] = 0.0
    for j in range(point.size):
        if slots.linear[j]:
            height[blocks[j]] += slots.linear[j] * point[j]
    add_into(height, terms.blocks, value)


@subroutine
def _retreat(blocks: Array, gaussian: Gaussian, search: Search, is_last: bool) -> bool:
    """Shorten the step of each block that it made worse; return whether there was any."""
    retreats, any_worse = search.retreats, False
    for b in range(retreats.size):
        best, faults, least = search.best_height[b], search.faults[b], search.least_faults[b]
        is_lower = not gaussian.height[b] >= best - 1e-3 - 1e-12 * abs(best)
        search.share[b] = 1.0
        if retreats[b] < _MOST_RETREATS and (faults > least or (faults == least and is_lower)):
            any_worse = True
            retreats[b] = _MOST_RETREATS if is_last else retreats[b] + 1
            search.share[b] = _SHRINK if retreats[b] < _MOST_RETREATS else 0.0
    point, previous = gaussian.point, search.previous
    for j in range(point.size if any_worse else 0):
        share = search.share[blocks[j]]
        if share < 1:
            point[j] = previous[j] + (share * (point[j] - previous[j]) if share else 0.0)
    return any_worse


@subroutine
def _make_concave(machine: Machine, terms: Terms, slots: Slots, pairs: Array, steps: int) -> bool:
    """Turn down the terms that curve up on a slope, as a Student-t's tails do; say if any did.

    The step is then that of reweighted least squares. A repaired pivot would spoil its neighbours.
    """
    # The least curvature limits what a step can gain, so it must fade for a steep flank.
    curvature, any_turned, least = slots.curvature, False, 0.25 * math.exp(-0.7 * steps)
    for k in range(pairs.size):
        predictor, place = terms.entry_predictors[pairs[k].first], pairs[k].curvature
        square = slots.slope[predictor] * slots.slope[predictor]
        if predictor == terms.entry_predictors[pairs[k].second] and 0 < curvature[place] < square:
            curvature[place], any_turned = -max(curvature[place], least * square), True
    for f in range(terms.curved):
        if terms.families[f].concave:
            run(machine, terms.families[f].concave, 0, terms.families[f].rows)
            any_turned = True
    return any_turned


@subroutine
def _is_sound(slots: Slots, gaussian: Gaussian, search: Search) -> bool:
    """Whether the search came near a mode, and the arithmetic there can be trusted."""
    is_sound, size, total = True, 0.0, 0.0
    for j in range(gaussian.point.size):
        is_sound &= (abs(gaussian.whitened[j]) < np.inf) & (0 < gaussian.scale[j] < np.inf)
        size += abs(slots.linear[j] * gaussian.point[j])
    for t in range(slots.value.size):
        size += abs(slots.value[t])
    for b in range(gaussian.height.size):
        distance, faults = gaussian.distance[b], search.faults[b]
        # A search that a wall has stopped is at the mode, however steep the density is there.
        is_at_wall = search.retreats[b] >= _MOST_RETREATS and distance < _FAR**2
        is_sound &= (distance < _FAR or is_at_wall) and faults < _UNREPAIRABLE
        is_sound &= not (faults and slots.infinite[0])
        size, total = size + abs(slots.constant[b]), total + slots.constant[b] + gaussian.height[b]
    # Huge terms that cancel leave only their rounding. Those that do not mean a likelihood near 0.
    return is_sound and (size < _HUGE or -np.inf < total < -1e-3 * size)


@subroutine
def _has_converged(gaussian: Gaussian, search: Search) -> bool:
    """Whether each block is near a mode, or has been stopped by a wall."""
    has_converged = True
    for b in range(gaussian.height.size):
        is_near = gaussian.distance[b] < TRUSTED or search.retreats[b] >= _MOST_RETREATS
        has_converged &= is_near and search.faults[b] == 0
    return has_converged


@kernel
def find_mode(
    machine: Machine,
    terms: Terms,
    slots: Slots,
    products: tuple[Products, Products],
    pattern: Pattern,
    gaussian: Gaussian,
    search: Search,
    tolerance: float,
) -> int:
    """Move the Gaussian from its point to near the mode; return `FAILED`, `SHORT` or `CONVERGED`.

    ``products`` are those of the quadratic terms, and of the others. The search ends when no
    whitened step is above ``tolerance``.
    """
    fixed, moving = products
    point, step, retreats = gaussian.point, search.step, search.retreats
    run(machine, SETUP, 0, 1)
    for j in range(point.size):
        search.column[j], search.previous_scale[j] = 0.0, np.inf
    for b in range(retreats.size):
        search.least_faults[b], retreats[b] = np.inf, 0.0
    for q in range(gaussian.factor.size):
        search.fixed_precision[q] = 0.0
    add_precision(terms, slots, fixed, pattern, search.fixed_precision, search.column)

    steps, passes = np.int64(0), 0
    while True:
        _evaluate(machine, terms, slots, pattern.blocks, gaussian, search.faults)
        passes += 1
        if _retreat(pattern.blocks, gaussian, search, passes >= _MOST_PASSES):
            continue
        fill_gradient(terms, slots, search.gradient)
        for attempt in range(2):
            for q in range(gaussian.factor.size):
                gaussian.factor[q] = search.fixed_precision[q]
            add_precision(terms, slots, moving, pattern, gaussian.factor, search.column)
            outcome = factorise(pattern, gaussian, search.gradient, search.column)
            if (
                attempt
                or outcome == SOUND
                or not _make_concave(machine, terms, slots, moving.entries, steps)
            ):
                break
        determinant = add_dense_term(terms, slots, pattern, gaussian)
        for b in range(retreats.size):
            search.best_height[b], search.least_faults[b] = gaussian.height[b], search.faults[b]
            gaussian.distance[b] = 0.0
        is_unfinished = False
        for j in range(point.size):
            b, step[j] = pattern.blocks[j], gaussian.whitened[j]
            if gaussian.repair[j] > 0 and abs(step[j]) < 0.5 and steps < 3:  # off a saddle
                step[j] = 0.5 if step[j] >= 0 else -0.5
            if step[j] * step[j] > gaussian.distance[b]:
                gaussian.distance[b] = step[j] * step[j]
            if retreats[b] >= _MOST_RETREATS or not abs(step[j]) < np.inf:
                step[j] = 0.0
            is_widening = gaussian.scale[j] > _WIDENING * search.previous_scale[j]
            is_unfinished |= abs(step[j]) > tolerance or (is_widening and step[j] != 0)
            search.previous_scale[j] = gaussian.scale[j]
        steps += 1
        if not is_unfinished or steps >= _MOST_STEPS or passes >= _MOST_PASSES:
            if gaussian.update.v.size:  # its share of log det L, which the scales lack
                first = terms.entry_latents[terms.entry_starts[gaussian.update.predictor]]
                gaussian.height[pattern.blocks[first]] -= 0.5 * math.log(determinant)
            if outcome == LOST or not _is_sound(slots, gaussian, search):
                return FAILED
            return CONVERGED if _has_converged(gaussian, search) else SHORT
        solve_back(pattern, gaussian, step, np.int64(0), point.size)
        for j in range(point.size):
            search.previous[j] = point[j]
            point[j] += step[j]
        for b in range(retreats.size):
            if retreats[b] < _MOST_RETREATS:
                retreats[b] = 0.0
