"""A short cut for Bernoulli responses in small groups.

A row's odds are exp(eta) × exp(u), and the logs of a group's 1 + odds sum to the log of their
product. With exp(eta) in a table, a particle costs one exp and one log per group, not per row.
"""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.vector_math import FAST, exp, log

_kernel = cached(**FAST)

_WIDEST_ETA = 30.0
_DEEPEST = 20  # so that a product stays finite
_MOST_PADDING = 4
NO_TABLE = np.empty((0, 0))


@_kernel
def tabulate(eta: Array, group: Array, starts: Array) -> Array:
    """Return exp(eta) with a column per group, padded with zeros; empty where that will not do."""
    groups, depth, unsafe = starts.size - 1, 0, 0
    for g in range(groups):
        depth = max(depth, starts[g + 1] - starts[g])
    odds = np.empty(eta.size)
    for row in range(eta.size):
        odds[row] = exp(eta[row])
        unsafe += abs(eta[row]) > _WIDEST_ETA
    if unsafe or depth > _DEEPEST or depth * groups > _MOST_PADDING * eta.size:
        return np.empty((0, 0))
    table = np.zeros((depth, groups))
    for row in range(eta.size):
        table[np.uint64(row - starts[group[row]]), group[row]] = odds[row]
    return table


@_kernel
def add_derivatives(table: Array, sd: float, effects: Array, first: Array, second: Array) -> None:
    """Add each group's sums of p and of p(1 - p)."""
    factors = np.empty(effects.size)
    for g in range(effects.size):
        factors[g] = exp(min(sd * effects[g], 300.0))
    for level in range(table.shape[0]):
        row = table[level]
        for g in range(effects.size):
            odds = row[g] * factors[g]
            miss = 1 / (1 + odds)
            first[g] += odds * miss
            second[g] += odds * miss * miss


@_kernel
def subtract_softplus(table: Array, sd: float, effects: Array, log_weights: Array) -> bool:
    """Subtract each group's sum of log(1 + odds); on overflow, do nothing and return False."""
    factors, products, unsafe = np.empty(effects.size), np.ones(effects.size), 0
    for g in range(effects.size):
        factors[g] = exp(sd * effects[g])
        unsafe += sd * effects[g] > 600
    for level in range(table.shape[0]):
        row = table[level]
        for g in range(effects.size):
            products[g] *= 1 + row[g] * factors[g]
    for g in range(effects.size):
        unsafe += not products[g] < 1e300
    if unsafe:
        return False
    for g in range(effects.size):
        log_weights[g] -= log(products[g])
    return True
