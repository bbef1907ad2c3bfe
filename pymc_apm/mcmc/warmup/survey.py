"""Fitting a Gaussian to a peak, by regressing log estimates on a quadratic.

Near a Gaussian peak this needs a few estimates per coefficient, far fewer than a covariance of a
chain's states would. Each round samples from the previous round's fit.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import inverse_of, multiply_rows
from pymc_apm.mcmc.walker import Walker

_RADIUS = 1.4  # of the sample, in standard deviations: wider shows more curvature for the noise
_BATCH = 256
_MOST_ROUNDS = 14
_MOST_GROWTH = 5.0  # of a standard deviation in one round
_FULL_UP_TO = 80  # dimensions; above, the quadratic has no cross terms


@dataclass
class Peak:
    """A Gaussian fitted to one mode, with a rough log of its mass."""

    mean: Array
    root: Array
    log_mass: float = -math.inf

    def distances(self, points: Array) -> Array:
        """Return how many standard deviations away each row lies."""
        return np.linalg.norm(multiply_rows(inverse_of(self.root), points - self.mean), axis=1)


@dataclass
class Survey:
    """The fit being tried, the best so far, and the estimates of the current round."""

    trial: Peak
    best: Peak
    generator: int = 0
    rounds: int = 0
    failures: int = 0
    levels: list[float] = field(default_factory=list)

    def move(self, walker: Walker) -> Peak | None:
        """Make the next batch of estimates; return the peak once it is known."""
        if not self.levels:
            self.generator = walker.stream.reserve()
        dimension, done = self.trial.mean.size, len(self.levels)
        size = 20 + round(2.2 * _design(np.zeros((1, dimension))).shape[1])
        white = _RADIUS * walker.stream.generator(self.generator).standard_normal((size, dimension))
        points = self.trial.mean + multiply_rows(self.trial.root, white[done : done + _BATCH])
        self.levels += [state.log_target for state in walker.visit_all(points)]
        if len(self.levels) < size:
            return None
        levels, self.levels = np.array(self.levels), []
        with walker.one_thread():
            return self._end_round(white, levels)

    def _end_round(self, white: Array, levels: Array) -> Peak | None:
        self.rounds += 1
        trial, middle = self.trial, np.median(levels)
        if not middle > -1e100:
            return self.best
        top = np.sort(levels)[-3]
        trial.log_mass = np.log(np.diag(trial.root)).sum() + top - (top - middle) / _RADIUS**2
        self.failures = 0 if trial.log_mass > self.best.log_mass else self.failures + 1
        if not self.failures:
            self.best = trial
        kept = levels > middle - 10 * (np.quantile(levels[levels > -np.inf], 0.85) - middle) - 10
        if self.failures > 1 or kept.mean() < 0.6:
            return self.best

        slope, curvature, explained = _regress(white[kept], levels[kept] - middle)
        sharpness, axes = np.linalg.eigh(curvature)
        sds = np.clip(sharpness, (_MOST_GROWTH if explained > 0.8 else 2) ** -2, 1e4) ** -0.5
        step = sds * (slope @ axes)
        length = np.linalg.norm(step)
        step *= min(1, (20 if explained > 0.95 else 2) / (length + 1e-300))
        root = np.linalg.qr((trial.root @ (axes * sds)).T, mode="r").T
        mean = trial.mean + trial.root @ (axes @ (sds * step))
        self.trial = Peak(mean, np.ascontiguousarray(root * np.sign(np.diag(root))))
        if 0.6 < sds.min() <= sds.max() < 1.6 and length < 1 + 0.3 * math.sqrt(sds.size):
            self.trial.log_mass = max(trial.log_mass, self.best.log_mass)
            return self.trial
        return self.best if self.rounds == _MOST_ROUNDS else None


def _pairs(dimension: int) -> tuple[Array, Array]:
    return np.triu_indices(dimension) if dimension <= _FULL_UP_TO else np.diag_indices(dimension)


def _design(white: Array) -> Array:
    first, second = _pairs(white.shape[1])
    return np.column_stack([np.ones(len(white)), white, white[:, first] * white[:, second]])


def _regress(white: Array, levels: Array) -> tuple[Array, Array, float]:
    """Return the fitted slope and minus the Hessian, and the share of the variance explained."""
    design, weights, dimension = _design(white), np.ones(len(white)), white.shape[1]
    for _ in range(3 if dimension <= 20 else 1):  # Huber's weights, against walls and wild noise
        scaled = design * weights[:, None]
        gram = scaled.T @ scaled + 1e-8 * np.eye(design.shape[1])
        solution = linalg.cho_solve(linalg.cho_factor(gram), scaled.T @ (weights * levels))
        misses = np.abs(levels - design @ solution) + 1e-12
        weights = np.sqrt(np.minimum(1, 2.5 * np.median(misses) / misses))
    upper = np.zeros((dimension, dimension))
    upper[_pairs(dimension)] = solution[1 + dimension :]
    unexplained = (misses**2).sum() / max(len(white) - solution.size, 1) / (levels.var() + 1e-300)
    return solution[1 : 1 + dimension], -(upper + upper.T), 1 - unexplained
