"""Drawing the particles and weighing them, by the formula in this subpackage's introduction.

Each residual is counted as soon as its latent values are drawn, which lets a long block be
resampled along the way. The normals come in mirrored pairs, and for each block's first value, pair
i takes the strata i and N - 1 - i. A particle picked at random is still standard normal, so the
mean weight is unchanged.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import Machine, add_into, ndtri
from pymc_apm.marginal.importance.skewness import Cubics, add_residuals
from pymc_apm.marginal.importance.stages import Stages
from pymc_apm.marginal.laplace.cholesky import solve_back
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Slots, Terms
from pymc_apm.numerics.kernels import kernel, subroutine
from pymc_apm.numerics.resampling import systematic
from pymc_apm.numerics.vector_math import any_exp, any_log, circle, log, uniform

_LEAST_ESS = 0.8  # as a share of N
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Particles(NamedTuple):
    """Room for N particles or more, and for the results."""

    moves: Array  # by particle and latent value: u - û; and the running sum of `rank_one`
    log_weights: Array  # by particle and block
    ancestry: Array  # by event and particle
    by_particle: Array
    normals: Array  # by latent value, like the next two
    log_factors: Array
    picked: Array  # the values of one particle, chosen by weight
    log_estimates: Array  # by block, like the rest
    largest: Array
    thresholds: Array
    chosen: Array

    @classmethod
    def empty(cls, n: int, size: int, blocks: int, events: int) -> "Particles":
        """Make the room."""
        tables = np.empty((n, size + 1)), np.empty((n, blocks)), np.empty((events, n), np.uint32)
        rows = map(np.empty, (n, size, size, size, blocks, blocks, blocks))
        return cls._make([*tables, *rows, np.empty(blocks, np.int64)])


@subroutine
def _draw_normals(machine: Machine, key: np.uint64, counter: int, out: Array) -> int:
    """Fill ``out`` by Box and Muller's transform; return the next unused counter."""
    half = out.size // 2
    first, second = out[:half], out[half:]
    for i in range(half):
        first[i] = math.sqrt(-2 * log(uniform(key, counter + 2 * i)))
    for i in range(half):
        cosine, sine = circle(uniform(key, counter + 2 * i + 1) - 0.5)
        second[i] = first[i] * sine
        first[i] *= cosine
    if 2 * half < out.size:
        out[2 * half] = ndtri(machine, uniform(key, counter + 2 * half))
    return counter + 2 * half + 1


@subroutine
def _resample(shift: float, log_weights: Array, parents: Array, weights: Array) -> float:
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
    systematic(weights, shift, parents)
    for i in range(n):
        log_weights[i] = 0.0
    return largest + math.log(total / n)


@subroutine
def _move(
    pattern: Pattern, gaussian: Gaussian, cubics: Cubics, particles: Particles,
    i: int, low: int, high: int,
) -> None:  # fmt: skip
    """Draw particle i's values from ``low`` to ``high``, and weigh them against the expansion."""
    normals, logs = particles.normals[low:high], particles.log_factors[low:high]
    mean, scale = cubics.mean[low:high], cubics.scale[low:high]
    skew, tail = cubics.skew[low:high], cubics.tail[low:high]
    whitened, repair = gaussian.whitened[low:high], gaussian.repair[low:high]
    moves, sign = particles.moves[i, low:high], 1.0 - 2 * (i % 2)
    for j in range(moves.size):
        z = sign * normals[j]
        moves[j] = mean[j] + 2 * skew[j] + z * (scale[j] + z * (skew[j] + z * tail[j]))
    for j in range(moves.size):
        z, y = sign * normals[j], moves[j]
        slope = scale[j] + z * (2 * skew[j] + 3 * z * tail[j])
        logs[j] = y * (whitened[j] - 0.5 * y) + 0.5 * z * z + log(slope)
    solve_back(pattern, gaussian, particles.moves[i], low, high)
    for j in range(moves.size):  # the repairs are in L, but not in the model
        logs[j] += 0.5 * repair[j] * moves[j] * moves[j]
    for j in range(moves.size if pattern.is_angle.size else 0):  # the turn around the mode
        if pattern.is_angle[low + j] and abs(moves[j]) > math.pi:
            logs[j] = -np.inf
    add_into(particles.log_weights[i], pattern.blocks[low:high], logs)


