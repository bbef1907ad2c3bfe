"""Where and when a run measures the missed mass: at a draw, and in the tails of the parameters.

A chain stays away from where its estimates are too low, so its own draws would not show that. The
tails are three standard deviations out along each parameter, with the others at their conditional
means. Scales come first, as they do most to the shape of the latent values' density.
"""

from pymc_apm.arrays import Array
from pymc_apm.mcmc.proposal import Proposal, along_parameter

_TAIL = 3.0  # posterior standard deviations
#: The kept draws at which one more tail is measured.
_LATER = (250, 500, 750, 1000, 2000, 4000, 8000, 16_000)


def is_due(draw: int) -> bool:
    """Whether the kept draw with this number has any `positions`."""
    return draw == 1 or draw in _LATER


def positions(draw: int, position: Array, proposal: Proposal, scales: list[int]) -> list[Array]:
    """Return the parameter values to measure at, for a kept draw with this number and position."""
    places = list(dict.fromkeys([*scales, *range(position.size)]))
    found = [position] if draw == 1 else []
    for number in [0, 1] if draw == 1 else [2 + _LATER.index(draw)]:
        move = along_parameter(proposal.root, places[number // 2 % len(places)])
        found.append(proposal.mean + (-_TAIL if number % 2 else _TAIL) * move)
    return found
