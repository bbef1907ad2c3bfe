"""The sparse precision: building it, its Cholesky factor, solves and its selected inverse."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.laplace.rank_one import factorise_update, update_back, update_forward
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Products, Slots, Terms
from pymc_apm.numerics.kernels import subroutine

# A pivot below this share of its diagonal entry has lost too many digits to be believed.
_LEAST_PIVOT = 1e-11
# Digits lost against a diagonal this large are those of a tiny scale, not of a flat direction.
_STIFF = 1e10
# An angle is integrated over one turn, and this precision keeps 95% of the particles within it.
_ANGLE_PIVOT = 0.4
_LONG = 8  # entries in a row without gaps, from which a loop that vectorises pays
#: What `factorise` had to do.
SOUND, REPAIRED, LOST = range(3)


@subroutine
def add_precision(
    terms: Terms, slots: Slots, products: Products, pattern: Pattern, out: Array, column: Array
) -> None:
    """Add these products' share of -Bᵀ f″ B to ``out``. ``column`` must be zero, and is left so."""
    curvature, coefficient = slots.curvature, slots.coefficient
    for k in range(products.entries.size):
        pair = products.entries[k]
        out[pair.place] -= (
            curvature[pair.curvature] * coefficient[pair.first] * coefficient[pair.second]
        )
    starts, latents, rows = terms.entry_starts, terms.entry_latents, pattern.rows
    for k in range(products.predictors.size):
        wide = products.predictors[k]
        first, second = wide.first, wide.second
        for e in range(starts[second], starts[second + 1]):
            column[latents[e]] = coefficient[e]
        highest = latents[starts[second + 1] - 1]
        for e in range(starts[first], starts[first + 1]):
            j, weight = latents[e], curvature[wide.curvature] * coefficient[e]
            if weight == 0:  # as for a covariate that an indicator leaves out
                continue
            begin, end = pattern.starts[j], pattern.starts[j + 1]
            if rows[end - 1] - j == end - begin - 1:
                target, source = out[begin:end], column[j : highest + 1]
                for i in range(min(target.size, source.size)):
                    target[i] -= weight * source[i]
            else:
                for q in range(begin, end):
                    out[q] -= weight * column[rows[q]]
        for e in range(starts[second], starts[second + 1]):
            column[latents[e]] = 0.0


@subroutine
def factorise(pattern: Pattern, gaussian: Gaussian, gradient: Array, column: Array) -> int:
    """Turn the precision in ``gaussian.factor`` into L, a column at a time; whiten the gradient.

    A pivot that is not positive is raised, and the amount noted. Returns `SOUND`, `REPAIRED`, or
    `LOST` if rounding has left nothing of a pivot.
    """
    starts, rows = pattern.starts, pattern.rows
    factor, whitened, repair = gaussian.factor, gaussian.whitened, gaussian.repair
    outcome = SOUND
    for j in range(whitened.size):
        begin, end = starts[j], starts[j + 1]
        diagonal, rest = factor[begin], gradient[j]
        for q in range(begin, end):
            column[rows[q]] = factor[q]
        for r in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
            place, k = pattern.row_places[r], pattern.row_columns[r]
            weight, stop = factor[place], starts[k + 1]
            if weight == 0:
                continue
            rest -= weight * whitened[k]
            if stop - place >= _LONG and rows[stop - 1] - j == stop - place - 1:
                source, target = factor[place:stop], column[j:]
                for i in range(source.size):
                    target[i] -= weight * source[i]
            else:
                for q in range(place, stop):
                    column[rows[q]] -= weight * factor[q]
        pivot, repair[j] = column[j], 0.0
        if not pivot > _LEAST_PIVOT * abs(diagonal):
            mended = max(abs(pivot), abs(diagonal))
            # With no curvature, as on the flank of a Laplace density, the slope sets a scale.
            mended = mended if mended > 0 else rest * rest if rest * rest > 1e-12 else 1.0
            is_lost = diagonal > _STIFF and pivot > -_LEAST_PIVOT * diagonal
            pivot, repair[j] = mended, mended - pivot
            outcome = max(outcome, LOST if is_lost else REPAIRED)
        if pattern.is_angle.size and pattern.is_angle[j] and pivot < _ANGLE_PIVOT:
            pivot, repair[j] = _ANGLE_PIVOT, repair[j] + _ANGLE_PIVOT - pivot
        column[j], scale = pivot, 1 / math.sqrt(pivot)
        gaussian.scale[j] = scale
        whitened[j] = rest * scale
        for q in range(begin, end):
            factor[q] = column[rows[q]] * scale
            column[rows[q]] = 0.0
    return outcome


