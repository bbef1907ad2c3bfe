"""Drawing particles from the fitted Gaussian, and weighing them against the model.

The Gaussian is the sum of each term's quadratic expansion, so a weight needs only the *residuals*:
what the curved terms add to theirs. Each is counted as soon as its latent values are drawn, which
lets a long block be resampled along the way.
"""

import math
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.continuous.cholesky import solve_back
from pymc_apm.marginal.continuous.layout import (
    CONSTANT,
    GAIN,
    GRADIENT,
    INVERSE,
    NORMAL,
    POINT,
    PREVIOUS,
    REPAIR,
    SCALE,
    SCORE,
    SKEW,
    STEP,
    TAIL,
    TOTAL,
    WHITE,
    Factor,
    Stages,
    Terms,
    Work,
)
from pymc_apm.marginal.continuous.shapes import add_residuals
from pymc_apm.marginal.continuous.sums import add_into
from pymc_apm.marginal.expression.interpreter import NDTRI, call_special, kernel, subroutine
from pymc_apm.numerics.vector_math import any_exp, any_log, circle, log, uniform

_LEAST_ESS = 0.8
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@subroutine
def _normals(key: Any, counter: int, out: Array) -> None:
    half = out.size // 2
    first, second = out[:half], out[half:]
    for i in range(half):
        first[i] = math.sqrt(-2 * log(uniform(key, counter + 2 * i)))
    for i in range(half):
        cosine, sine = circle(uniform(key, counter + 2 * i + 1) - 0.5)
        second[i] = first[i] * sine
        first[i] *= cosine


@subroutine
def _resample(key: Any, counter: int, log_weights: Array, parents: Array, weights: Array) -> float:
    """Resample one block if its weights are uneven; return the log of the mean taken out."""
    n, largest, total, squares = parents.size, -np.inf, 0.0, 0.0
    for i in range(n):
        parents[i] = i
        largest = log_weights[i] if log_weights[i] > largest else largest
    for i in range(n):
        weights[i] = any_exp(log_weights[i] - largest) if log_weights[i] > -np.inf else 0.0
        total += weights[i]
        squares += weights[i] ** 2
    if not total * total < _LEAST_ESS * n * squares:
        return 0.0
    parent, reached, shift = 0, weights[0], uniform(key, counter)
    for i in range(n):
        while reached < (i + shift) * total / n and parent < n - 1:
            parent += 1
            reached += weights[parent]
        parents[i], log_weights[i] = parent, 0.0
    return largest + math.log(total / n)


@subroutine
def _advance(
    machine: Any,
    terms: Terms,
    factor: Factor,
    stages: Stages,
    work: Work,
    stage: int,
    sign: float,
    moves: Array,
    log_weights: Array,
) -> None:
    """Draw one particle's latent values in one stage, and weigh them."""
    latents = work.latents
    low, high = stages.bounds[stage + 1], stages.bounds[stage]
    normal, gain, own = latents[NORMAL, low:high], latents[GAIN, low:high], moves[low:high]
    scale, skew, tail = latents[SCALE, low:high], latents[SKEW, low:high], latents[TAIL, low:high]
    white, mean = latents[WHITE, low:high], latents[PREVIOUS, low:high]
    for i in range(own.size):
        z = sign * normal[i]
        own[i] = mean[i] + 2 * skew[i] + z * (scale[i] + z * (skew[i] + z * tail[i]))
    for i in range(own.size):
        z, y = sign * normal[i], own[i]
        gain[i] = (
            y * (white[i] - 0.5 * y)
            + 0.5 * z * z
            + log(scale[i] + z * (2 * skew[i] + 3 * z * tail[i]))
        )
    solve_back(factor, work.factor, latents[INVERSE], moves, low, high)
    blocks, repair = factor.blocks[low:high], latents[REPAIR, low:high]
    for i in range(own.size):
        gain[i] += 0.5 * repair[i] * own[i] * own[i]
    for i in range(own.size if factor.is_angle.size else 0):  # the turn around the mode
        if factor.is_angle[low + i] and abs(own[i]) > math.pi:
            gain[i] = -np.inf
    add_into(log_weights, blocks, gain)

    for f in range(terms.curved):
        first, last = stages.term_starts[f, stage], stages.term_starts[f, stage + 1]
        add_residuals(machine, terms, f, first, last, moves, terms.blocks, log_weights)


