"""First stage of warm-up: reach the posterior from anywhere, and find each axis's scale.

This is a noisy optimiser, not an exact sampler. It re-estimates the current point before every
move, so however large the noise, most small steps succeed and the step sizes cannot collapse.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.mcmc.walker import PRIOR_GUARD, Walker

SWEEPS = 10  # per round
_GROW, _SHRINK = 2.5, 0.5
_LONGEST_STEP = 1e15
_LONGEST_PATH = 200
# A step settles at about this many conditional standard deviations.
_STEP_IN_SDS = 2.5


@dataclass
class Search:
    """Tries a step each way along every axis, then along the path travelled so far."""

    steps: Array
    bounded: Array  # the axes along which a step was clearly too long, in this round
    reach: float = 1.0
    alive: float = 1.0  # the recent share of estimates above zero
    cursor: int = 0
    sweeps: int = 0
    flat_rounds: int = 0
    path: list[Array] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    log_steps: list[Array] = field(default_factory=list)

    @classmethod
    def begin(cls, dimension: int) -> "Search":
        return cls(np.full(dimension, 0.1), np.zeros(dimension, dtype=bool))

    @property
    def sweep_length(self) -> int:
        dimension = self.steps.size
        return dimension if dimension == 1 else dimension + max(2, dimension // 2)

    def move(self, walker: Walker) -> bool:
        """Make the next move of the sweep; return whether the position changed."""
        rng = walker.stream.generator()
        axis, before = self.cursor, walker.state.position
        if axis < self.steps.size:
            step = np.zeros(self.steps.size)
            step[axis] = self.steps[axis] * rng.choice((-1, 1))
            factor, too_long = self._try_both_ways(walker, step, rng)
            self.steps[axis] = min(self.steps[axis] * factor, _LONGEST_STEP)
            self.bounded[axis] |= too_long
        elif len(self.path) > 2:
            # Axis moves crawl along a narrow valley, but their path points down it.
            past = self.path[rng.integers(len(self.path) // 2, len(self.path) - 1)]
            factor, _ = self._try_both_ways(walker, self.reach * (before - past), rng)
            self.reach = min(max(self.reach * factor, 0.05), 2.0)
        self.cursor = (axis + 1) % self.sweep_length
        if self.cursor == 0:
            self.sweeps += 1
            self.path = [*self.path[-_LONGEST_PATH:], walker.state.position]
            self.levels = [*self.levels[1 - 2 * SWEEPS :], walker.state.log_target]
            self.log_steps = [*self.log_steps[1 - SWEEPS // 2 :], np.log(self.steps)]
        return walker.state.position is not before

    def _try_both_ways(
        self, walker: Walker, step: Array, rng: np.random.Generator
    ) -> tuple[float, bool]:
        """Return the factor for the next such step, and whether this one was clearly too long."""
        first, *seeds = rng.integers(SEED_LIMIT, size=3).tolist()
        step, best = step * rng.uniform(0.6, 1.4), -math.inf
        here = walker.state.position
        trials = list(zip((here + step, here - step), seeds, strict=True))
        with walker.expecting([(here, first), *trials]):
            self.alive += 0.05 * (walker.refresh(first) - self.alive)
            current = walker.state
            # The size of the log estimate hints at how much of a fall in the prior it could make
            # up.
            floor = current.log_prior - PRIOR_GUARD - abs(current.log_estimate)
            for position, seed in trials:
                candidate = walker.visit(position, seed, current.normals, floor)
                log_ratio = candidate.log_target - current.log_target
                if -rng.standard_exponential() < log_ratio:
                    walker.state = candidate
                    return _GROW, False
                best = max(best, log_ratio)
        noise = walker.tuning.sigma_hat
        # Where most estimates are zero, a failure says little about the step.
        return _SHRINK**self.alive, best < -2 - 2 * (noise if noise < math.inf else 0)

    @property
    def round_over(self) -> bool:
        return self.cursor == 0 and self.sweeps % SWEEPS == 0

    def is_climbing(self) -> bool:
        """Whether the log posterior rose over the last two rounds by more than it fluctuates."""
        levels = np.maximum(self.levels, -1e150)
        early, late = np.array_split(levels, 2)
        jitter = np.median(np.abs(np.diff(late)))
        return bool(np.median(late) - np.median(early) > max(jitter, self.steps.size**0.5))

    def end_round(self, climbing: bool, patience: int) -> bool:
        """Return whether the search has found nothing more for ``patience`` rounds."""
        self.flat_rounds = 0 if climbing else self.flat_rounds + 1
        done = self.flat_rounds >= (patience if self.bounded.all() else 6)
        if climbing:
            self.bounded[:] = False
        return done

    def scales(self) -> Array:
        """Return each axis's standard deviation given the others, roughly."""
        log_steps = self.log_steps or [np.log(self.steps)]
        return np.exp(np.mean(log_steps, axis=0)) / _STEP_IN_SDS
