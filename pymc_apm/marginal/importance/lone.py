"""The values that are each a block by themselves, and get `pieces` where their Gaussian fails."""

import functools
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.assembler import Numbers
from pymc_apm.marginal.importance import knots, peaks, pieces
from pymc_apm.marginal.importance.particles import Particles
from pymc_apm.marginal.importance.skewness import Cubics, Probes
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.numerics import steps
from pymc_apm.numerics.kernels import Calls, Routine
from pymc_apm.numerics.steps import Steps

_MOST_TRIED = 1000  # values on the dense grid, before a run


class LoneValues:
    """Which of them have knots depends on the latest fit, and on what the pilot fits have shown."""

    def __init__(self, laplace: Laplace, probes: Probes) -> None:
        self._laplace, self._probes = laplace, probes
        found = peaks.peaks_of(laplace.families, laplace.order.places, probes.is_lone)
        self._starts, self._is_doubtful = found.starts, found.is_doubtful
        self._is_unsolved = found.is_unsolved
        #: The values that always get knots, on a dense grid.
        self._is_searched, self._searches_all = found.is_unsolved, False
        self._peaks = Numbers(found.node, laplace.programs.inputs, max(found.starts[-1], 1))
        #: Whether each fit is tested far from its mode, even if the probes raise no doubt.
        self.looks_far = self.may_have_other_modes = bool(found.is_doubtful.any())
        #: How many have knots.
        self.count = 0
        self._modes = np.zeros(0)  # around which they were placed
        self._call = Calls()

    @functools.cached_property
    def knots(self) -> knots.Knots:
        is_lone, most_peaks = self._probes.is_lone, int(np.diff(self._starts).max())
        return knots.Knots.empty(np.flatnonzero(is_lone), is_lone.size, most_peaks)

    @functools.cached_property
    def _pieces(self) -> pieces.Pieces:
        return pieces.Pieces.empty(self.knots.places.size)

    def __getstate__(self) -> dict[str, Any]:
        return {k: value for k, value in self.__dict__.items() if k not in ("knots", "_pieces")}

    def _placing(self, cubics: Cubics) -> tuple[object, ...]:
        is_searched, is_watched = self._is_searched, self._is_doubtful & self.looks_far
        peaks = self._peaks.values, self._starts
        wanted = knots.Wanted(is_searched, is_watched, bool(is_searched.any()), *peaks)
        return *self._laplace.fitted, cubics, self.knots, self._probes, wanted

    def place_knots(self, cubics: Cubics, may_fail: bool) -> None:
        """Give knots to the misfits, and to the values that the Gaussian covers only in part."""
        self.count = 0
        if may_fail or self.looks_far or self._searches_all:
            self._peaks(self._laplace.programs.memory)
            self._call(knots.place_knots, *self._placing(cubics))
            self.count, self._modes = int(self.knots.chosen[0]), self._laplace.gaussian.point.copy()

    def knot_steps(self, cubics: Cubics, may_fail: Array) -> Steps:
        """Return the kernels that do `place_knots`. They are not compiled until one is needed."""
        is_always = self.looks_far or self._searches_all
        if knots.place_knots not in self._call:
            return [Routine(steps.decline_if, True if is_always else may_fail)]
        placing = self._peaks.steps(self._laplace.programs.memory)
        placing.append(Routine(knots.place_knots, *self._placing(cubics)))
        none_yet = Routine(steps.copy, np.zeros(1), self.knots.chosen)
        return (
            placing
            if is_always
            else [none_yet, *(Routine(steps.when, may_fail, step) for step in placing)]
        )

    def _modes_of(self, cubics: Cubics, rows: Array) -> Array:
        self.place_knots(cubics, may_fail=True)
        return np.array([knots.count_modes(self.knots, row) for row in rows])

    def search_if_needed(self, cubics: Cubics) -> None:
        """Keep to the dense grid from now on, if it finds more modes in the latest fit."""
        if self._searches_all:
            return
        rows = np.flatnonzero(self._is_doubtful[self.knots.places])
        rows = rows[:: 1 + rows.size // _MOST_TRIED]
        usual, self._is_searched = self._modes_of(cubics, rows), self._is_unsolved.copy()
        self._is_searched[self.knots.places[rows]] = True
        self._searches_all = bool((self._modes_of(cubics, rows) > usual).any())
        self._is_searched = self._is_doubtful if self._searches_all else self._is_unsolved

    def stop_searching(self) -> None:
        """Undo `search_if_needed`."""
        self._is_searched, self._searches_all = self._is_unsolved, False
        self.looks_far = self.may_have_other_modes

    def places_with_knots(self) -> Array:
        """Return the places of the values that have knots."""
        return self.knots.places[self.knots.counts > 0] if self.count else np.zeros(0, int)

    def log_density(self, places: Array, points: Array) -> Array:
        """Return log q at each point, for the value with knots in the place beside it."""
        knots, logs, order = self.knots, np.empty(points.size), np.argsort(places)
        distinct, firsts = np.unique(places[order], return_index=True)
        rows, modes = np.searchsorted(knots.places, distinct), self._modes[distinct]
        for row, mode, cells in zip(rows, modes, np.split(order, firsts[1:]), strict=False):
            used = (row, slice(knots.counts[row]))
            logs[cells] = pieces.log_density(
                knots.points[used], knots.heights[used], mode, points[cells]
            )
        return logs

    def _drawing(self, n: object, key: object, particles: Particles) -> tuple[object, ...]:
        results = particles.log_estimates, particles.picked
        return *self._laplace.fitted, self.knots, self._pieces, n, key, *results

    def draw(self, n: int, key: int, particles: Particles) -> None:
        """Replace the results of the values with knots."""
        if self.count:
            self._call(pieces.estimate, *self._drawing(int(n), np.uint64(key), particles))

    def draw_steps(self, n: Array, key: Array, particles: Particles) -> Steps:
        """Return the kernels that do `draw` after the `knot_steps`."""
        if pieces.estimate in self._call:
            return [Routine(pieces.estimate, *self._drawing(n, key, particles))]
        if knots.place_knots in self._call:
            return [Routine(steps.require_between, -1.0, self.knots.chosen.reshape(()), 1.0)]
        return []
