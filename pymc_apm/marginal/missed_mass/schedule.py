"""Where and when a run measures the missed mass: at a draw, and in the tails of the parameters.

A chain stays away from where its estimates are too low, so its own draws would not show that. The
tails are three standard deviations out along each parameter, with the others at their conditional
means. Scales come first, as they do most to the shape of the latent values' density.
"""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.proposal import Proposal

_TAIL = 3.0  # posterior standard deviations
#: The kept draws at which one more tail is measured.
_LATER = (250, 500, 750, 1000, 2000, 4000, 8000, 16_000)


def is_due(draw: int) -> bool:
    """Whether the kept draw with this number has any `positions`."""
    return draw == 1 or draw in _LATER


def positions(draw: int, position: Array, proposal: Proposal, scales: list[int]) -> list[Array]:
    """Return the parameter values to measure at, for a kept draw with this number and position."""
    places = list(dict.fromkeys([*scales, *range(position.size)]))
    numbers = [0, 1] if draw == 1 else [2 + _LATER.index(draw)]
    tails = [_tail(proposal, places[k // 2 % len(places)], is_upper=k % 2 == 0) for k in numbers]
    return [position, *tails] if draw == 1 else tails


def _tail(proposal: Proposal, place: int, is_upper: bool) -> Array:
    root = proposal.root
    if root.ndim == 1:
        move = np.where(np.arange(root.size) == place, root, 0.0)
    else:
        move = root @ root[place] / np.linalg.norm(root[place])
    return proposal.mean + (_TAIL if is_upper else -_TAIL) * move
