"""Optimal tuning, from the limiting chain: a normal target with log-normal noise.

examples/paper/limiting_chain.py checks these rules against a simulation of that chain.
"""

import functools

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


def walk_scale(dimension: int) -> float:
    """Return the best scale l of a random walk: 2.0 at d = 1, 2.2 at d = 9, 2.562 in the limit."""
    return 2 + 0.562 * (1 - dimension**-0.2)


def walk_sigma(dimension: int) -> float:
    """Return the best noise σ for a random walk: 1.16 at d = 1, 1.44 at 9, 1.812 in the limit."""
    return 1.16 + 0.652 * (1 - dimension**-0.2554)


@functools.cache
def _squared_radii(dimension: int) -> Array:
    quantiles = (np.arange(64) + 0.5) / 64
    return 2 * special.gammaincinv(dimension / 2, quantiles) / dimension


def walk_acceptance(scale: Array | float, sigma: float, dimension: int) -> Array:
    """Return the acceptance rate of the limiting chain at each ``scale``."""
    variance = np.multiply.outer(np.square(scale), _squared_radii(dimension)) + 2 * sigma**2
    return np.mean(2 * special.ndtr(-np.sqrt(variance) / 2), axis=-1)


def sigma_from_acceptance(rate: float) -> float:
    """Return the noise at which a move that changes only the estimate is accepted at ``rate``."""
    return float(-np.sqrt(2) * special.ndtri(np.clip(rate, 1e-3, 1) / 2))
