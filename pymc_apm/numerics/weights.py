"""Summaries of importance weights and of estimates, given their logs. NumPy and SciPy only."""

import math

import numpy as np
from scipy import stats

from pymc_apm.arrays import Array


def log_sum_exp(logs: Array) -> Array:
    """Sum over the first axis; SciPy's version is too slow for a single point."""
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def log_mean(logs: Array) -> float:
    """Return the log of the mean of the numbers with these logs."""
    return float(np.logaddexp.reduce(logs)) - math.log(logs.size)


def systematic_rows(weights: Array, uniform: float, count: int) -> Array:
    """Return the parents of systematic resampling: the plain twin of `resampling.systematic`."""
    return np.searchsorted(
        np.cumsum(weights)[:-1], (np.arange(count) + uniform) / count * weights.sum()
    )


def pareto_shape(excesses: Array) -> float:
    """Return the shape of a generalised Pareto law fitted to the weights above a threshold.

    Above 0.5 their variance is infinite (Vehtari and others 2024).
    """
    return float(stats.genpareto.fit(excesses / np.median(excesses), 0.2, floc=0)[0])


def upper_tail_shape(logs: Array, count: int) -> float:
    """Return the `pareto_shape` of the ``count`` largest weights, given the logs of all."""
    tail = np.sort(logs)[-count:]
    if np.unique(tail).size < 0.8 * tail.size or tail[0] == -np.inf:
        return 0.0  # counts of hits, which are bounded
    return pareto_shape(np.expm1(np.minimum(tail[1:] - tail[0], 200)))
