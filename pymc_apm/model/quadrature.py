"""The integrals of many densities of one variable at once, whatever their locations and scales.

This is adaptive quadrature by Simpson's rule. The first cells double in length on both sides of
each density's peak, and those on which one step and two half steps differ most are then halved.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_apm.arrays import Array

_LENGTHS = 2.0 ** np.arange(-45, 61)
_OFFSETS = np.r_[-_LENGTHS[::-1], 0, _LENGTHS][:, None]
_MOST_ROUNDS, _HALVED = 60, 8  # cells of each density in a round
_ERROR = 1e-5

#: From values with a column for each density, to their log densities.
LogDensities = Callable[[Array], Array]


def _peaks(log_densities: LogDensities, centres: Array) -> Array:
    """Return a point near the top of each density. Its log shows the way even from far off."""
    for _ in range(_MOST_ROUNDS):
        grid = centres + _OFFSETS
        logs = log_densities(grid)
        is_higher = logs.max(axis=0) > logs[_LENGTHS.size] + 1
        if not is_higher.any():
            break
        centres = np.where(is_higher, grid[logs.argmax(axis=0), np.arange(centres.size)], centres)
    return centres


def _cells(log_densities: LogDensities, low: Array, high: Array) -> Array:
    """Return the ends of cells, with the mass in each and its error."""
    values = [np.exp(log_densities(low + (high - low) * k / 4)) for k in range(5)]
    one = (high - low) / 6 * (values[0] + 4 * values[2] + values[4])
    two = (high - low) / 12 * np.tensordot([1, 4, 2, 4, 1], values, 1)
    return np.array([low, high, two, np.abs(two - one)])


@np.errstate(all="ignore")
def masses(log_densities: LogDensities, starts: Array, limit: float = math.inf) -> Array:
    """Return each density's integral between ±limit. A narrow second peak may be missed."""
    if limit < math.inf:
        edges = np.linspace(np.full(starts.size, -limit), limit, _OFFSETS.size)
    else:
        edges = _peaks(log_densities, starts) + _OFFSETS
    cells = _cells(log_densities, edges[:-1], edges[1:])
    for _ in range(_MOST_ROUNDS):
        if not (cells[3].sum(axis=0) > _ERROR).any():
            break
        cells = np.take_along_axis(cells, np.argsort(-cells[3], axis=0)[None], axis=1)
        low, high = cells[:2, :_HALVED]
        middle = (low + high) / 2
        halves = _cells(log_densities, np.vstack([low, middle]), np.vstack([middle, high]))
        cells = np.concatenate([halves, cells[:, _HALVED:]], axis=1)
    return cells[2].sum(axis=0)
