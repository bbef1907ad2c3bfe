"""Hamiltonian proposals on a surrogate π̃ of the posterior: the prior times an approximation.

The No-U-Turn sampler (Hoffman and Gelman 2014, in the multinomial form of Betancourt 2017) is
reversible for π̃. So as a proposal it has q(θ | ϑ) / q(ϑ | θ) = π̃(θ) / π̃(ϑ), and the transition
corrects for whatever π̃ gets wrong: Liu's (2001) surrogate transition. All that it needs is that
π̃ and its "gradient" are functions of θ alone.

With θ = mean + root z, a step turns (z, p) exactly under the standard normal, between two half
kicks from the rest of π̃ (Shahbaba, Lan, Johnson and Neal 2014). Near a Gaussian posterior, three
such steps make a whole trajectory in any dimension.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import inverse_of

LONGEST_STEP = 1.25  # three of them pass the U-turn at π, and stay short of a whole turn
_JITTER = 0.15
#: A long step fails far out in a tail that is not Gaussian, such as the log of a scale has, and the
#: chain would stick there. So a share of the trajectories takes this step at most.
_CAREFUL_SHARE, _CAREFUL_STEP = 0.12, 0.4
MOST_DOUBLINGS = 10
_KEPT, _DIVERGENT = 3.0, 1000.0  # errors in the energy


class Surrogate(Protocol):
    """log π̃ with its gradient. Costs are counted operations, of about a nanosecond each."""

    #: Whether π̃ is the posterior itself.
    is_exact: bool
    cost: float
    #: What was found from the model's own start before the run: that start, and an `Optimum`.
    known: tuple[Array, tuple] | None

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return log π̃, which is -inf wherever it is not defined, and its gradient."""

    def estimate_cost(self, n: int) -> float:
        """Return the cost of an estimate with ``n`` particles."""


class Point(NamedTuple):
    """A position, with what the surrogate gives there."""

    position: Array
    log_density: float
    gradient: Array


@dataclass(frozen=True)
class Hamiltonian:
    """The tuning of the trajectories, which move the given ``places`` of a position, or all.

    ``root`` is a Cholesky factor, or the diagonal of one. To make up for the bias of the
    approximation, log π̃ gains ``tilt`` · θ, held within the ``tilt_range``.
    """

    places: Array | None
    mean: Array
    root: Array
    step_size: float
    tilt: Array | None = None
    doublings: int = MOST_DOUBLINGS
    tilt_range: Array | None = None

    @cached_property
    def inverse_root(self) -> Array:
        return inverse_of(self.root)

    def with_step(self, step_size: float) -> "Hamiltonian":
        """Return a copy with another step size, without inverting the root again."""
        copy = replace(self, step_size=step_size)
        vars(copy)["inverse_root"] = self.inverse_root
        return copy

    def log_density(self, point: Point) -> float:
        """Return the tilted log π̃."""
        return point.log_density + (0.0 if self.tilt is None else self._tilt_at(point)[0])

    def _tilt_at(self, point: Point) -> tuple[float, bool]:
        """Return what the tilt adds, and whether that is within its range."""
        assert self.tilt is not None and self.tilt_range is not None
        (low, high), added = (
            self.tilt_range.tolist(),
            float(self.tilt.dot(self.moved(point.position))),
        )
        return min(max(added, low), high), low < added < high

    def gradient(self, point: Point) -> Array:
        """Return its gradient along the places that move."""
        gradient = self.moved(point.gradient)
        return (
            gradient + self.tilt if self.tilt is not None and self._tilt_at(point)[1] else gradient
        )

    def moved(self, positions: Array) -> Array:
        """Return the places that move, of a position or of each row."""
        return positions if self.places is None else positions[..., self.places]

    def placed(self, values: Array, position: Array) -> Array:
        """Undo `moved`, with the other places from ``position``."""
        if self.places is None:
            return values
        position = position.copy()
        position[self.places] = values
        return position


class _Tree(NamedTuple):
    """Consecutive steps, from the nearest to the start to the farthest."""

    first_momentum: Array
    z: Array  # at the far end, like the next two
    momentum: Array
    force: Array
    momenta: Array  # their sum
    log_weight: float
    sample: Point


