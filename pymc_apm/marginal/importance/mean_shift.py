"""Moving the Gaussian from the mode towards the mean.

A skewed term shifts all the latent values near its own. No cubic in a single value can express
that, and along a series what is left over adds up to most of the noise. So each term's expansion
takes the slope that it has on average over the Gaussian, as a variational fit would (Opper and
Archambeau 2009). With v the variance of its predictor, the three-point Gauss-Hermite rule gives

    E f′ - f′(η) ≈ [r(δ) - r(-δ)] / 2δ,   δ = √(3 v),

where r is the term's residual. The variances come from the selected inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import Machine, run
from pymc_apm.marginal.importance.skewness import Cubics
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.laplace.cholesky import selected_inverse, solve_forward
from pymc_apm.marginal.laplace.newton import TRUSTED
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Slots, Terms
from pymc_apm.numerics.kernels import kernel

_MOST_WORK = 2000  # per latent value


class Shift(NamedTuple):
    """Room for the shift of the first terms, which have one predictor and one curvature each."""

    pairs: Array  # of their entries
    extra_slopes: Array
    covariances: Array  # laid out like the factor
    column: Array
    sums: Array
    moves: Array


def shift_of(laplace: Laplace) -> Shift | None:
    """Return None unless the shift is possible and pays."""
    families, lengths = (
        laplace.terms.families[: sum(laplace.is_bent)],
        np.diff(laplace.order.pattern.starts),
    )
    # Values that stand alone gain nothing, and dense blocks would pay too much.
    pays = families.size and lengths.max() > 1 and (lengths**2).sum() < _MOST_WORK * lengths.size
    pairs, wide = laplace.products[1]
    if not pays or wide.size or (families["width"] > 1).any():
        return None
    sizes = (families["rows"].sum(), lengths.sum(), *[lengths.size] * 3)
    return Shift(pairs, *map(np.zeros, sizes))


@kernel
def shift_to_mean(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    cubics: Cubics, shift: Shift,
) -> None:  # fmt: skip
    """Update the terms' slopes, the whitened gradient and the means of the cubics."""
    extra, moves, change, coefficient = (
        shift.extra_slopes,
        shift.moves,
        slots.change,
        slots.coefficient,
    )
    selected_inverse(pattern, gaussian, shift.covariances, shift.column, shift.sums)
    for t in range(extra.size):
        change[t] = extra[t] = 0.0
    for k in range(shift.pairs.size):
        pair = shift.pairs[k]
        product = coefficient[pair.first] * coefficient[pair.second] * shift.covariances[pair.place]
        change[pair.curvature] += product if pair.first == pair.second else 2 * product
    for t in range(extra.size):
        change[t] = math.sqrt(3 * change[t])
    for _ in range(2):
        for f in range(terms.curved):
            if terms.families[f].first_term < extra.size:
                run(machine, terms.families[f].residuals, 0, terms.families[f].rows)
        for t in range(extra.size):
            extra[t] += slots.residual[t] / (2 * change[t])
        for t in range(extra.size):
            change[t] = -change[t]
    for t in range(extra.size):
        limit = 0.5 * abs(slots.curvature[t]) * change[t]  # keeps the move within one sd
        is_sound = abs(extra[t]) < np.inf and gaussian.distance[terms.blocks[t]] < TRUSTED
        extra[t] = min(max(extra[t], -limit), limit) if is_sound else 0.0
        slots.slope[t] += extra[t]
    for j in range(moves.size):
        moves[j] = 0.0
    for e in range(terms.entry_starts[extra.size]):
        moves[terms.entry_latents[e]] += coefficient[e] * extra[terms.entry_predictors[e]]
    solve_forward(pattern, gaussian, moves)
    for j in range(moves.size):  # a cubic adds three times its skew to its mean
        gaussian.whitened[j] += moves[j]
        cubics.mean[j] += moves[j] - 3 * cubics.skew[j]
