"""The exact maximum, from unbiased estimates at points around a rough one.

In coordinates z in which the standard errors are about one, D(z) = log L - log L̃ is estimated at 0,
±h and ±2h along each axis, and at ±2h along each diagonal. All points share their random numbers,
so an importance sampler's noise cancels in the differences

    D′ ≈ (8 [D(h) - D(-h)] - [D(2h) - D(-2h)]) / 12h,     D″ ≈ [D(2h) - 2 D(0) + D(-2h)] / 4h².

The first is exact for a quartic, so a skewed likelihood does not bias it. Newton's step follows,
and the whole is repeated around the new point. Each D is the log of a mean of several estimates,
and the jackknife over those gives the Monte Carlo error of the step. Where the curvatures over h
and over 2h differ, as along a ridge that curves, h is shortened.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.fits.irregular import Irregularity, Kind, Maximum, examined
from pymc_apm.fits.laplace import curvature_along
from pymc_apm.fits.objective import Objective
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.streams import SEED_LIMIT


class _Plan(NamedTuple):
    h: float
    noise: float  # of one estimate
    #: In standard errors: the Monte Carlo error to reach, and the longest last step.
    error: float
    last_step: float
    value_error: float  # of the log-likelihood


_CORRECTING, _CLIMBING = _Plan(0.5, 0.1, 0.02, 0.12, 0.005), _Plan(0.75, 0.6, 0.08, 0.25, 0.03)
_FEWEST, _MOST_REPEATS, _ROUNDS = 4, 256, 16
_MOST_CROSSED = 12  # parameters, up to which a correction has diagonals
#: Counted operations: of an estimate from which less precision will do; the most for one estimate
#: of a correction; and for all of those at the maximum.
_COSTLY, _LONGEST_ESTIMATE, _FOR_THE_VALUE = 1e7, 4e7, 1e9
#: In the curvature, whose true value is about one: the error to reach, and the misfit to bear.
_BEND_ERROR, _MISFIT = 0.12, 0.15
_NARROWING, _NARROWEST = 0.6, 0.4  # the factor on h; it is narrowed twice at most
_LEAST_FALL = 0.35


class Estimates:
    """Of an objective, with an N whose noise suits."""

    def __init__(self, objective: Objective, rng: np.random.Generator, n: int) -> None:
        self.objective, self._rng, self.n = objective, rng, n
        self.is_correction = objective.target.surrogate is not None
        self.plan = _CORRECTING if self.is_correction else _CLIMBING

    def seeds(self, count: int) -> list[int]:
        return self._rng.integers(SEED_LIMIT, size=count).tolist()

    @property
    def _most_n(self) -> float:
        costs = self.objective.target.engine.costs
        most = min(costs.most_n, 100_000)
        if self.is_correction:
            return min(most, max(_LONGEST_ESTIMATE / costs.particle, self.n))
        return most

    def tune(self, position: Array, aim: float | None = None) -> None:
        """Raise N until the noise at a position is below the aim, if it can."""
        most, aim = self._most_n, aim or self.plan.noise
        while True:
            sigma = noise_level(self.objective.estimates(position, self.n, self.seeds(12)))
            if sigma <= 1.2 * aim or self.n >= int(most):
                return
            self.n = int(min(math.ceil(self.n * min((sigma / aim) ** 2, 8)), most))

    def differences(self, points: list[Array], seeds: list[int]) -> Array:
        """Return estimates of D as (point, seed). One that fails counts as zero."""
        objective = self.objective
        with objective.likelihood.forgiving():
            rows = [
                objective.estimates(at, self.n, seeds) - objective.smooth(at)[0] for at in points
            ]
        return np.nan_to_num(rows, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def value(self, position: Array) -> tuple[float, float]:
        """Return the objective at a position, and its Monte Carlo error."""
        n = self.n
        while True:
            logs = self.objective.estimates(position, n, self.seeds(16))
            most = np.clip(_FOR_THE_VALUE / self.objective.target.estimate_cost(n), 16, 400)
            count = int(min((noise_level(logs) / self.plan.value_error) ** 2, most))
            # The particles of one estimate are stratified, so a few large ones beat many small.
            if not self.is_correction or count < 8 * logs.size or 8 * n > self._most_n:
                break
            n *= 8
        if count > logs.size:
            more = self.objective.estimates(position, n, self.seeds(count - logs.size))
            logs = np.concatenate([logs, more])
        value = _log_means(logs)
        return float(value), float(np.exp(logs - value).std(ddof=1) / math.sqrt(logs.size))


def _log_means(logs: Array) -> Array:
    return special.logsumexp(logs, axis=-1) - math.log(logs.shape[-1])


class _Design:
    """The points around a position, and the slopes and the curvature that they give.

    The coordinates are those of the columns of ``root``. Each axis has its own share of h.
    """

    def __init__(self, estimates: Estimates, position: Array, root: Array, widths: Array) -> None:
        self._estimates, self.size = estimates, root.shape[1]
        self._h = estimates.plan.h * widths
        self._axes = (root * self._h).T
        moves = [k * axis for k in (1, -1, 2, -2) for axis in self._axes]
        self._points = [position, *(position + move for move in moves)]
        self._pairs: list[tuple[int, int]] = []
        self._seeds: list[int] = []
        self.logs = np.zeros((len(self._points), 0))
        objective = estimates.objective
        self._slopes = objective.smooth(position)[1] @ root
        self._curvature = np.zeros((self.size, self.size))
        if estimates.is_correction:
            self._curvature = curvature_along(objective, position, root)
        else:  # no approximation gives the curvature between the axes
            self.add_diagonals()

    def add_diagonals(self) -> None:
        """Add their points, with the random numbers that the others have had."""
        if self._pairs or self.size == 1:
            return
        self._pairs = list(itertools.combinations(range(self.size), 2))
        moves = [(self._axes[i] + self._axes[j]) * math.sqrt(2) for i, j in self._pairs]
        points = [self._points[0] + sign * move for sign in (1, -1) for move in moves]
        self._points += points
        self.logs = np.vstack([self.logs, self._estimates.differences(points, self._seeds)])

    def add(self, count: int) -> None:
        """Make so many more estimates at each point."""
        seeds = self._estimates.seeds(count)
        self._seeds += seeds
        self.logs = np.hstack([self.logs, self._estimates.differences(self._points, seeds)])

    def _changes(self, logs: Array) -> tuple[Array, Array]:
        """Return those from the centre: at h, -h, 2h and -2h by axis, and along the diagonals."""
        values = _log_means(logs)
        values = np.clip(np.nan_to_num(values[1:] - values[0]), -50, 50)  # beyond a wall
        return values[: 4 * self.size].reshape(4, -1), values[4 * self.size :].reshape(2, -1)

    def derivatives(self, logs: Array) -> tuple[Array, Array]:
        """Return the slopes and the curvature of the whole objective."""
        (up, down, far_up, far_down), diagonals = self._changes(logs)
        bends = -(far_up + far_down) / 4
        curvature = np.diag(bends)
        for (i, j), bend in zip(self._pairs, -diagonals.sum(axis=0) / 4, strict=True):
            curvature[i, j] = curvature[j, i] = bend - (bends[i] + bends[j]) / 2
        slopes = (8 * (up - down) - (far_up - far_down)) / (12 * self._h)
        return self._slopes + slopes, self._curvature + curvature / np.outer(self._h, self._h)

    def bends(self, logs: Array) -> Array:
        """Return the curvature along each axis."""
        return np.diag(self.derivatives(logs)[1])

    def misfits(self, logs: Array) -> Array:
        """Return by how much the curvature over 2h exceeds that over h, as where a ridge curves."""
        up, down, far_up, far_down = self._changes(logs)[0]
        return (up + down - (far_up + far_down) / 4) / self._h**2

    def axes(self, logs: Array) -> Array:
        """Return those on which the curvature is one, if that changes no length too much."""
        eigenvalues, axes = np.linalg.eigh(self.derivatives(logs)[1])
        return axes / np.sqrt(np.clip(eigenvalues, 0.25, 100))

    def step(self, logs: Array) -> Array:
        """Return Newton's."""
        axes = self.axes(logs)
        return axes @ (self.derivatives(logs)[0] @ axes)

    def errors(self, statistic: Callable[[Array], Array]) -> Array:
        """Return a root of the covariance of a statistic's Monte Carlo error, by the jackknife."""
        count = self.logs.shape[1]
        groups = np.array_split(np.arange(count), min(count, 16))
        values = np.array([statistic(np.delete(self.logs, group, axis=1)) for group in groups])
        return (values - values.mean(axis=0)).T * math.sqrt(1 - 1 / len(groups))

    def judged(self, statistic: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return a statistic's absolute values, and their Monte Carlo errors."""
        return np.abs(statistic(self.logs)), np.linalg.norm(self.errors(statistic), axis=1)


def _reach(root: Array, is_transformed: Array) -> Array:
    """Return the share of each axis that changes no scale by more than a factor of e."""
    return 1 / np.maximum(np.abs(root[is_transformed]).max(axis=0, initial=0), 1)


def _is_far(step: Array, errors: Array, plan: _Plan) -> bool:
    """Whether a step is too long to be the last, by more than its Monte Carlo errors explain."""
    return bool((step > plan.last_step + 2.5 * errors).any())


def _measured(design: _Design, plan: _Plan, may_narrow: bool) -> tuple[bool, bool]:
    """Add estimates until they are precise enough, or clearly show the design to be poor.

    Returns whether its step may be the last, and whether it is too wide.
    """
    design.add(_FEWEST)
    # The diagonals are most of the points, and a step that is not the last can do without them.
    if design.size <= _MOST_CROSSED and not _is_far(*design.judged(design.step), plan):
        design.add_diagonals()
    while True:
        (step, errors), count = design.judged(design.step), design.logs.shape[1]
        (misfits, noise), bend_errors = (
            design.judged(design.misfits),
            design.judged(design.bends)[1],
        )
        is_far = _is_far(step, errors, plan)
        is_wide = may_narrow and count >= 3 * _FEWEST and (misfits > _MISFIT + 2 * noise).any()
        excess = max(errors.max() / plan.error, bend_errors.max() / _BEND_ERROR) ** 2
        wanted = min(math.ceil(1.1 * count * excess), _MOST_REPEATS)
        if is_far or is_wide or wanted <= count:
            return not (is_far or is_wide), bool(is_wide)
        design.add(min(wanted - count, 2 * count))


@np.errstate(all="ignore")
def refined(estimates: Estimates, rough: Maximum) -> Maximum:
    """Return the exact maximum near a rough one, along its regular directions."""
    found, is_transformed, width = replace(rough), estimates.objective.is_transformed, 1.0
    estimates.tune(found.position)
    plan = estimates.plan
    if estimates.objective.target.estimate_cost(estimates.n) > _COSTLY:
        plan = plan._replace(error=max(plan.error, 0.05), last_step=max(plan.last_step, 0.3))
    for _ in range(_ROUNDS if rough.root.size else 0):
        root, reach = found.root, _reach(found.root, is_transformed)
        design = _Design(estimates, found.position, root, np.minimum(reach, width))
        is_last, is_wide = _measured(design, plan, width > _NARROWEST)
        step = design.step(design.logs)
        found.position = found.position + root @ step / max(np.abs(step / reach).max() / 2, 1)
        found.root, found.error_root = (
            root @ design.axes(design.logs),
            root @ design.errors(design.step),
        )
        if is_wide:
            width *= _NARROWING
            estimates.tune(found.position, plan.noise * width)
        eigenvalues = np.linalg.eigvalsh(design.derivatives(design.logs)[1])
        # On axes far from standard errors, the differences were too wide or too noisy.
        if is_last and 0.4 < eigenvalues[0] <= eigenvalues[-1] < 2.5:
            break
    else:
        moves = (Irregularity(Kind.UNSETTLED, column) for column in found.root.T)
        found.irregularities = [*found.irregularities, *moves]
    found.value, found.value_error = estimates.value(found.position)
    return found


@np.errstate(all="ignore")
def climbed(estimates: Estimates, position: Array, root: Array) -> Maximum:
    """Return a rough maximum of an objective without an approximation, from a point near it."""
    found, root = _climb(estimates, position, root, _FEWEST, 0.8)
    if found.has(Kind.BOUND, Kind.SEPARATION):
        # Beside a regular maximum, too, the objective hardly falls on one side.
        found, _ = _climb(estimates, found.position, root, 4 * _FEWEST, 0.3)
    return found


def _climb(
    estimates: Estimates, position: Array, root: Array, repeats: int, last_step: float
) -> tuple[Maximum, Array]:
    """Take Newton's steps until one is short. Returns the point, examined, and the last axes."""
    objective = estimates.objective
    estimates.tune(position)
    for number in range(_ROUNDS):
        root = root * _reach(root, objective.is_transformed)
        design = _Design(estimates, position, root, np.ones(position.size))
        design.add(repeats)
        step, scaled = design.step(design.logs), design.axes(design.logs)
        position = position + root @ (step * min(1, 2 / np.abs(step).max()))
        sds = np.linalg.norm(scaled, axis=0)
        is_near = np.abs(step).max() < last_step and 0.6 < sds.min() <= sds.max() < 1.7
        if is_near or number == _ROUNDS - 1:
            break
        root = root @ scaled
        estimates.tune(position)
    inverse = np.linalg.inv(root)
    eigenvalues, axes = np.linalg.eigh(design.derivatives(design.logs)[1])
    curvature = inverse.T @ (axes * np.maximum(eigenvalues, 0.05) @ axes.T) @ inverse

    def value(at: Array) -> float:
        return float(_log_means(estimates.differences([at], estimates.seeds(32))[0]))

    return examined(value, position, curvature, objective.is_transformed, _LEAST_FALL), root
