"""Systematic resampling (Kitagawa 1996).

With one uniform U, offspring i takes the parent at which the cumulative weight passes (i + U) / n
of the total. Each parent's expected number of offspring is then proportional to its weight.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.patches.machine_code import NO_ALLOCATION


@cached(fastmath={"reassoc"}, **NO_ALLOCATION)
def _sum(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@cached(error_model="numpy", **NO_ALLOCATION)
def systematic(weights: Array, uniform: float, parents: Array) -> None:
    """Fill ``parents``, without a branch that depends on the weights."""
    n, last = parents.size, weights.size - 1
    while last > 0 and not weights[last] > 0:
        last -= 1
    # Mark where each particle's offspring begin; one with none is overwritten by the next.
    for i in range(n):
        parents[i] = 0
    scale, reached = n / _sum(weights), 0.0
    for i in range(last):
        reached += weights[i]
        place = np.uint64(math.ceil(reached * scale - uniform))
        if place < np.uint64(n):
            parents[place] = i + 1
    highest = parents[0]
    for i in range(n):
        highest = parents[i] = max(parents[i], highest)
