"""Finding each block's mode. A rough one costs only noise, so long as it depends on θ alone."""

import math
from typing import Any

import numpy as np

from pymc_apm.marginal.continuous.cholesky import LOST, SOUND, add_curvature, factorise, solve_back
from pymc_apm.marginal.continuous.layout import (
    BASE,
    BEST,
    COEFFICIENT,
    CONSTANT,
    COUNT,
    CURVATURE,
    DERIVATIVES,
    FAULTS,
    FIRST_TERM,
    GAIN,
    GRADIENT,
    INFINITE,
    INVERSE,
    LEAST_FAULTS,
    LINEAR,
    OFFSET,
    POINT,
    PREVIOUS,
    REPAIR,
    RETRIES,
    SCORE,
    SCRATCH,
    SLOPE,
    STEP,
    VALUE,
    WHITE,
    Factor,
    Products,
    Terms,
    Work,
)
from pymc_apm.marginal.continuous.sums import add_into
from pymc_apm.marginal.expression.assembler import SETUP
from pymc_apm.marginal.expression.interpreter import kernel, run, subroutine

_MOST_STEPS, _MOST_PASSES, _MOST_RETRIES = 50, 150, 16
_SHRINK = 0.3
_UNREPAIRABLE = 2.0**32  # the faults that a quadratic term counts for, as no residual corrects it
_FAR = 1e4  # the square of a Newton step, in standard deviations, that is no longer near a mode
_HUGE = 1e12  # terms of this size round by 1e-4


@subroutine
def _score(machine: Any, terms: Terms, factor: Factor, work: Work) -> None:
    """Evaluate all terms at the point: each block's sum of the finite ones, and count of others."""
    memory, at, point = machine[2], terms.addresses, work.latents[POINT]
    ports = terms.port_starts.size - 1
    base, offset, coefficient = memory[at[BASE] :], memory[at[OFFSET] :], memory[at[COEFFICIENT] :]
    for p in range(ports):
        base[p] = offset[p]
    for e in range(terms.entry_ports.size):
        base[terms.entry_ports[e]] += coefficient[e] * point[terms.entry_latents[e]]
    for f in range(terms.families.shape[0]):
        run(machine, terms.families[f, DERIVATIVES], 0, terms.families[f, COUNT])
    score, faults, value, linear = (
        work.blocks[SCORE],
        work.blocks[FAULTS],
        memory[at[VALUE] :],
        memory[at[LINEAR] :],
    )
    for b in range(score.size):
        score[b] = faults[b] = 0.0
    products, count, curved = work.latents[GAIN], 0, terms.blocks.size
    if terms.curved < terms.families.shape[0]:
        curved = terms.families[terms.curved, FIRST_TERM]
    for j in range(point.size):
        products[j] = linear[j] * point[j]
    for t in range(terms.blocks.size):
        count += not abs(value[t]) < np.inf
    for t in range(terms.blocks.size if count else 0):
        if not abs(value[t]) < np.inf:
            faults[terms.blocks[t]] += 1 if t < curved else _UNREPAIRABLE
            value[t] = 0.0
    add_into(score, factor.blocks, products)
    add_into(score, terms.blocks, value)


@subroutine
def _retreat(factor: Factor, work: Work, is_last: bool) -> bool:
    """Shorten the step of each block that it made worse; return whether there was any."""
    blocks, worse = work.blocks, False
    for b in range(blocks.shape[1]):
        best, faults, least = blocks[BEST, b], blocks[FAULTS, b], blocks[LEAST_FAULTS, b]
        is_lower = not blocks[SCORE, b] >= best - 1e-3 - 1e-12 * abs(best)
        blocks[STEP, b] = 1.0
        if blocks[RETRIES, b] < _MOST_RETRIES and (
            faults > least or (faults == least and is_lower)
        ):
            worse = True
            blocks[RETRIES, b] = _MOST_RETRIES if is_last else blocks[RETRIES, b] + 1
            blocks[STEP, b] = _SHRINK if blocks[RETRIES, b] < _MOST_RETRIES else 0.0
    if worse:
        point, previous = work.latents[POINT], work.latents[PREVIOUS]
        for j in range(point.size):
            share = blocks[STEP, factor.blocks[j]]
            if share < 1:
                point[j] = previous[j] + (share * (point[j] - previous[j]) if share else 0.0)
    return worse


@subroutine
def _turn_flanks(terms: Terms, narrow: Any, memory: Any, steps: int) -> bool:
    """Bend down the terms that curve up on a slope, as a Student-t's tails do; say if any did.

    The step is then that of reweighted least squares. A repaired pivot would spoil its neighbours.
    """
    slopes, curvatures = memory[terms.addresses[SLOPE] :], memory[terms.addresses[CURVATURE] :]
    # The least bend limits what a step can gain, so it must fade for a steep flank to be climbed.
    turned, least = False, 0.25 * math.exp(-0.7 * steps)
    for k in range(narrow.shape[0]):
        port, own = terms.entry_ports[narrow[k, 2]], narrow[k, 1]
        square = slopes[port] * slopes[port]
        if port == terms.entry_ports[narrow[k, 3]] and 0 < curvatures[own] < square:
            curvatures[own], turned = -max(curvatures[own], least * square), True
    return turned


