"""Building and factorising the sparse curvature."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.continuous.layout import (
    COEFFICIENT,
    CURVATURE,
    GRADIENT,
    INVERSE,
    REPAIR,
    SCRATCH,
    WHITE,
    Factor,
    Terms,
)
from pymc_apm.marginal.expression.interpreter import subroutine

# A pivot below this share of its diagonal entry has lost too many digits to be believed.
_LEAST_PIVOT = 1e-11
# Digits lost against a diagonal this large are those of a tiny scale, not of a flat direction.
_STIFF = 1e10
# An angle is integrated over one turn, and this precision keeps 95% of the particles within it.
_ANGLE_PIVOT = 0.4
_LONG = 8
#: What `factorise` had to do.
SOUND, REPAIRED, LOST = range(3)


@subroutine
def add_curvature(
    terms: Terms,
    narrow: Array,
    wide: Array,
    factor: Factor,
    memory: Array,
    out: Array,
    spread: Array,
) -> None:
    """Subtract the given `Products` from ``out``. ``spread`` must be zero, and is left so."""
    curvature = memory[terms.addresses[CURVATURE] :]
    coefficient = memory[terms.addresses[COEFFICIENT] :]
    for k in range(narrow.shape[0]):
        out[narrow[k, 0]] -= (
            curvature[narrow[k, 1]] * coefficient[narrow[k, 2]] * coefficient[narrow[k, 3]]
        )
    starts, latents, rows = terms.port_starts, terms.entry_latents, factor.rows
    for k in range(wide.shape[0]):
        first, second = wide[k, 1], wide[k, 2]
        for e in range(starts[second], starts[second + 1]):
            spread[latents[e]] = coefficient[e]
        highest = latents[starts[second + 1] - 1]
        for e in range(starts[first], starts[first + 1]):
            column, weight = latents[e], curvature[wide[k, 0]] * coefficient[e]
            begin, end = factor.starts[column], factor.starts[column + 1]
            if rows[end - 1] - column == end - begin - 1:
                target, source = out[begin:end], spread[column : highest + 1]
                for i in range(min(target.size, source.size)):
                    target[i] -= weight * source[i]
            else:
                for q in range(begin, end):
                    out[q] -= weight * spread[rows[q]]
        for e in range(starts[second], starts[second + 1]):
            spread[latents[e]] = 0.0


@subroutine
def factorise(factor: Factor, values: Array, latents: Array) -> int:
    """Turn the curvature in ``values`` into its Cholesky factor, and whiten the gradient.

    Where the curvature is not positive, something is added to its diagonal, and noted.
    Returns `SOUND`, `REPAIRED`, or `LOST` if rounding has left nothing of a pivot.
    """
    starts, rows, column = factor.starts, factor.rows, latents[SCRATCH]
    white, gradient, inverse, repair = (
        latents[WHITE],
        latents[GRADIENT],
        latents[INVERSE],
        latents[REPAIR],
    )
    outcome = SOUND
    for j in range(white.size):
        begin, end = starts[j], starts[j + 1]
        diagonal, rest = values[begin], gradient[j]
        for q in range(begin, end):
            column[rows[q]] = values[q]
        for r in range(factor.row_starts[j], factor.row_starts[j + 1]):
            entry, k = factor.row_entries[r], factor.row_columns[r]
            weight, stop = values[entry], starts[k + 1]
            rest -= weight * white[k]
            if stop - entry >= _LONG and rows[stop - 1] - j == stop - entry - 1:
                source, target = values[entry:stop], column[j:]
                for i in range(source.size):
                    target[i] -= weight * source[i]
            else:
                for q in range(entry, stop):
                    column[rows[q]] -= weight * values[q]
        pivot, repair[j] = column[j], 0.0
        if not pivot > _LEAST_PIVOT * abs(diagonal):
            mended = max(abs(pivot), abs(diagonal))
            # With no curvature at all, as on the flank of a Laplace density, the slope sets a
            # scale.
            mended = mended if mended > 0 else rest * rest if rest * rest > 1e-12 else 1.0
            is_lost = diagonal > _STIFF and pivot > -_LEAST_PIVOT * diagonal
            pivot, repair[j] = mended, mended - pivot
            outcome = max(outcome, LOST if is_lost else REPAIRED)
        if factor.is_angle.size and factor.is_angle[j] and pivot < _ANGLE_PIVOT:
            pivot, repair[j] = _ANGLE_PIVOT, repair[j] + _ANGLE_PIVOT - pivot
        inverse[j] = scale = 1 / math.sqrt(pivot)
        white[j] = rest * scale
        for q in range(begin, end):
            values[q] = column[rows[q]] * scale
            column[rows[q]] = 0.0
    return outcome


@subroutine
def solve_back(
    factor: Factor, values: Array, inverse: Array, x: Array, low: int, high: int
) -> None:
    """Turn the whitened ``x[low:high]`` into latent values, given those from ``high`` on."""
    starts, rows = factor.starts, factor.rows
    for step in range(high - low):
        j = np.uint64(high - 1 - step)
        rest = x[j]
        for q in range(starts[j] + np.uint32(1), starts[j + np.uint64(1)]):
            rest -= values[q] * x[rows[q]]
        x[j] = rest * inverse[j]
