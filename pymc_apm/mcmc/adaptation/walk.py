"""Learning the random walk: its covariance from the posterior's, and its length from acceptance.

Noise lowers acceptance whatever the step, so there is no fixed rate to aim for. The walk is
compared with transitions that stay in place, and so pay for the noise alone. In the limiting chain
of `optimal`, the two rates give the noise and the walk's length in posterior standard deviations.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.adaptation.history import Window
from pymc_apm.mcmc.adaptation.mixture_fit import fit_student
from pymc_apm.mcmc.adaptation.sample import Sample
from pymc_apm.mcmc.mixture import inverse_of
from pymc_apm.mcmc.proposal import Proposal

_SCALES = np.geomspace(0.05, 50, 60)
_WALKS_PER_COMPARISON = 4


def needs_comparison(window: Window) -> bool:
    """Whether to make a transition in place now."""
    wanted = min(window.walks.count // _WALKS_PER_COMPARISON, 20 + window.count // 20)
    return window.in_place.count < wanted


def scale_correction(window: Window, sigma_hat: float, dimension: int) -> float:
    """Return the factor that would bring the window's random walk to its best length."""
    walks, in_place = window.walks, window.in_place
    if not walks.count:
        return 1.0
    expected = float(optimal.walk_acceptance(0.0, sigma_hat, dimension))
    rate = (in_place.acceptance + 3 * expected) / (in_place.count + 3)
    sigma, best = optimal.sigma_from_acceptance(rate), optimal.walk_scale(dimension)
    rates = optimal.walk_acceptance(_SCALES, sigma, dimension)
    actual = np.interp(-walks.acceptance / walks.count, -rates, _SCALES)
    evidence = walks.count * float(optimal.walk_acceptance(best, sigma, dimension))
    return float(np.clip(best / actual, 0.1, 3) ** (evidence / (evidence + 10)))


def refitted(proposal: Proposal, correction: float, sample: Sample) -> Proposal:
    """Fit the walk to ``sample``, leaning on the corrected old one while that is small."""
    dimension, sample = proposal.mean.size, sample.enough()
    best = optimal.walk_scale(dimension)
    steps = proposal.root * proposal.scale * correction / best
    single, _ = fit_student(sample, sample.mean(sample.points), steps, is_guess=False)
    mean, root = single.means[0], np.ascontiguousarray(single.roots[0])
    # Keeps the steps as long, measured by the new fit, as those known to be accepted.
    length = math.sqrt(((inverse_of(root) @ steps) ** 2).sum() / dimension)
    return replace(proposal, mean=mean, root=root, scale=best * min(length, 1.25))
