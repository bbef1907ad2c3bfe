"""Optimal tuning, from the limiting chain: a normal target with log-normal noise.

examples/paper/limiting_chain.py checks these rules against a simulation of that chain.
"""

import numpy as np
from scipy import special

from pymc_apm.arrays import Array

#: Minimises the computing time when proposals are drawn from the posterior itself.
INDEPENDENCE_SIGMA = 0.92
#: The aim for such proposals. It costs 3% more than the above if time is proportional to N, and
#: less as soon as a call has any fixed cost.
DEFAULT_SIGMA = 0.8
#: Gives the log ratio of correlated estimates a standard deviation of 1.4.
CORRELATED_SIGMA = 1.0
#: Draws per independent draw, for an ESS of 400 from two chains of 1,000.
MOST_INEFFICIENCY = 5.0


def walk_scale(dimension: int) -> float:
    """Return the best scale l of a random walk: 2.0 at d = 1, 2.2 at d = 9, 2.562 in the limit."""
    return 2 + 0.562 * (1 - dimension**-0.2)


def walk_sigma(dimension: int) -> float:
    """Return the best noise σ for a random walk: 1.16 at d = 1, 1.44 at 9, 1.812 in the limit."""
    return 1.16 + 0.652 * (1 - dimension**-0.2554)


def walk_acceptance(scales: Array, sigma: float, dimension: int) -> Array:
    """Return the limiting chain's acceptance rate at each of some scales."""
    squared_radii = 2 * special.gammaincinv(dimension / 2, (np.arange(64) + 0.5) / 64) / dimension
    variances = np.outer(scales**2, squared_radii) + 2 * sigma**2
    return np.mean(2 * special.ndtr(-np.sqrt(variances) / 2), axis=1)