@kernel
def integrate(
    machine: Any, terms: Terms, factor: Factor, stages: Stages, work: Work, key: Any,
    moves: Array, log_weights: Array, ancestry: Array, spare: Array, picked: Array,
) -> None:  # fmt: skip
    """Leave each block's log estimate in `TOTAL`, and one particle chosen by weight in ``picked``.

    ``moves`` and ``log_weights`` have a row per particle, and ``ancestry`` one per event.
    """
    n, size = moves.shape
    latents, totals, events = work.latents, work.blocks[TOTAL], stages.event_blocks.size
    constant, noise = machine[2][terms.addresses[CONSTANT] :], latents[GRADIENT]
    for b in range(totals.size):
        totals[b] = constant[b] + work.blocks[SCORE, b]
    for j in range(size):
        noise[j] = _LOG_ROOT_2PI + any_log(latents[INVERSE, j])
    add_into(totals, factor.blocks, noise)

    counter, normal = np.int64(0), latents[NORMAL]
    for stage in range(stages.bounds.size - 1):
        low, high = stages.bounds[stage + 1], stages.bounds[stage]
        for i in range(n):
            if i % 2 == 0:  # the next particle mirrors this one
                even = (high - low) // 2 * 2
                _normals(key, counter, normal[low : low + even])
                if low + even < high:
                    normal[high - 1] = call_special(
                        machine[4][NDTRI], (uniform(key, counter + even),)
                    )
                counter += even + 1
                if stage == 0 and n > 2:  # each block's first value is spread evenly too
                    for b in range(totals.size):
                        share = (i // 2 + uniform(key, counter + b)) / n
                        normal[stages.firsts[b]] = call_special(machine[4][NDTRI], (share,))
                    counter += totals.size
            _advance(
                machine,
                terms,
                factor,
                stages,
                work,
                stage,
                1.0 - 2 * (i % 2),
                moves[i],
                log_weights[i],
            )
        for event in range(stages.event_starts[stage], stages.event_starts[stage + 1]):
            block, parents = stages.event_blocks[event], ancestry[event]
            totals[block] += _resample(key, counter, log_weights[:, block], parents, spare)
            counter += 1
            for q in range(stages.live_starts[event], stages.live_starts[event + 1]):
                for i in range(n):
                    spare[i] = moves[parents[i], stages.live[q]]
                for i in range(n):
                    moves[i, stages.live[q]] = spare[i]

    chosen = work.blocks[STEP]
    choose(key, counter, log_weights, totals, chosen, work.blocks[SCORE])
    for j in range(size):
        picked[j] = latents[POINT, j] + moves[int(chosen[factor.blocks[j]]), j]
    for event in range(events - 1, -1, -1):  # trace each block's choice back; keep it in place 0
        block = stages.event_blocks[event]
        chosen[block] = ancestry[event, 0] = ancestry[event, int(chosen[block])]
    for j in range(size if events else 0):
        if stages.holders[j] >= 0:
            picked[j] = latents[POINT, j] + moves[ancestry[stages.holders[j], 0], j]


@kernel
def choose(
    key: Any, counter: int, log_weights: Array, totals: Array, chosen: Array, sums: Array
) -> None:
    """Add each block's log mean weight to ``totals``, and pick one of its particles by weight."""
    n, largest = log_weights.shape[0], chosen
    for b in range(totals.size):
        largest[b], sums[b] = -np.inf, 0.0
    for i in range(n):
        row = log_weights[i]
        for b in range(totals.size):
            row[b] = row[b] if row[b] < np.inf else -np.inf  # a NaN is a weight of zero
            largest[b] = max(largest[b], row[b])
    for i in range(n):
        row = log_weights[i]
        for b in range(totals.size):
            row[b] = any_exp(row[b] - largest[b])
        for b in range(totals.size):
            row[b] = sums[b] = sums[b] + row[b]
    for b in range(totals.size):
        total = totals[b] + largest[b] + any_log(sums[b] / n)
        totals[b] = total if total < np.inf else -np.inf
        sums[b] *= uniform(key, counter + b)
        chosen[b] = 0.0
    for i in range(n - 1):
        row = log_weights[i]
        for b in range(totals.size):
            chosen[b] += row[b] < sums[b]