class Trajectory:
    """One transition of NUTS. Its result is ``end``."""

    def __init__(
        self, tuning: Hamiltonian, surrogate: Surrogate, start: Point, rng: np.random.Generator
    ) -> None:
        self._tuning, self._surrogate, self._rng, self.end = tuning, surrogate, rng, start
        self._times = np.dot if tuning.root.ndim == 2 else np.multiply
        self.steps, self.has_diverged, self._accepted = 0, False, 0.0
        #: The points on the way that kept their energy, for adaptation.
        self.visited: list[Point] = []
        if start.log_density > -math.inf:
            with np.errstate(all="ignore"):
                self._run(start)

    @property
    def acceptance(self) -> float:
        """The mean chance that a step would have been accepted by itself."""
        return self._accepted / max(self.steps, 1)

    def _run(self, start: Point) -> None:
        tuning, rng = self._tuning, self._rng
        z = self._times(tuning.inverse_root, tuning.moved(start.position) - tuning.mean)
        p, size = rng.standard_normal(z.size), tuning.step_size * (1 + _JITTER * rng.uniform(-1, 1))
        size = min(size, _CAREFUL_STEP) if rng.random() < _CAREFUL_SHARE else size
        self._energy = 0.5 * p.dot(p) - tuning.log_density(start)
        backwards = forwards = _Tree(p, z, p, self._force(start, z), p, 0.0, start)
        momenta, log_weight = p, 0.0
        for depth in range(tuning.doublings):
            is_forward = rng.random() < 0.5
            near, far = (forwards, backwards) if is_forward else (backwards, forwards)
            if (new := self._tree(near, depth, size if is_forward else -size)) is None:
                return
            if -rng.standard_exponential() < new.log_weight - log_weight:
                self.end = new.sample
            if _turns(far.momentum, near.momentum, momenta, new, depth):
                return
            backwards, forwards = (backwards, new) if is_forward else (new, forwards)
            momenta, log_weight = momenta + new.momenta, _log_add(log_weight, new.log_weight)

    def _force(self, point: Point, z: Array) -> Array:
        """Return the gradient in z of log π̃ + |z|² / 2."""
        return self._times(self._tuning.gradient(point), self._tuning.root) + z

    def _tree(self, last: _Tree, depth: int, size: float) -> _Tree | None:
        """Go on for 2 ** depth steps; return None if they turn back or diverge."""
        if not depth:
            return self._step(last, size)
        if (old := self._tree(last, depth - 1, size)) is None:
            return None
        new = self._tree(old, depth - 1, size)
        if new is None or _turns(old.first_momentum, old.momentum, old.momenta, new, depth - 1):
            return None
        log_weight = _log_add(old.log_weight, new.log_weight)
        is_new = self._rng.random() < math.exp(new.log_weight - log_weight)
        sample, momenta = new.sample if is_new else old.sample, old.momenta + new.momenta
        return _Tree(old.first_momentum, *new[1:4], momenta, log_weight, sample)

    def _step(self, last: _Tree, size: float) -> _Tree | None:
        tuning = self._tuning
        p = blas.daxpy(last.force, last.momentum.copy(), a=size / 2)
        z, p = blas.drot(last.z, p, math.cos(size), math.sin(size), overwrite_y=True)
        position = tuning.placed(tuning.mean + self._times(tuning.root, z), self.end.position)
        point = Point(position, *self._surrogate(position))
        force = self._force(point, z)
        p = blas.daxpy(force, p, a=size / 2)
        log_weight = self._energy - 0.5 * float(p.dot(p)) + tuning.log_density(point)
        self.steps += 1
        if not -_DIVERGENT < log_weight < math.inf:
            self.has_diverged = True
            return None
        self._accepted += math.exp(min(log_weight, 0.0))
        if log_weight > -_KEPT:
            self.visited.append(point)
        return _Tree(p, z, p, force, p, log_weight, point)


def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


def _turns(first: Array, last: Array, momenta: Array, new: _Tree, depth: int) -> bool:
    """Whether a stretch, joined to ``new``, makes a U-turn as a whole or across the joint."""
    spans = [(first, new.momentum, momenta + new.momenta)]
    if depth:
        spans.append((first, new.first_momentum, momenta + new.first_momentum))
        spans.append((last, new.momentum, new.momenta + last))
    return any(left.dot(total) <= 0 or right.dot(total) <= 0 for left, right, total in spans)
