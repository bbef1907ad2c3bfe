"""The missed mass at other modes, found by Newton's method and weighed by Laplace's."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance.proposal import Proposal
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.missed_mass.findings import TOLERATED, Missed

_TOLERANCE = 0.05  # of a Newton step
_FAR = 4.0  # conditional standard deviations
_SCALES = (1, 3)  # of random starts
_VALLEY = 10.0  # a fall in the log density, for each value that moves, which no chain crosses


def missed(
    proposal: Proposal, coefficients: Array, starts: list[Array], rng: np.random.Generator
) -> Missed:
    """Search from ``starts``, from mirror images and from others. It spoils the latest fit."""
    laplace, blocks = proposal.laplace, proposal.laplace.order.blocks
    has_knots = np.zeros(blocks.size, bool)
    has_knots[proposal.lone.places_with_knots()] = True  # those cover their modes
    found, cold = Missed.nothing(laplace.gaussian.height.size), laplace.cold_start
    if has_knots.all() or not laplace.fit(coefficients, _TOLERANCE, laplace.gaussian.point.copy()):
        return found
    mode, scale, log_masses = (
        laplace.gaussian.point.copy(),
        laplace.gaussian.scale.copy(),
        laplace.log_masses(),
    )
    reach = np.sqrt(np.mean((mode - cold) ** 2) + np.mean(scale**2))
    starts = [start[laplace.order.originals] for start in starts]
    starts += [2 * cold - mode, -mode, np.full(mode.size, np.median(mode))]
    starts += [mode + factor * reach * rng.standard_normal(mode.size) for factor in _SCALES]
    if (of_data := laplace.mode_of_data(coefficients)) is not None:
        starts.append(of_data)

    for start in starts:
        if not laplace.fit(coefficients, _TOLERANCE, start):
            continue
        move = laplace.gaussian.point - mode
        move[laplace.is_angle] -= math.tau * np.round(move[laplace.is_angle] / math.tau)
        moved = np.bincount(blocks, (np.abs(move) > _FAR * scale) & ~has_knots)
        ratios = np.where(
            (moved > 0) & _is_peak(laplace), laplace.log_masses() - log_masses, -np.inf
        )
        shortfalls = np.logaddexp(0, np.nan_to_num(ratios, nan=-np.inf))
        np.maximum(found.shortfalls, shortfalls, out=found.shortfalls)
        if (shortfalls > TOLERATED).any():
            path = [laplace.heights_at(mode + share * move) for share in np.linspace(0, 1, 9)]
            valleys = np.minimum(path[0], path[-1]) - np.min(path, axis=0)
            found.is_separated[(shortfalls > TOLERATED) & (valleys > _VALLEY * moved)] = True
    return found


def _is_peak(laplace: Laplace) -> Array:
    """Say for each block whether the search has ended at a peak, and not on a saddle or a slope."""
    gaussian, blocks = laplace.gaussian, laplace.order.blocks
    repairs = np.bincount(blocks, np.where(laplace.is_angle, 0, gaussian.repair))
    return (gaussian.distance < 2 * _TOLERANCE**2) & (repairs == 0)
