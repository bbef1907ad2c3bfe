"""The Laplace approximation for a normal random intercept, and its gradient.

With x = η + sd v at a group's mode v, and the symbols of `kernel`,

    log L̃ = Σ_g [Σ_rows (y x - size b(x)) - v²/2 - ½ log H],      H = 1 + sd² Σ_rows size b″(x).

Only H notices that the mode moves, through the adjoint a = -(∂H/∂v) / 2H².
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_apm.arrays import Array


class Approximation(NamedTuple):
    """log L̃, and its derivatives."""

    value: float
    by_eta: Array
    by_size: Array
    by_sd: float


def laplace(
    eta: Array, y: Array, size: Array, group: Array, sd: float, mode: Array, poisson: bool
) -> Approximation:
    """Return it without the constants of the family."""
    x = eta + sd * mode[group]
    if poisson:
        b = first = second = third = np.exp(x)
    else:
        b, first = np.logaddexp(0, x), special.expit(x)
        second = first * (1 - first)
        third = second * (1 - 2 * first)
    slope, weight, skew = y - size * first, size * second, size * third
    slopes, weights, skews = (np.bincount(group, row, mode.size) for row in (slope, weight, skew))
    curvature = 1 + sd**2 * weights
    adjoint = -0.5 * sd**3 * skews / curvature**2
    half, moved = (0.5 * sd**2 / curvature)[group], (sd * adjoint)[group]
    by_sd = mode * slopes - sd * (weights + 0.5 * sd * mode * skews) / curvature
    by_sd += adjoint * (slopes - sd * mode * weights)
    value = (y * x - size * b).sum() - 0.5 * (mode**2 + np.log(curvature)).sum()
    by_eta, by_size = slope - half * skew - moved * weight, -b - half * second - moved * first
    return Approximation(value, by_eta, by_size, by_sd.sum())
