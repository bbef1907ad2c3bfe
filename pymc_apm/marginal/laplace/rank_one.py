"""One dense quadratic term, such as a soft sum to zero, kept out of the sparse factor.

With L₀ the factor of all the rest, and c a aᵀ that term's precision,

    H = L₀ (I + v vᵀ) L₀ᵀ,      v = √c L₀⁻¹ a,      L = L₀ M.

M, the Cholesky factor of I + v vᵀ, is never formed. With t_j = 1 + Σ_{k≤j} v_k², its diagonal is
√(t_j / t_{j-1}) and below that M_ij = v_i v_j / √(t_j t_{j-1}), so a solve needs only a running sum
(Gill, Golub, Murray and Saunders 1974). Without such a term the arrays are empty, and M = I.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.laplace.records import RankOne
from pymc_apm.numerics.kernels import subroutine


@subroutine
def factorise_update(update: RankOne) -> float:
    """Work out M from v; return the last t, which is the determinant of I + v vᵀ."""
    t = 1.0
    for j in range(update.v.size):
        before, t = t, t + update.v[j] ** 2
        update.below[j] = update.v[j] / math.sqrt(t * before)
        update.narrowing[j] = math.sqrt(before / t)
    return t


@subroutine
def update_forward(update: RankOne, x: Array) -> None:
    """Replace x by M⁻¹ x."""
    total = 0.0
    for j in range(update.v.size):
        x[j] = (x[j] - update.v[j] * total) * update.narrowing[j]
        total += update.below[j] * x[j]


@subroutine
def update_back(update: RankOne, x: Array, low: int, high: int) -> None:
    """Replace ``x[low:high]`` by that part of M⁻ᵀ x.

    If x is solved in parts, it has one more place at its end, which carries the running sum.
    """
    size = update.v.size
    total = x[size] if 0 < size != high else 0.0
    for step in range(high - low if size else 0):
        j = np.uint64(high - 1 - step)
        x[j] = (x[j] - update.below[j] * total) * update.narrowing[j]
        total += update.v[j] * x[j]
    if 0 < size < x.size:
        x[size] = total
