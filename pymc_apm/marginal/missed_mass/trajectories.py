"""The missed mass off the axes, by a short Hamiltonian chain on the latent values.

The chain starts at a particle, and has the model's own density as its target. The share of its
draws whose weight is beyond reach estimates the share of the mass that is missed. Each block has
its own random step size, and is accepted by itself.

A long block is resampled on the way, so it copes with weights that vary widely. If the particles'
log weights have the spread σ, those of posterior draws lie σ²/2 above the log estimate, with the
same spread. A draw counts only if it is beyond that too.
"""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance.proposal import Proposal
from pymc_apm.marginal.missed_mass.findings import log_weight_limit

_PARTICLES, _TRAJECTORIES, _LEAPFROG_STEPS = 20, 20, 6
_LEAST_STEP = 0.05  # as a share of the largest
_SPREADS = 4.0
#: A chain stays for a while wherever it goes, so a few draws beyond reach prove nothing.
_LEAST_SHARE = 0.3


def shortfalls(proposal: Proposal, log_estimates: Array, n: int, rng: np.random.Generator) -> Array:
    """Return the shortfall of each block of several values. It spoils the latest fit."""
    laplace, blocks = proposal.laplace, proposal.laplace.order.blocks
    sizes, places = np.bincount(blocks), np.arange(blocks.size)
    offsets = laplace.slots.constant + laplace.log_determinants() - log_estimates
    if laplace.gaussian.update.v.size:
        dense = blocks[np.abs(laplace.gaussian.update.v).argmax()]
        offsets[dense] += np.log(laplace.gaussian.update.narrowing).sum()

    def log_weights(y: Array, heights: Array) -> Array:
        return offsets + heights - np.bincount(blocks, proposal.log_density_of_cubics(places, y))

    particles = proposal.cubics_at(rng.standard_normal((_PARTICLES, blocks.size)))
    logs = np.array([log_weights(y, laplace.whitened_density(y)[0]) for y in particles])
    middle, high = np.sort(logs, axis=0)[[_PARTICLES // 2, -2]]
    spreads = np.nan_to_num((high - middle) / 1.4, nan=np.inf)  # the lower tail does no harm
    limits = np.maximum(log_weight_limit(n), spreads**2 / 2 + _SPREADS * spreads)

    y = particles[np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)[blocks], places]
    heights, gradient = laplace.whitened_density(y, with_gradient=True)
    counts = np.zeros(sizes.size)
    for _ in range(_TRAJECTORIES):
        steps = (1.5 * _LEAST_STEP ** rng.random(sizes.size) * sizes**-0.25)[blocks]
        momentum, new_y, new_gradient = rng.standard_normal(blocks.size), y, gradient
        energies = np.bincount(blocks, momentum**2) / 2 - heights
        for _ in range(_LEAPFROG_STEPS):
            momentum += steps / 2 * new_gradient
            new_y = new_y + steps * momentum
            new_heights, new_gradient = laplace.whitened_density(new_y, with_gradient=True)
            momentum += steps / 2 * new_gradient
        new_energies = np.bincount(blocks, momentum**2) / 2 - new_heights
        is_accepted = new_energies - energies < rng.exponential(size=sizes.size)
        y = np.where(is_accepted[blocks], new_y, y)
        gradient = np.where(is_accepted[blocks], new_gradient, gradient)
        heights = np.where(is_accepted, new_heights, heights)
        counts[log_weights(y, heights) > limits] += 1
    shares = counts / (_TRAJECTORIES + 1)
    return np.where((sizes > 1) & (shares > _LEAST_SHARE), -np.log1p(-shares), 0.0)
