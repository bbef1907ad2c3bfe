"""The modes found so far, and the starts from which to look for others.

Another mode shows as a point with a valley between it and the known ones. The points stay within
the prior's bulk and within the reach of ordinary proposals, and an error there counts as zero.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import inverse_of, multiply_rows
from pymc_apm.mcmc.protocols import Surrogate
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup.run import Run

_REACH = 12.0  # in posterior standard deviations, which the proposal's heavy tails reach too
#: The log of a scale is scattered by 3 at most. A parameter that came this far is no such log.
_NO_LOG = 75.0
_CANDIDATES = 6
_NEGLIGIBLE, _WEIGHTY = 10.0, 3.0  # gaps in log mass
_FAR_IN_PRIOR = 20.0  # a fall in the log prior, as at six standard deviations
_TRIES = 10  # for an estimate above zero


@dataclass(frozen=True)
class Mode:
    """A Gaussian fitted to one mode, with a rough log of its mass."""

    mean: Array
    root: Array
    log_mass: float = -math.inf

    @property
    def sds(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    def covers(self, points: Array, widening: float = 1.0) -> bool:
        """Whether any of the rows lies in the Gaussian's bulk."""
        z = multiply_rows(inverse_of(self.root), np.atleast_2d(points) - self.mean)
        return bool(np.linalg.norm(z, axis=1).min() < widening * (2 + math.sqrt(self.mean.size)))


@np.errstate(all="ignore")
def _climbed(surrogate: Surrogate, start: Array, root: Array) -> Array:
    """Return a point near the mode above ``start``, for a posterior about as wide as ``root``."""

    def objective(z: Array) -> tuple[float, Array]:
        log_density, gradient = surrogate(start + root @ z)
        return (-log_density, -gradient @ root) if log_density > -math.inf else (1e300, 0 * z)

    options = {"maxiter": 12, "gtol": 0.3}
    found = optimize.minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + root @ found.x


@dataclass
class Modes:
    """Belongs to one chain, which began at ``origin``."""

    origin: Array
    found: list[Mode] = field(default_factory=list)
    tops: list[Array] = field(default_factory=list)  # a point that the search reached on each
    starts: list[Array] = field(default_factory=list)
    restarts: int = 0
    is_at_other_start: bool = False

    def covers(self, position: Array) -> bool:
        """Whether a known mode accounts for ``position``."""
        return any(mode.covers(position) for mode in self.found)

    def end_search(self, run: Run, mode: Mode | None) -> None:
        """Take in what a search found. Go where another mode may lie, or else to the heaviest."""
        sampler, self.is_at_other_start = run.sampler, False

        def go_to(position: Array) -> bool:
            is_there = np.array_equal(position, sampler.state.position)
            return is_there or sampler.restart_at(position, sampler.stream.seeds(_TRIES))

        with sampler.likelihood.forgiving():
            if mode:
                self._add(run, mode)
            while self.starts and self.restarts < run.options.most_restarts:
                if self._is_apart(start := self.starts.pop(0), sampler) and go_to(start):
                    self.restarts, self.is_at_other_start = self.restarts + 1, True
                    return
            if self.found:
                self.keep_weighty()
                any(map(go_to, self.tops))

    def _add(self, run: Run, mode: Mode) -> None:
        top = run.sampler.state.position
        if not mode.covers(top, 1.75) and run.sampler.log_targets([mode.mean])[0] > -math.inf:
            top = mode.mean  # the regression went further than the search
        if not self.covers(mode.mean):
            self.found, self.tops = [*self.found, mode], [*self.tops, top]
        if not self.restarts and run.options.most_restarts:
            self.starts = self._scatter(run)

    def _scatter(self, run: Run) -> list[Array]:
        """Return the best of some points around the origin."""
        sampler = run.sampler
        mode, origin, dimension = self.found[0], self.origin, self.origin.size
        way = 1.5 * np.abs(mode.mean - origin)
        radius = np.maximum(_REACH * mode.sds, np.where(way < _NO_LOG, np.minimum(way, 3), way))
        count = min(8 + 2 * dimension, 32)
        offsets = radius * sampler.stream.generator().uniform(-1, 1, (count, dimension))
        offsets = np.vstack([offsets, -offsets, np.clip(origin - mode.mean, -radius, radius)])

        def log_prior(position: Array) -> float:
            return sampler.target.evaluate(position)[0]

        floor, points = min(log_prior(origin), log_prior(self.tops[0])) - 3 - dimension / 2, []
        for offset in offsets:
            shrunk = (origin + 0.7**power * offset for power in range(12))
            point = next((point for point in shrunk if log_prior(point) > floor), None)
            if point is not None and not self.covers(point):
                points.append(sampler.unwound(point))
        surrogate = sampler.target.surrogate
        is_smooth = not (sampler.target.integers or sampler.target.angles)
        if (
            surrogate
            and surrogate.sums_states
            and is_smooth
            and dimension <= run.options.few_parameters
        ):
            # Low on the flank of a narrow mode, no valley shows. Case: distant change points.
            with one_thread():
                tops = [_climbed(surrogate, point, mode.root) for point in points]
            points = []
            for top in tops:
                if not any(Mode(at, mode.root).covers(top) for at in (mode.mean, *points)):
                    points.append(top)
        logs = sampler.log_targets(points)
        return [points[k] for k in np.argsort(-logs)[:_CANDIDATES] if logs[k] > -math.inf]

    def _is_apart(self, position: Array, sampler: Sampler) -> bool:
        """Whether the way to every known mode leads through a valley."""
        for top in self.tops:
            way = position + np.array([0.0, 0.2, 0.45, 0.7])[:, None] * (top - position)
            here, *between = sampler.log_targets(way)
            if not min(between) < here - 2:
                return False
            # Far from the posterior the noise may be wild, so look again.
            again = sampler.log_targets(way[[0, 0, *[1 + np.argmin(between)] * 3]])
            if not max(again[2:]) < np.median([here, *again[:2]]) - 1:
                return False
        return True

    def keep_weighty(self) -> None:
        """Keep the modes that matter, the heaviest first."""
        masses = np.array([mode.log_mass for mode in self.found])
        order = [k for k in np.argsort(-masses) if masses[k] >= masses.max() - _NEGLIGIBLE]
        self.found, self.tops = [self.found[k] for k in order], [self.tops[k] for k in order]

    def report_prior_tail(self, run: Run, position: Array) -> None:
        """Tell of a parameter whose prior is far lower at ``position`` than at the origin."""
        target = run.sampler.target
        if target.surrogate or "prior_tail" in run.messages.sent:
            return
        if (log_prior := target.evaluate(position)[0]) == -math.inf:
            return
        moved_back = np.where(np.eye(position.size, dtype=bool), self.origin, position)
        gains = [target.evaluate(point)[0] - log_prior for point in moved_back]
        if max(gains) > _FAR_IN_PRIOR:
            tail = target.name_tail(int(np.argmax(gains)), position, self.origin)
            run.messages.send("prior_tail", tail=tail, fall=max(gains))

    def report_unvisited(self, run: Run, rows: Array) -> None:
        """Tell of a mode of some weight, among several, that none of these states lies in."""
        missed = [mode for mode in self.found if not mode.covers(rows)]
        if len(missed) == len(self.found):  # all were lucky estimates. Case: simulator_hits.
            return
        for mode in missed:
            if mode.log_mass > self.found[0].log_mass - _WEIGHTY:
                run.messages.send("other_mode", where=run.sampler.target.describe(mode.mean))
