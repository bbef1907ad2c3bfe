"""The missed mass at other modes, found by Newton's method and weighed by Laplace's."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance.proposal import Proposal
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.missed_mass.findings import TOLERATED, Missed, log_weight_limit

_TOLERANCE = 0.05  # of a Newton step
_FAR = 4.0  # conditional standard deviations
_SCALES = (1, 3)  # of random starts
_VALLEY = 10.0  # a fall in the log density, for each value that moves, which no chain crosses


def missed(
    proposal: Proposal, coefficients: Array, log_estimates: Array, n: int, starts: list[Array],
    rng: np.random.Generator,
) -> Missed:  # fmt: skip
    """Search from ``starts``, from mirror images and from others. It spoils the latest fit."""
    laplace, blocks = proposal.laplace, proposal.laplace.order.blocks
    with_knots = proposal.lone.places_with_knots()
    found, cold = Missed.nothing(laplace.gaussian.height.size), laplace.cold_start
    if not laplace.fit(coefficients, _TOLERANCE, laplace.gaussian.point.copy()):
        return found
    mode, scale, log_masses = (
        laplace.gaussian.point.copy(),
        laplace.gaussian.scale.copy(),
        laplace.log_masses(),
    )
    log_masses[blocks[with_knots]] = log_estimates[blocks[with_knots]]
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
        is_far = np.abs(move) > _FAR * scale
        if with_knots.size:  # which may cover several modes
            heights = (laplace.slots.constant + laplace.gaussian.height - log_masses)[blocks]
            log_q = proposal.lone.log_density(with_knots, laplace.gaussian.point[with_knots])
            is_far[with_knots] &= heights[with_knots] - log_q > log_weight_limit(n)
        moved = np.bincount(blocks, is_far)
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
