"""Fitting the proposal to what warm-up has seen."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.mixture import Mixture, inverse_of
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.warmup.clusters import Sample, fit_student
from pymc_apm.mcmc.warmup.survey import Peak
from pymc_apm.mcmc.warmup.windows import History, Window

MOST_FIT_SHARE = 0.95  # the walk must stay, to leave places where the fit is too thin
_SCALES = np.geomspace(0.05, 50, 60)


def scale_correction(window: Window, sigma_hat: float, dimension: int) -> float:
    """Return the factor that would bring the window's random walk to its best length.

    Noise lowers acceptance whatever the step, so there is no fixed rate to aim for. The walk is
    compared with moves that change only the estimate, and so pay for the noise alone.
    """
    walks, stirs = window.walks, window.stirs
    if not walks.count:
        return 1.0
    expected = float(optimal.walk_acceptance(0.0, sigma_hat if sigma_hat < 3 else 3, dimension))
    stir_rate = (stirs.acceptance + 3 * expected) / (stirs.count + 3)
    sigma = optimal.sigma_from_acceptance(stir_rate)
    best = optimal.walk_scale(dimension)
    rates = optimal.walk_acceptance(_SCALES, sigma, dimension)
    actual = np.interp(-walks.acceptance / walks.count, -rates, _SCALES)
    evidence = walks.count * float(optimal.walk_acceptance(best, sigma, dimension))
    return float(np.clip(best / actual, 0.1, 3) ** (evidence / (evidence + 10)))


def posterior_sample(history: History, weighs_draws: bool) -> Sample:
    """Return what the windows say of the posterior: their states, and their weighted proposals."""
    rows, found = history.rows(), history.weighted_draws() if weighs_draws else None
    states = np.full(len(rows), 1 / len(rows))
    if found is None:
        return Sample(rows, states, max(history.effective_size(), 1.0))
    weights = _truncated(found[2])
    size, walked = 1 / (weights**2).sum(), history.effective_size(by_walk=True)
    # Only the walk knows what the fit never proposed, so the states count as far as it went.
    both = np.concatenate([size * weights, walked * states]) / (size + walked)
    return Sample(np.vstack([found[0], rows]), both, size + walked)


def _truncated(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.sum() / math.sqrt(weights.size))
    return weights / weights.sum()


def refit_walk(proposal: Proposal, correction: float, sample: Sample) -> Proposal:
    """Fit the walk to ``sample``, leaning on the corrected old one while that is small."""
    dimension = proposal.mean.size
    sample = sample.enough()
    best = optimal.walk_scale(dimension)
    steps = proposal.root * proposal.scale * correction / best
    single, _ = fit_student(sample, sample.mean(sample.points), steps, is_guess=False)
    mean, root = single.means[0], np.ascontiguousarray(single.roots[0])
    # Keeps the steps as long, measured by the new fit, as those known to be accepted.
    length = math.sqrt(((inverse_of(root) @ steps) ** 2).sum() / dimension)
    return replace(proposal, mean=mean, root=root, scale=best * min(length, 1.25))


def of_peaks(peaks: list[Peak], like: Mixture | None = None) -> Mixture:
    """Return a mixture with a component for each peak, under the warp of ``like``."""
    warp, means = like and like.warp, np.array([peak.mean for peak in peaks])
    shares = np.exp(np.nan_to_num([peak.log_mass - peaks[0].log_mass for peak in peaks])) + 0.2
    dofs = np.full(len(peaks), 4.0 + means.shape[1])
    roots = np.array([peak.root for peak in peaks])
    return Mixture(shares / shares.sum(), warp.straighten(means)[0] if warp else means, roots, dofs)


def expected_inefficiency(history: History, fit: Mixture, share: float) -> float:
    """Return the transitions per independent draw that proposals from ``fit`` alone would need.

    A state stays until a proposal beats its weight, and the draws so far tell how likely that is.
    """
    found = history.weighted_draws()
    if found is None:
        return math.inf
    draws, levels, log_weights = found
    ratios = levels - fit.log_density(draws, blas=True) - special.logsumexp(log_weights)
    order = np.argsort(ratios)
    weights, inverses = _truncated(log_weights)[order], np.exp(np.clip(-ratios[order], -30, 30))
    below, above = np.cumsum(weights), np.cumsum((weights * inverses)[::-1])[::-1]
    leaving = share * np.minimum(below * inverses + np.r_[above[1:], 0], 1)
    centre, spread = Sample(draws[order], weights, 1).thinned(1000).centre_and_spread()
    shares = weights[:, None] * np.minimum(((draws[order] - centre) / spread) ** 2, 6)
    by_axis = (shares * (2 / leaving - 1)[:, None]).sum(axis=0) / (shares.sum(axis=0) + 1e-300)
    return float(np.quantile(by_axis, 0.8))


def fit_share(windows: list[Window]) -> float:
    """Return the share of draws from the fit, from how far each kind of move carried the chain."""
    fits = sum(window.fits.count for window in windows)
    walks = sum(window.walks.count for window in windows)
    if fits < 10 or not walks:
        return 0.0
    by_fit = sum(window.fits.squared_jumps for window in windows) / fits
    by_walk = sum(window.walks.squared_jumps for window in windows) / walks
    if by_fit <= 0.8 * by_walk:
        return 0.0
    return min(by_fit**3 / (by_fit**3 + by_walk**3), MOST_FIT_SHARE)
