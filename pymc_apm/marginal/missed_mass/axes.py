"""The missed mass along each axis of the Gaussian, by quadrature.

In the whitened values y, the proposal is a product of one density q_j for each. With all others at
zero, the model's density along axis j is exp(w_j y - y²/2 + r_j(y)) times that at the mode, where
r_j are the residuals that `skewness` probes. The grid is even in log |y|, with a random shift, so a
mode that is narrower than its steps is still counted with the right mean. For a lone value that is
the whole integral.

Deep in a series or a field, the probes leave out the residuals of the neighbours, so what they find
there counts only once the whole density has confirmed it.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance.proposal import Proposal
from pymc_apm.marginal.missed_mass.findings import log_weight_limit

#: In standard deviations. Unlike a cubic, pieces can have next to no mass close to the mode.
_NEAREST, _NEAREST_WITH_KNOTS = 2.5, 0.2
#: The step in log |y| and the farthest |y|: for a density with one peak, and for any.
_COARSE, _FINE = (0.5, 1000.0), (0.16, 3000.0)
_NEGLIGIBLE = -14.0  # the log of a share of the mass
_MOST_CELLS = 1_000_000  # computed at once
_MOST_CONFIRMED = 48


def shortfalls(proposal: Proposal, log_estimates: Array, n: int, rng: np.random.Generator) -> Array:
    """Return each block's shortfall, given a good log estimate of each."""
    laplace = proposal.laplace
    step, farthest = _COARSE if laplace.has_one_peak else _FINE
    nearest = _NEAREST_WITH_KNOTS if proposal.lone.count else _NEAREST
    grid = np.exp(np.arange(math.log(nearest) + step * rng.random(), math.log(farthest), step))
    distances, blocks = np.r_[-grid, grid], laplace.order.blocks

    # The mass that is reached along each axis, on the scale of the density at the mode.
    at_mode = laplace.slots.constant + laplace.gaussian.height
    of_lone = (log_estimates - at_mode)[blocks] - np.log(laplace.gaussian.scale)
    log_reached = np.where(proposal.probes.is_lone, of_lone, 0.5 * math.log(math.tau))

    found = []
    for chunk in np.array_split(distances, 1 + distances.size * blocks.size // _MOST_CELLS):
        log_densities = proposal.along_axes(chunk) - log_reached
        rows, places = np.nonzero(log_densities + np.log(np.abs(chunk))[:, None] > _NEGLIGIBLE)
        found.append((places, chunk[rows], log_densities[rows, places]))
    places, y, log_densities = map(np.concatenate, zip(*found, strict=True))
    limits = proposal.log_density(places, y) + log_weight_limit(n)
    log_widths = np.log(step * np.abs(y))

    is_rough = proposal.probes.is_deep[places] & (log_densities > limits)
    worst = np.flatnonzero(is_rough)[np.argsort(-(log_densities + log_widths)[is_rough])]
    log_densities[worst] = -np.inf
    if worst.size:
        heights = laplace.heights_at(laplace.gaussian.point)
        for cell in _spread(worst, places):
            exact = _along_axis(proposal, places[cell], y[cell], heights)
            log_densities[cell] = exact - log_reached[places[cell]]

    is_missed, logs = log_densities > limits, np.zeros(blocks.size)
    np.logaddexp.at(logs, places[is_missed], (log_densities + log_widths)[is_missed])
    return np.bincount(blocks, logs)


def _spread(cells: Array, places: Array) -> Array:
    """Return the first cells, and the first of as many different axes."""
    firsts = np.sort(np.unique(places[cells], return_index=True)[1])
    return np.union1d(cells[: _MOST_CONFIRMED // 2], cells[firsts[: _MOST_CONFIRMED // 2]])


def _along_axis(proposal: Proposal, place: int, distance: float, at_mode: Array) -> float:
    """Return the model's log density at one point of an axis, less that at the mode."""
    laplace = proposal.laplace
    y, block = np.zeros(laplace.order.blocks.size), laplace.order.blocks[place]
    y[place] = distance
    return laplace.whitened_density(y)[0][block] - at_mode[block]
