"""The phase that finds a surrogate's mode by L-BFGS, and its Hessian by differences.

This takes the place of `search` and `curvature`, with a few gradients for each parameter. The
Gaussian is tried before it is trusted, since a funnel has no mode, only a neck without end.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import inverse_of
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup.modes import Mode
from pymc_apm.warmup.options import DEFAULTS, Options
from pymc_apm.warmup.phase import Learnt, ModePhase
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.scales import LogDensity, unusual_scales

_ROUNDS, _ITERATIONS, _MOST_RESCALINGS = 3, 60, 8
_FIRST_ITERATIONS = 12  # which find the scale of the data, but do not yet go down a funnel
_DEEPEST = 25.0  # in the log of a scale: a rise by more for each parameter is no funnel
_UNDERFLOW = 750.0  # the log of a scale can fall no further
_SMALL_STEP = 1e-3
_TRIALS = 12
_TRIES = 10  # for an estimate above zero


@dataclass(frozen=True)
class Optimum:
    """A mode with its Gaussian; or if none was found, only a better place than the start."""

    position: Array
    mode: Mode | None = None
    #: Where a chain should begin: the mode, or else a place that cannot be far down a funnel.
    start: Array | None = None


def _climb(surrogate: LogDensity, start: Array, root: Array, iterations: int) -> list[Array]:
    """Return the path of L-BFGS in the coordinates θ = start + root z."""
    times = np.dot if root.ndim == 2 else np.multiply
    lowest, slope = math.inf, np.zeros(start.size)  # of the best point so far

    def objective(z: Array) -> tuple[float, Array]:
        nonlocal lowest, slope
        log_density, gradient = surrogate(start + times(root, z))
        if log_density == -math.inf:  # a line search can back off only from something finite
            return lowest + 10 + abs(float(slope @ z)), -slope
        gradient = -times(gradient, root)
        if -log_density < lowest:
            lowest, slope = -log_density, gradient
        return -log_density, gradient

    path = [np.zeros(start.size)]
    options = {"maxiter": iterations, "maxls": 15, "ftol": 1e-9, "gtol": 0.01}
    optimize.minimize(
        objective, path[0], jac=True, method="L-BFGS-B", options=options, callback=path.append
    )
    return [start + times(root, z) for z in path]


def _units(surrogate: LogDensity, start: Array, scales: Array | None) -> Array:
    """Return units for L-BFGS, whose first step has length one and must not vanish in rounding."""
    if scales is None:
        return np.ones(start.size)
    return scales * max(1.0, _SMALL_STEP * float(np.linalg.norm(surrogate(start)[1] * scales)))


def _rescaled_climb(
    surrogate: LogDensity, start: Array, scales: Array | None, options: Options
) -> tuple[list[Array], Array | None]:
    """Return the path of L-BFGS, and the `unusual_scales` at its end.

    Unusual scales are measured again on the way, since they follow the residual sd as that falls.
    """
    path, is_dense = [start], start.size <= options.most_dense
    for _ in range(_MOST_RESCALINGS):
        before, was_ordinary = path[-1], scales is None
        units = _units(surrogate, before, scales)
        path += _climb(surrogate, before, units, _ITERATIONS if is_dense else _FIRST_ITERATIONS)[1:]
        if was_ordinary and not is_dense:
            break
        scales = unusual_scales(surrogate, path[-1], np.arange(start.size), options, scales)
        if was_ordinary and scales is None:
            break
        least_rise = 1 if is_dense else start.size  # with so many, only the bulk is sought
        if not was_ordinary and surrogate(path[-1])[0] < surrogate(before)[0] + least_rise:
            break
    return path, scales


def _gaussian(
    surrogate: LogDensity, mean: Array, axes: Array, is_wide: bool
) -> tuple[Array, float]:
    """Return a root of the covariance, from the gradients a step along each of the ``axes``.

    Also return the length of Newton's step in standard deviations, which is infinite if the density
    curves upwards. Steps that are wide, on both sides, give the curvature on average.
    """
    here = surrogate(mean)
    ends = [
        (surrogate(mean + axis), surrogate(mean - axis) if is_wide else here) for axis in axes.T
    ]
    changes = np.array([other[1] - one[1] for one, other in ends]) @ axes / (2 if is_wide else 1)
    scale = np.sqrt(np.abs(np.diag(changes))) + 1e-150
    changes = (changes + changes.T) / 2 / np.outer(scale, scale)
    if (
        any(min(one[0], other[0]) == -math.inf for one, other in ends)
        or not np.isfinite(changes).all()
    ):
        return axes / 4, math.inf
    sharpness, turned = np.linalg.eigh(changes)
    root = np.linalg.qr(
        (axes / scale @ turned / np.maximum(np.abs(sharpness), 1e-8) ** 0.5).T, "r"
    ).T
    root = np.ascontiguousarray(root * np.sign(np.diag(root)))
    return root, float(np.linalg.norm(here[1] @ root)) if sharpness[0] > 0 else math.inf


def _misfit(surrogate: LogDensity, mean: Array, root: Array) -> float:
    """Return the spread of the log importance weights of the Gaussian, at some fixed points.

    It is infinite if the density does not fall by about 1/2 in each conditional sd.
    """
    top, steps = surrogate(mean)[0], np.diag(1 / np.linalg.norm(inverse_of(root), axis=0))
    if any(surrogate(mean + step)[0] > top - 0.05 for step in steps):
        return math.inf
    z = np.random.default_rng(0).standard_normal((_TRIALS, mean.size))
    logs = np.array([surrogate(mean + root @ row)[0] + row @ row / 2 for row in z])
    low, high = np.sort(logs)[[2, -3]]
    return (high - low) / 1.5 if low > -math.inf else math.inf


@np.errstate(all="ignore")
def find_optimum(surrogate: LogDensity, start: Array, options: Options = DEFAULTS) -> Optimum:
    """Return the mode above ``start``. It depends on nothing else."""
    dimension = start.size
    best: tuple[float, Mode | None] = (math.inf, None)
    jitter = 0.01 * np.random.default_rng(0).uniform(-1, 1, dimension)  # off any saddle
    # At the centre of a vague prior, the latent values may have no mode that can be found.
    for centre in (start, start / 2, 0 * start):
        scales = unusual_scales(surrogate, centre, np.arange(dimension), options)
        moved = centre + (jitter if scales is None else jitter * scales)
        if surrogate(moved)[0] > -math.inf:
            break
    else:
        return Optimum(start)
    is_dense = dimension <= options.most_dense
    path, scales = _rescaled_climb(surrogate, moved, scales, options)
    mean = path[-1]
    steps = _SMALL_STEP * np.minimum(1 + np.abs(mean), 10) if scales is None else scales / 100
    root = np.diag(steps) if is_dense else mean
    for number in range(_ROUNDS if is_dense else 0):
        root, distance = _gaussian(surrogate, mean, root, is_wide=number > 0)
        mean = _climb(surrogate, mean, root, _ITERATIONS)[-1]
        if (
            distance < 1 + math.sqrt(dimension)
            and (misfit := _misfit(surrogate, mean, root)) < best[0]
        ):
            best = misfit, Mode(mean, root, surrogate(mean)[0] + np.log(np.diag(root)).sum())
        if best[0] < 0.6 + 0.1 * math.sqrt(dimension):
            break
    mode = best[1] if best[0] < 3 + dimension / 2 else None
    if mode:
        return Optimum(mode.mean, mode, mode.mean)
    early = path[: _FIRST_ITERATIONS + 1][-1]
    least = surrogate(early)[0] - _DEEPEST * dimension
    # From very far off the first iterations do not arrive, but no funnel explains so great a rise.
    if (beyond := surrogate(path[-1])[0] - _UNDERFLOW * dimension) > surrogate(early)[0]:
        early = next(at for at in path if surrogate(at)[0] >= beyond)
        return Optimum(early, None, early)
    return Optimum(early, None, next(at for at in path if surrogate(at)[0] >= least))


def _with_integers(
    surrogate: LogDensity, start: Array, integers: list[int], options: Options
) -> Optimum:
    """Find a better start if the scales are unusual. Trajectories would take long to reach it."""
    reals = np.setdiff1d(np.arange(start.size), integers)
    if not reals.size or unusual_scales(surrogate, start, reals, options) is None:
        return Optimum(start)

    def whole(values: Array) -> Array:
        position = start.copy()
        position[reals] = values
        return position

    def of_reals(values: Array) -> tuple[float, Array]:
        log_density, gradient = surrogate(whole(values))
        return log_density, gradient[reals]

    found = find_optimum(of_reals, start[reals], options).start
    return Optimum(start, None, None if found is None else whole(found))


@dataclass
class Ascent(ModePhase):
    """Goes to the surrogate's mode in one move."""

    name = "mode"
    optimum: Optimum | None = None  # from the chain's position, if it is known already

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        sampler, surrogate = run.sampler, run.sampler.target.surrogate
        assert surrogate is not None
        start = sampler.state.position
        with one_thread():
            if integers := list(sampler.target.integers):
                found = _with_integers(surrogate, start, integers, run.options)
            else:
                found = self.optimum or find_optimum(surrogate, start, run.options)
        with sampler.likelihood.forgiving():
            seeds = sampler.stream.seeds(_TRIES)
            if found.start is not None and sampler.restart_at(found.start, seeds):
                self.mode = found.mode
        self.is_over = True
        return sampler.tuning