@subroutine
def _is_sound(machine: Any, terms: Terms, factor: Factor, work: Work) -> bool:
    """Whether the search came near a mode, and the arithmetic there can be trusted."""
    memory, at, latents, blocks = machine[2], terms.addresses, work.latents, work.blocks
    constant, value, linear = memory[at[CONSTANT] :], memory[at[VALUE] :], memory[at[LINEAR] :]
    is_sound, size, total = True, 0.0, 0.0
    for j in range(latents.shape[1]):
        is_sound &= (abs(latents[WHITE, j]) < np.inf) & (0 < latents[INVERSE, j] < np.inf)
        size += abs(linear[j] * latents[POINT, j])
    for t in range(terms.blocks.size):
        size += abs(value[t])
    for b in range(blocks.shape[1]):
        # A search that a wall has stopped is at the mode, however steep the density is there.
        is_at_wall = blocks[RETRIES, b] >= _MOST_RETRIES and blocks[STEP, b] < _FAR**2
        is_sound &= (blocks[STEP, b] < _FAR or is_at_wall) and blocks[FAULTS, b] < _UNREPAIRABLE
        is_sound &= not (blocks[FAULTS, b] and memory[at[INFINITE]])
        size, total = size + abs(constant[b]), total + constant[b] + blocks[SCORE, b]
    # Huge terms that cancel leave only their rounding. Those that do not mean a likelihood near 0.
    return is_sound and (size < _HUGE or -np.inf < total < -1e-3 * size)


@kernel
def find_mode(
    machine: Any,
    terms: Terms,
    products: Products,
    factor: Factor,
    work: Work,
    start: Any,
    tolerance: float,
) -> bool:
    """Leave in ``work`` a Gaussian fitted near the mode; return whether it can be used.

    The Gaussian is expanded around `POINT`, and `WHITE` is the whitened step from there to its
    mean. `STEP` is the largest square of that in each block, and small where the search converged.
    """
    memory, at, latents, blocks = machine[2], terms.addresses, work.latents, work.blocks
    point, white, gradient, step = latents[POINT], latents[WHITE], latents[GRADIENT], latents[GAIN]
    slope, coefficient, linear = (
        memory[at[SLOPE] :],
        memory[at[COEFFICIENT] :],
        memory[at[LINEAR] :],
    )
    run(machine, SETUP, 0, 1)
    for j in range(point.size):
        point[j], latents[SCRATCH, j] = start[j], 0.0
    for b in range(blocks.shape[1]):
        blocks[LEAST_FAULTS, b], blocks[RETRIES, b] = np.inf, 0.0
    for q in range(work.fixed.size):
        work.fixed[q] = 0.0
    narrow, wide = products.fixed_narrow, products.fixed_wide
    add_curvature(
        terms,
        products.narrow[:narrow],
        products.wide[:wide],
        factor,
        memory,
        work.fixed,
        latents[SCRATCH],
    )

    steps, passes = np.int64(0), 0
    while True:
        _score(machine, terms, factor, work)
        passes += 1
        if _retreat(factor, work, passes >= _MOST_PASSES):
            continue
        for j in range(point.size):
            gradient[j] = linear[j]
        for e in range(terms.entry_ports.size):
            gradient[terms.entry_latents[e]] += coefficient[e] * slope[terms.entry_ports[e]]
        for attempt in range(2):
            for q in range(work.fixed.size):
                work.factor[q] = work.fixed[q]
            moving, room = products.narrow[narrow:], latents[SCRATCH]
            add_curvature(terms, moving, products.wide[wide:], factor, memory, work.factor, room)
            outcome = factorise(factor, work.factor, latents)
            if attempt or outcome == SOUND or not _turn_flanks(terms, moving, memory, steps):
                break
        for b in range(blocks.shape[1]):
            blocks[BEST, b], blocks[LEAST_FAULTS, b], blocks[STEP, b] = (
                blocks[SCORE, b],
                blocks[FAULTS, b],
                0.0,
            )
        unfinished = False
        for j in range(point.size):
            b, step[j] = factor.blocks[j], white[j]
            if latents[REPAIR, j] > 0 and abs(step[j]) < 0.5 and steps < 3:  # off a saddle
                step[j] = 0.5 if step[j] >= 0 else -0.5
            if step[j] * step[j] > blocks[STEP, b]:
                blocks[STEP, b] = step[j] * step[j]
            if blocks[RETRIES, b] >= _MOST_RETRIES or not abs(step[j]) < np.inf:
                step[j] = 0.0
            unfinished |= abs(step[j]) > tolerance
        steps += 1
        if not unfinished or steps >= _MOST_STEPS or passes >= _MOST_PASSES:
            return outcome != LOST and _is_sound(machine, terms, factor, work)
        solve_back(factor, work.factor, latents[INVERSE], step, np.int64(0), point.size)
        for j in range(point.size):
            latents[PREVIOUS, j] = point[j]
            point[j] += step[j]
        for b in range(blocks.shape[1]):
            if blocks[RETRIES, b] < _MOST_RETRIES:
                blocks[RETRIES, b] = 0.0
