"""Fitting the proposal to what warm-up has seen."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.estimator import Array
from pymc_apm.mcmc.proposal import Proposal, multiply_rows
from pymc_apm.mcmc.warmup.windows import Window

MOST_FIT_SHARE = 0.9  # the walk must stay, to leave places where the fit is too thin
_DOFS = (2.0, 4.0, 10.0, 40.0)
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


def refit(proposal: Proposal, correction: float, rows: Array, effective_size: float) -> Proposal:
    """Fit a Student-t to ``rows``, leaning on the corrected old proposal while they are few."""
    dimension = rows.shape[1]
    best = optimal.walk_scale(dimension)
    size = proposal.scale * correction / best
    origin = rows.mean(axis=0)
    white = multiply_rows(proposal.inverse_root, rows - origin) / size
    trust = effective_size / (effective_size + dimension)

    weights, dof = np.ones(len(rows)), _DOFS[-1]
    for _ in range(5):  # EM: far points get less weight, so heavy tails do not inflate the fit
        centre = np.average(white, axis=0, weights=weights)
        centred = white - centre
        scatter = np.einsum("ni,nj->ij", centred * weights[:, None], centred) / weights.sum()
        scatter = trust * scatter + (1 - trust + 1e-10 * np.trace(scatter)) * np.eye(dimension)
        factor = np.linalg.cholesky(scatter)
        inverse = linalg.lapack.dtrtri(factor, lower=1)[0]
        distances = (multiply_rows(inverse, centred) ** 2).sum(axis=1)
        if trust > 0.5 and np.median(distances) > 0:
            dof = max(_DOFS, key=lambda dof: _tail_fit(distances, dof, dimension))
        weights = (dof + dimension) / (dof + distances)

    root = size * proposal.root
    return replace(
        proposal,
        mean=origin + multiply_rows(root, centre[None])[0],
        root=multiply_rows(factor.T, root),
        # Keeps the steps as long, measured by the new fit, as those known to be accepted.
        scale=best * min(math.sqrt((inverse**2).sum() / dimension), 1.25),
        # Heavier than a normal posterior needs, but less so where dimension makes that costly.
        dof=min(dof, 4 + 0.75 * dimension),
    )


def _tail_fit(distances: Array, dof: float, dimension: int) -> float:
    """Return the mean log density of a Student-t scaled to the median squared distance."""
    scale = np.median(distances) / (dimension * special.fdtri(dimension, dof, 0.5))
    return float(
        special.gammaln((dof + dimension) / 2)
        - special.gammaln(dof / 2)
        - dimension / 2 * math.log(dof * scale)
        - (dof + dimension) / 2 * np.log1p(distances / (dof * scale)).mean()
    )


def fit_share(windows: list[Window]) -> float:
    """Return the share of Student-t draws, from how far each kind of move carried the chain."""
    fits = sum(window.fits.count for window in windows)
    walks = sum(window.walks.count for window in windows)
    if fits < 10 or not walks:
        return 0.0
    by_fit = sum(window.fits.squared_jumps for window in windows) / fits
    by_walk = sum(window.walks.squared_jumps for window in windows) / walks
    if by_fit <= 0.8 * by_walk:
        return 0.0
    return min(by_fit**2 / (by_fit**2 + by_walk**2), MOST_FIT_SHARE)
