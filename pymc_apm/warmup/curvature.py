"""The phase that fits a Gaussian to a mode, by regressing log estimates on a quadratic.

    log p(θ) + log p̂(y | θ) ≈ a + bᵀ z - zᵀ C z / 2,      θ = mean + root z.

The next round samples around mean + root C⁻¹ b, with root C^(-1/2). Near a Gaussian mode this takes
a few estimates per coefficient, far fewer than the covariance of a chain's states would.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import multiply_rows
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup.modes import Mode
from pymc_apm.warmup.phase import Learnt, ModePhase
from pymc_apm.warmup.run import Run

_RADIUS = 1.4  # of the sample, in standard deviations: wider shows more curvature for the noise
_PER_COEFFICIENT = 2.2  # estimates
_BATCH = 256  # estimates in one draw, so that the progress bar moves
_MOST_GROWTH = 5.0  # of a standard deviation in one round
_FULL_UP_TO = 80  # dimensions; above, the quadratic has no cross terms


@dataclass
class Curvature(ModePhase):
    """The fit being tried, and the estimates of the current round. ``mode`` is the best so far."""

    name = "curvature"

    trial: Mode
    generator: int = 0
    rounds: int = 0
    failures: int = 0
    log_targets: list[float] = field(default_factory=list)

    @classmethod
    def begin(cls, rough: Mode | None) -> "Curvature":
        assert rough is not None
        return cls(rough, mode=rough)

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        """Make the next batch of estimates."""
        sampler, dimension, done = run.sampler, self.trial.mean.size, len(self.log_targets)
        if not done:
            self.generator = sampler.stream.reserve()
        size = 20 + round(_PER_COEFFICIENT * _design(np.zeros((1, dimension))).shape[1])
        z = _RADIUS * sampler.stream.generator(self.generator).standard_normal((size, dimension))
        points = self.trial.mean + multiply_rows(self.trial.root, z[done : done + _BATCH])
        with sampler.likelihood.forgiving():
            self.log_targets += sampler.log_targets(points).tolist()
        if len(self.log_targets) == size:
            log_targets, self.log_targets = np.array(self.log_targets), []
            with one_thread():
                self.is_over = self._end_round(z, log_targets)
            self.is_over |= self.rounds == run.options.most_quadratic_fits
        return sampler.tuning

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        tuning, root = super().conclude(run, learnt), (self.mode or self.trial).root
        return replace(tuning, proposal=replace(tuning.proposal, root=root))

    def _end_round(self, z: Array, log_targets: Array) -> bool:
        """Judge the trial and make the next; return whether there is nothing more to gain."""
        assert self.mode is not None
        self.rounds += 1
        middle, top = np.median(log_targets), np.sort(log_targets)[-3]
        if not middle > -1e100:
            return True
        log_volume = np.log(np.diag(self.trial.root)).sum()
        trial = replace(self.trial, log_mass=log_volume + top - (top - middle) / _RADIUS**2)
        if self.rounds == 1 or trial.log_mass > self.mode.log_mass:
            self.mode, self.failures = trial, 0
        else:
            self.failures += 1
        spread = np.quantile(log_targets[log_targets > -np.inf], 0.85) - middle
        kept = log_targets > middle - 10 * spread - 10  # the others lie beyond a wall
        if self.failures > 1 or kept.mean() < 0.6:
            return True

        # A quadratic that explains little is trusted only near the sample.
        slope, curvature, explained = _regress(z[kept], log_targets[kept] - middle)
        sharpness, axes = np.linalg.eigh(curvature)
        sds = np.clip(sharpness, (_MOST_GROWTH if explained > 0.8 else 2) ** -2, 1e4) ** -0.5
        step = sds * (slope @ axes)
        length = np.linalg.norm(step)
        step *= min(1, (20 if explained > 0.95 else 2) / (length + 1e-300))
        root = np.linalg.qr((trial.root @ (axes * sds)).T, mode="r").T
        mean = trial.mean + trial.root @ (axes @ (sds * step))
        root = np.ascontiguousarray(root * np.sign(np.diag(root)))
        self.trial = Mode(mean, root, self.mode.log_mass)
        is_settled = 0.6 < sds.min() <= sds.max() < 1.6 and length < 1 + 0.3 * math.sqrt(sds.size)
        self.mode = self.trial if is_settled else self.mode
        return bool(is_settled)


def _pairs(dimension: int) -> tuple[Array, Array]:
    return np.triu_indices(dimension) if dimension <= _FULL_UP_TO else np.diag_indices(dimension)


def _design(z: Array) -> Array:
    first, second = _pairs(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])


def _regress(z: Array, log_targets: Array) -> tuple[Array, Array, float]:
    """Return b, C, and the share of the variance that they explain."""
    design, dimension = _design(z), z.shape[1]
    gram = design.T @ design + 1e-8 * np.eye(design.shape[1])
    solution = linalg.cho_solve(linalg.cho_factor(gram), design.T @ log_targets)
    misses = log_targets - design @ solution
    upper = np.zeros((dimension, dimension))
    upper[_pairs(dimension)] = solution[1 + dimension :]
    variance = (misses**2).sum() / max(len(z) - solution.size, 1)
    explained = 1 - variance / (log_targets.var() + 1e-300)
    return solution[1 : 1 + dimension], -(upper + upper.T), explained
