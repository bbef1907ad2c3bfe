"""Moving the Gaussian from the mode to the mean.

A skewed term pulls on all the latent values near its own, by its slope averaged over their spread.
A bend in one value's draw cannot express that, and along a series what is left over adds up to most
of the noise. So each expansion takes on its averaged slope.
"""

import math
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.continuous.layout import (
    COEFFICIENT,
    COUNT,
    CURVATURE,
    DELTA,
    FIRST_TERM,
    GAIN,
    INVERSE,
    NORMAL,
    PREVIOUS,
    RESIDUAL,
    RESIDUALS,
    SCRATCH,
    SKEW,
    SLOPE,
    STEP,
    WHITE,
    Factor,
    Products,
    Terms,
    Work,
)
from pymc_apm.marginal.expression.interpreter import kernel, run, subroutine


@subroutine
def _covariances(factor: Factor, values: Array, latents: Array, out: Array) -> None:
    """Fill in the inverse of the curvature at the entries of its factor (Takahashi's recursion)."""
    starts, rows, column, sums = factor.starts, factor.rows, latents[SCRATCH], latents[GAIN]
    for step in range(column.size):
        j = np.uint64(column.size - 1 - step)
        begin, end, scale = starts[j] + np.uint32(1), starts[j + np.uint64(1)], latents[INVERSE, j]
        for q in range(begin, end):
            column[rows[q]], sums[rows[q]] = values[q], 0.0
        for q in range(begin, end):
            k = rows[q]
            own = values[q] * out[starts[k]]
            for r in range(starts[k] + np.uint32(1), starts[k + np.uint32(1)]):
                sums[rows[r]] += values[q] * out[r]
                own += column[rows[r]] * out[r]
            sums[k] += own
        variance = scale
        for q in range(begin, end):
            out[q], column[rows[q]] = -scale * sums[rows[q]], 0.0
            variance -= values[q] * out[q]
        out[starts[j]] = scale * variance


@kernel
def centre(
    machine: Any, terms: Terms, products: Products, factor: Factor, work: Work, pulls: Array
) -> None:
    """Update the slopes, `WHITE` and the mean. ``pulls`` has room for each term that bends.

    Those come first and have one narrow port each, so terms, ports and curvatures count alike.
    """
    memory, at, latents = machine[2], terms.addresses, work.latents
    delta, slope, coefficient = memory[at[DELTA] :], memory[at[SLOPE] :], memory[at[COEFFICIENT] :]
    residual, curvature = memory[at[RESIDUAL] :], memory[at[CURVATURE] :]
    covariances, narrow = work.fixed, products.narrow[products.fixed_narrow :]
    _covariances(factor, work.factor, latents, covariances)
    for t in range(pulls.size):
        delta[t] = pulls[t] = 0.0
    for k in range(narrow.shape[0]):
        first, second = narrow[k, 2], narrow[k, 3]
        product = coefficient[first] * coefficient[second] * covariances[narrow[k, 0]]
        delta[narrow[k, 1]] += product if first == second else 2 * product
    for t in range(pulls.size):  # the outer nodes of the three-point Gauss-Hermite rule
        delta[t] = math.sqrt(3 * delta[t])
    for _ in range(2):
        for f in range(terms.curved):
            if terms.families[f, FIRST_TERM] < pulls.size:
                run(machine, terms.families[f, RESIDUALS], 0, terms.families[f, COUNT])
        for t in range(pulls.size):
            pulls[t] += residual[t] / (2 * delta[t])
        for t in range(pulls.size):
            delta[t] = -delta[t]
    for t in range(pulls.size):
        limit = 0.5 * abs(curvature[t]) * delta[t]  # keeps the move within a standard deviation
        is_sound = abs(pulls[t]) < np.inf and work.blocks[STEP, terms.blocks[t]] < 4
        pulls[t] = min(max(pulls[t], -limit), limit) if is_sound else 0.0
        slope[t] += pulls[t]
    moves = latents[NORMAL]
    for j in range(moves.size):
        moves[j] = 0.0
    for e in range(terms.port_starts[pulls.size]):
        moves[terms.entry_latents[e]] += coefficient[e] * pulls[terms.entry_ports[e]]
    for j in range(moves.size):
        rest = moves[j]
        for r in range(factor.row_starts[j], factor.row_starts[j + 1]):
            rest -= work.factor[factor.row_entries[r]] * moves[factor.row_columns[r]]
        moves[j] = rest * latents[INVERSE, j]
    for j in range(moves.size):  # the bend of a draw has a mean of three times its skew
        latents[WHITE, j] += moves[j]
        latents[PREVIOUS, j] += moves[j] - 3 * latents[SKEW, j]