@subroutine
def add_dense_term(terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian) -> float:
    """Bring it into the factor and the whitened gradient; return the factor on det H, or NaN."""
    update = gaussian.update
    if not update.v.size:
        return 1.0
    for j in range(update.v.size):
        update.v[j] = 0.0
    root = np.sqrt(-slots.curvature[update.curvature])
    for e in range(terms.entry_starts[update.predictor], terms.entry_starts[update.predictor + 1]):
        update.v[terms.entry_latents[e]] = root * slots.coefficient[e]
    _sparse_forward(pattern, gaussian, update.v)
    determinant = factorise_update(update)
    update_forward(update, gaussian.whitened)
    return determinant


@subroutine
def solve_forward(pattern: Pattern, gaussian: Gaussian, x: Array) -> None:
    """Replace x by L⁻¹ x."""
    _sparse_forward(pattern, gaussian, x)
    update_forward(gaussian.update, x)


@subroutine
def _sparse_forward(pattern: Pattern, gaussian: Gaussian, x: Array) -> None:
    for j in range(x.size):
        rest = x[j]
        for r in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
            rest -= gaussian.factor[pattern.row_places[r]] * x[pattern.row_columns[r]]
        x[j] = rest * gaussian.scale[j]


@subroutine
def solve_back(pattern: Pattern, gaussian: Gaussian, x: Array, low: int, high: int) -> None:
    """Replace ``x[low:high]`` by that part of L⁻ᵀ x, given the result from ``high`` on."""
    update_back(gaussian.update, x, low, high)
    _sparse_back(pattern, gaussian, x, low, high)


@subroutine
def _sparse_back(pattern: Pattern, gaussian: Gaussian, x: Array, low: int, high: int) -> None:
    starts, rows = pattern.starts, pattern.rows
    for step in range(high - low):
        j = np.uint64(high - 1 - step)
        rest = x[j]
        for q in range(starts[j] + np.uint32(1), starts[j + np.uint64(1)]):
            rest -= gaussian.factor[q] * x[rows[q]]
        x[j] = rest * gaussian.scale[j]


@subroutine
def selected_inverse(
    pattern: Pattern, gaussian: Gaussian, out: Array, column: Array, sums: Array
) -> None:
    """Fill in Σ = H⁻¹ wherever L has an entry. ``column`` must be zero, and is left so.

    From the last column back, Σ_ij = (δ_ij / L_jj - Σ_{k>j} L_kj Σ_ki) / L_jj (Takahashi, Fagan
    and Chen 1973). A dense term then takes off w wᵀ, where w = L₀⁻ᵀ v / √t is left in ``sums``.
    """
    starts, rows, factor = pattern.starts, pattern.rows, gaussian.factor
    for step in range(column.size):
        j = np.uint64(column.size - 1 - step)
        begin, end, scale = starts[j] + np.uint32(1), starts[j + np.uint64(1)], gaussian.scale[j]
        for q in range(begin, end):
            column[rows[q]], sums[rows[q]] = factor[q], 0.0
        for q in range(begin, end):
            k = rows[q]
            total = factor[q] * out[starts[k]]
            for r in range(starts[k] + np.uint32(1), starts[k + np.uint32(1)]):
                sums[rows[r]] += factor[q] * out[r]
                total += column[rows[r]] * out[r]
            sums[k] += total
        variance = scale
        for q in range(begin, end):
            out[q], column[rows[q]] = -scale * sums[rows[q]], 0.0
            variance -= factor[q] * out[q]
        out[starts[j]] = scale * variance
    update = gaussian.update
    share = 1 / math.sqrt(factorise_update(update))
    for i in range(update.v.size):
        sums[i] = share * update.v[i]
    _sparse_back(pattern, gaussian, sums, np.int64(0), update.v.size)
    for i in range(update.v.size):
        for q in range(starts[i], starts[i + 1]):
            out[q] -= sums[i] * sums[rows[q]]
