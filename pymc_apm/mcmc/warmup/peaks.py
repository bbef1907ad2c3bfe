"""First stage of warm-up: the peak above the start, and any others near the start.

Another peak shows as a point with a valley between it and the known ones. The points stay within
the prior's bulk and within the reach of ordinary proposals, and an error there counts as zero.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.walker import Walker
from pymc_apm.mcmc.warmup.search import Search
from pymc_apm.mcmc.warmup.survey import Peak, Survey

_REACH, _LONGEST_STEP = 12.0, 2.5  # in posterior standard deviations
_MOST_CLIMBS, _MOST_SWEEPS = 3, 60
_CANDIDATES = 6
_NEGLIGIBLE = 10.0  # in log mass


@dataclass
class Expedition:
    """Climbs by a `Search`, maps the top by a `Survey`, and then tries the next start."""

    origin: Array
    search: Search | None
    survey: Survey | None = None
    peaks: list[Peak] = field(default_factory=list)
    tops: list[Array] = field(default_factory=list)  # a point that the search reached on each
    starts: list[Array] = field(default_factory=list)
    climbs: int = 0

    @property
    def is_over(self) -> bool:
        return self.search is None and self.survey is None

    def move(self, walker: Walker) -> bool:
        """Make a move of the search or a batch of the survey; return whether the chain moved."""
        with walker.forgiving(bool(self.peaks) or self.survey is not None):
            if self.survey is not None:
                if peak := self.survey.move(walker):
                    self._add(peak, walker)
                return False
            assert self.search is not None
            if self.peaks:  # short steps, or the climb would leap the valley back to a known peak
                sds = np.linalg.norm(self.peaks[0].root, axis=1)
                self.search.steps = np.minimum(self.search.steps, _LONGEST_STEP * sds)
            moved = self.search.move(walker)
            if self.peaks and self.search.cursor == 0:
                self._watch_climb(self.search, walker)
            return moved

    def arrive(self, walker: Walker) -> None:
        """End a search that has reached a top."""
        assert self.search is not None
        rough = Peak(np.mean(self.search.path[-5:], axis=0), np.diag(self.search.scales()))
        self.search = None
        if walker.tuning.correlation is None:
            self.survey = Survey(rough, replace(rough))
        else:  # estimates at different points are not comparable
            rough.log_mass = walker.state.log_target + np.log(np.diag(rough.root)).sum()
            self._add(rough, walker)

    def _watch_climb(self, search: Search, walker: Walker) -> None:
        if self._is_known(walker.state.position) or search.sweeps > _MOST_SWEEPS:
            self.search = None
            self._go_on(walker)
        elif search.round_over and search.end_round(search.is_climbing(), 1):
            self.arrive(walker)

    def _is_known(self, position: Array) -> bool:
        return any(
            peak.distances(position[None])[0] < 2 + math.sqrt(position.size) for peak in self.peaks
        )

    def _add(self, peak: Peak, walker: Walker) -> None:
        self.survey, top = None, walker.state.position
        if peak.distances(top[None])[0] > 3 + 2 * math.sqrt(top.size):  # the survey went further
            top = peak.mean if walker.visit_all([peak.mean])[0].log_target > -math.inf else top
        if not self._is_known(peak.mean):
            self.peaks.append(peak)
            self.tops.append(top)
        with walker.forgiving(True):
            if len(self.peaks) == 1 and not self.climbs:
                self.starts = self._scatter(walker)
            self._go_on(walker)

    def _scatter(self, walker: Walker) -> list[Array]:
        """Return the best of some points around the origin."""
        peak, origin, dimension = self.peaks[0], self.origin, self.origin.size
        sds = np.linalg.norm(peak.root, axis=1)
        radius = np.maximum(_REACH * sds, np.minimum(1.5 * np.abs(peak.mean - origin), 3))
        offsets = radius * walker.stream.generator().uniform(
            -1, 1, (min(8 + 2 * dimension, 32), dimension)
        )
        offsets = np.vstack([offsets, -offsets, np.clip(origin - peak.mean, -radius, radius)])

        def log_prior(position: Array) -> float:
            return walker.target.evaluate(position)[0]

        floor = min(log_prior(origin), log_prior(self.tops[0])) - 3 - dimension / 2
        points = []
        for offset in offsets:
            shrunk = (origin + 0.7**power * offset for power in range(12))
            point = next((point for point in shrunk if log_prior(point) > floor), None)
            if point is not None and not self._is_known(point):
                points.append(walker.unwound(point))
        states = [state for state in walker.visit_all(points) if state.log_target > -math.inf]
        states.sort(key=lambda state: -state.log_target)
        return [state.position for state in states[:_CANDIDATES]]

    def _is_apart(self, position: Array, walker: Walker) -> bool:
        """Whether the way to every known peak leads through a valley."""
        for top in self.tops:
            way = position + np.array([0.0, 0.2, 0.45, 0.7])[:, None] * (top - position)
            here, *between = (state.log_target for state in walker.visit_all(way))
            if not min(between) < here - 2:
                return False
            # Far from the posterior the noise may be wild, so look again.
            again = [
                s.log_target for s in walker.visit_all(way[[0, 0, *[1 + np.argmin(between)] * 3]])
            ]
            if not max(again[2:]) < np.median([here, *again[:2]]) - 1:
                return False
        return True

    def _go_on(self, walker: Walker) -> None:
        while self.starts and self.climbs < _MOST_CLIMBS:
            start = self.starts.pop(0)
            if self._is_apart(start, walker) and walker.jump(start):
                self.climbs += 1
                self.search = Search.begin(start.size)
                self.search.steps = np.linalg.norm(self.peaks[0].root, axis=1)
                return
        self.conclude()
        for top in self.tops:
            if np.array_equal(top, walker.state.position) or walker.jump(top):
                return

    def conclude(self) -> None:
        """Keep the peaks that matter, the heaviest first."""
        order = sorted(range(len(self.peaks)), key=lambda k: -self.peaks[k].log_mass)
        order = [
            k
            for k in order
            if self.peaks[k].log_mass >= self.peaks[order[0]].log_mass - _NEGLIGIBLE
        ]
        self.peaks, self.tops = [self.peaks[k] for k in order], [self.tops[k] for k in order]
