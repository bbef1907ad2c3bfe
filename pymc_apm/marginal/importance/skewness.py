"""The cubic T that gives each latent value's normal draw the skew and the tails of its density.

    T(z) = mean + 2 skew + scale z + skew z² + tail z³

A cubic's tails are heavier than exponential. It is fitted so that T(±2.5) - T(0) are about as far
as the true log density takes to fall by 2.5²/2, judged by the residuals at 2.5 standard deviations
on either side. A skewed density's mean lies about 3 skew from its mode, and z² brings one of those.
Geweke (1989) splits a normal at its mode in the same way.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import Machine, add_into, run
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.laplace.cholesky import solve_back
from pymc_apm.marginal.laplace.newton import TRUSTED
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Slots, Terms
from pymc_apm.marginal.laplace.tables import as_index
from pymc_apm.numerics.kernels import inline, kernel, subroutine

_REACH = 2.5  # conditional standard deviations
SIDES = np.array([-_REACH, _REACH])
_TAIL_BUDGET = 0.03  # the least cubic terms of all values together add next to no noise
_SHALLOW = 6  # levels of an elimination tree; each costs two passes over the terms
#: The falls of the log density at the probes, as shares of the Gaussian's, that a cubic can follow.
_LEAST_FALL, _MOST_FALL = 0.3, 12.0
_SURE_FALL = 0.45  # below this, it may fail further out
_STEEP = 4.0  # the fall on the short side of a one-sided density
DOUBTFUL, ONE_SIDED = range(2)


class Cubics(NamedTuple):
    """The coefficients of T, by latent value."""

    mean: Array
    scale: Array
    skew: Array
    tail: Array


class Probes(NamedTuple):
    """Which values move together when the density is probed, with room for the results."""

    least_tails: Array
    levels: Array  # the depth of each parent in a shallow block's elimination tree; otherwise -1
    owners: Array  # by level and term: the parent above it, or else its own lead
    is_deep: Array  # whether a value's probes leave out the residuals of some others
    is_lone: Array  # whether a value is a block by itself
    is_misfit: Array  # whether it is, and no cubic follows its density
    to_mean: Array  # for any other value whose density is one-sided: the whitened way there
    findings: Array  # whether any lone value is `DOUBTFUL`, and any other `ONE_SIDED`
    residuals: Array  # by side and latent value
    moves: Array
    sums: Array


@subroutine
def has_long_side(probes: Probes, j: int) -> bool:
    """Whether a value's density falls much more slowly than its Gaussian's."""
    return min(_fall(probes.residuals[0, j]), _fall(probes.residuals[1, j])) < _SURE_FALL


def probes_of(laplace: Laplace) -> Probes:
    """Find the parents in shallow elimination trees, such as the schools above their classes."""
    terms, pattern, blocks = laplace.terms, laplace.order.pattern, laplace.order.blocks
    size, leads = blocks.size, terms.leads
    itself, has_parent = np.arange(size), np.diff(pattern.starts) > 1
    parent = pattern.rows[pattern.starts[:-1] + has_parent]
    depth, line = np.zeros(size, int), [itself]
    for _ in range(_SHALLOW):
        depth[has_parent[line[-1]]] += 1
        line.append(parent[line[-1]])
    is_deep = np.bincount(blocks, depth == _SHALLOW)[blocks] > 0
    levels = np.where(np.isin(itself, parent[has_parent]) & ~is_deep, depth, -1)
    above = np.maximum(depth[leads] - np.arange(levels.max() + 1)[:, None], 0)
    owners = np.array(line)[above, leads][: None if terms.curved else 0]

    is_skewed, is_bent = np.zeros(size, bool), np.array(laplace.is_bent, bool)
    is_skewed[leads[np.flatnonzero(np.repeat(is_bent, terms.families["rows"][: terms.curved]))]] = (
        True
    )
    is_skewed[owners[:, is_skewed[leads]]] = True
    least_tails = np.where(is_skewed, _TAIL_BUDGET / np.sqrt(max(is_skewed.sum(), 1)), 0.0)
    return Probes(
        least_tails=least_tails,
        levels=levels,
        owners=as_index(owners),
        is_deep=is_deep | (laplace.gaussian.update.v.size > 0),
        is_lone=np.bincount(blocks)[blocks] == 1,
        is_misfit=np.zeros(size, bool),
        to_mean=np.zeros(size),
        findings=np.zeros(2, bool),
        residuals=np.zeros((2, size)),
        moves=np.zeros(size),
        sums=np.zeros(size),
    )


@subroutine
def add_residuals(
    machine: Machine, terms: Terms, slots: Slots, rows: tuple[int, int, int],
    moves: Array, homes: Array, out: Array,
) -> None:  # fmt: skip
    """Add the residuals at ``moves`` from the point into ``out[homes[term]]``.

    ``rows`` holds a family's number, its first row and the one after its last.
    """
    number, first, last = rows
    if first == last:
        return
    family, change = terms.families[number], slots.change
    for k in range(family.width):
        p = family.first_predictor + k * family.rows
        cleared = change[p + first : p + last]
        for r in range(cleared.size):
            cleared[r] = 0.0
        for e in range(terms.entry_starts[p + first], terms.entry_starts[p + last]):
            change[terms.entry_predictors[e]] += (
                slots.coefficient[e] * moves[terms.entry_latents[e]]
            )
    run(machine, family.residuals, first, last)
    begin, end = family.first_term + first, family.first_term + last
    add_into(out, homes[begin:end], slots.residual[begin:end])


@subroutine
def _probe_alone(
    machine: Machine, terms: Terms, slots: Slots, scale: Array, distance: float, out: Array
) -> None:
    """Move each latent value by itself, and add up the residuals of the terms that it leads."""
    for f in range(terms.curved):
        family = terms.families[f]
        first, count = family.first_term, family.rows
        leads, residual = terms.leads[first : first + count], slots.residual[first:]
        for k in range(family.width):
            p = family.first_predictor + k * count
            starts, change = terms.entry_starts[p:], slots.change[p:]
            for r in range(count):
                e = starts[r]
                is_lead = e < starts[r + 1] and terms.entry_latents[e] == leads[r]
                change[r] = distance * slots.coefficient[e] * scale[leads[r]] if is_lead else 0.0
        run(machine, family.residuals, 0, count)
        for r in range(count):
            out[leads[r]] += residual[r]


@kernel
def probe(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    probes: Probes, distances: Array, out: Array,
) -> None:  # fmt: skip
    """Fill in the residuals at these distances along each axis, by distance and latent value."""
    size, moves, sums, repair = gaussian.point.size, probes.moves, probes.sums, gaussian.repair
    narrowing = gaussian.update.narrowing
    for row in range(distances.size):
        residuals, distance = out[row], distances[row]
        for j in range(size):
            residuals[j] = 0.5 * repair[j] * (distance * gaussian.scale[j]) ** 2
        for j in range(size):
            moves[j] = gaussian.scale[j] * (narrowing[j] if narrowing.size else 1.0)
        _probe_alone(machine, terms, slots, moves, distance, residuals)
        # A parent takes its descendants with it. Those of one level share none.
        for level in range(probes.owners.shape[0]):
            for j in range(size):
                moves[j], sums[j] = distance if probes.levels[j] == level else 0.0, 0.0
            solve_back(pattern, gaussian, moves, np.int64(0), size)
            for f in range(terms.curved):
                rows = (f, np.int64(0), terms.families[f].rows)
                add_residuals(machine, terms, slots, rows, moves, probes.owners[level], sums)
            for j in range(size):
                if probes.levels[j] == level:
                    residuals[j] = sums[j] + 0.5 * repair[j] * moves[j] ** 2


@kernel
def fit_cubics(
    pattern: Pattern, gaussian: Gaussian, probes: Probes, cubics: Cubics, n: int
) -> None:
    """Fill in the ``cubics`` from the probes. With more particles, heavier tails are affordable."""
    size = gaussian.point.size
    below, above, growth = probes.residuals[0], probes.residuals[1], (n / 2) ** 0.25
    for j in range(size):
        right, left = _stretch(above[j]), _stretch(below[j])
        skew, tail = (right - left) / (2 * _REACH), ((right + left) / 2 - 1) / (_REACH**2 + 3)
        # Enough to keep the cubic rising, and some more in case the probes were deceived.
        least = max(skew * skew, min(growth * probes.least_tails[j], 0.1))
        cubics.scale[j] = max(1 + 3 * tail - 2 * max(least - max(tail, skew * skew), 0.0), 0.8)
        cubics.skew[j], cubics.tail[j] = skew, max(tail, least)
    for j in range(size):
        is_trusted = gaussian.distance[pattern.blocks[j]] < TRUSTED
        cubics.mean[j] = gaussian.whitened[j] if is_trusted else 0.0
    probes.findings[DOUBTFUL] = probes.findings[ONE_SIDED] = False
    for j in range(size):
        left, right = _fall(below[j]), _fall(above[j])
        probes.to_mean[j] = 0.0
        if probes.is_lone[j]:
            is_followed = _LEAST_FALL < left < _MOST_FALL and _LEAST_FALL < right < _MOST_FALL
            probes.is_misfit[j] = not is_followed
            probes.findings[DOUBTFUL] |= not (is_followed and min(left, right) > _SURE_FALL)
        elif (left < _SURE_FALL and not right < _STEEP) or (
            right < _SURE_FALL and not left < _STEEP
        ):
            # A half-normal's mean lies 0.8 of its scale from its mode.
            side, fall = (-1.0, left) if left < _SURE_FALL else (1.0, right)
            probes.to_mean[j] = side * 0.8 / math.sqrt(max(fall, 0.05))
            probes.findings[ONE_SIDED] = True


@inline
def _fall(residual: float) -> float:
    """Return how far the log density has fallen at a probe, as a share of the Gaussian's fall."""
    return 1 - residual / (_REACH**2 / 2)


@inline
def _stretch(residual: float) -> float:
    """Return how much further than the Gaussian the density reaches, on one side."""
    fall = _fall(residual)
    fall = fall if fall < 3 else 3.0  # a NaN too
    return 1 / math.sqrt(max(fall, 0.15))