@subroutine
def _average(key: np.uint64, counter: int, particles: Particles, n: int) -> None:
    """Add each block's log mean weight to its estimate, and choose a particle by weight."""
    weights, totals = particles.log_weights, particles.log_estimates
    largest, sums = particles.largest, particles.thresholds
    for b in range(totals.size):
        largest[b], sums[b] = -np.inf, 0.0
    for i in range(n):
        row = weights[i]
        for b in range(totals.size):
            row[b] = row[b] if row[b] < np.inf else -np.inf  # a NaN is a weight of zero
            largest[b] = max(largest[b], row[b])
    for i in range(n):  # the rows become cumulative weights
        row = weights[i]
        for b in range(totals.size):
            row[b] = any_exp(row[b] - largest[b])
        for b in range(totals.size):
            row[b] = sums[b] = sums[b] + row[b]
    for b in range(totals.size):
        total = totals[b] + largest[b] + any_log(sums[b] / n)
        totals[b] = total if total < np.inf else -np.inf
        particles.thresholds[b] = sums[b] * uniform(key, counter + b)
        particles.chosen[b] = 0
    for i in range(n - 1):
        row = weights[i]
        for b in range(totals.size):
            particles.chosen[b] += row[b] < particles.thresholds[b]


@subroutine
def _trace_back(stages: Stages, blocks: Array, point: Array, particles: Particles) -> None:
    """Put together the chosen particles. A value's earlier stages are in the rows of ancestors."""
    chosen, ancestry, moves = particles.chosen, particles.ancestry, particles.moves
    for j in range(point.size):
        particles.picked[j] = point[j] + moves[chosen[blocks[j]], j]
    for event in range(stages.event_blocks.size - 1, -1, -1):  # place 0 keeps the chosen ancestor
        block = stages.event_blocks[event]
        chosen[block] = ancestry[event, 0] = ancestry[event, chosen[block]]
    for j in range(point.size if stages.event_blocks.size else 0):
        if stages.holders[j] >= 0:
            particles.picked[j] = point[j] + moves[ancestry[stages.holders[j], 0], j]


@kernel
def estimate(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    cubics: Cubics, stages: Stages, particles: Particles, n: int, key: np.uint64,
) -> None:  # fmt: skip
    """Fill in each block's log estimate, and the values of one particle."""
    moves, log_weights, totals = particles.moves, particles.log_weights, particles.log_estimates
    size = gaussian.point.size
    for i in range(n):
        for b in range(totals.size):
            log_weights[i, b] = 0.0
    for b in range(totals.size):
        totals[b] = slots.constant[b] + gaussian.height[b]
    for j in range(size):
        particles.log_factors[j] = _LOG_ROOT_2PI + any_log(gaussian.scale[j])
    add_into(totals, pattern.blocks, particles.log_factors)

    counter = np.int64(0)
    for stage in range(stages.bounds.size - 1):
        low, high = stages.bounds[stage + 1], stages.bounds[stage]
        for i in range(n):
            if i % 2 == 0:  # the next particle mirrors this one
                counter = _draw_normals(machine, key, counter, particles.normals[low:high])
                if stage == 0 and n > 2:
                    for b in range(totals.size):
                        share = (i // 2 + uniform(key, counter + b)) / n
                        particles.normals[stages.firsts[b]] = ndtri(machine, share)
                    counter += totals.size
            _move(pattern, gaussian, cubics, particles, i, low, high)
            for f in range(terms.curved):
                rows = (f, stages.term_starts[f, stage], stages.term_starts[f, stage + 1])
                add_residuals(machine, terms, slots, rows, moves[i], terms.blocks, log_weights[i])
        for event in range(stages.event_starts[stage], stages.event_starts[stage + 1]):
            block, parents, spare = (
                stages.event_blocks[event],
                particles.ancestry[event, :n],
                particles.by_particle[:n],
            )
            totals[block] += _resample(uniform(key, counter), log_weights[:, block], parents, spare)
            counter += 1
            for q in range(stages.live_starts[event], stages.live_starts[event + 1]):
                for i in range(n):
                    spare[i] = moves[parents[i], stages.live[q]]
                for i in range(n):
                    moves[i, stages.live[q]] = spare[i]
    _average(key, counter, particles, n)
    _trace_back(stages, pattern.blocks, gaussian.point, particles)
