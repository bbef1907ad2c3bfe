"""A weighted sample of the posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.numerics.weights import systematic_rows

TAIL_POWER = 0.55


@dataclass
class Sample:
    """Posterior draws worth ``size`` independent ones, with weights that sum to one."""

    points: Array
    weights: Array
    size: float

    def mean(self, values: Array) -> Array:
        return np.einsum("n,n...->...", self.weights, values)

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        order = np.argsort(self.points.T.copy()).T
        return order, np.cumsum(self.weights[order], axis=0)

    def at_quantiles(self, levels: list[float]) -> Array:
        """Return, for each level and each axis, the draw that stands at that quantile of it."""
        order, below = self._ranking
        places = np.array([(below[:-1] < level).sum(axis=0) for level in levels])
        return self.points[np.take_along_axis(order, places, axis=0)]

    def centre_and_spread(self) -> tuple[Array, Array]:
        """Return each coordinate's median, and a standard deviation that ignores its tails."""
        low, middle, high = (np.diag(rows) for rows in self.at_quantiles([0.16, 0.5, 0.84]))
        return middle, np.maximum((high - low) / 2, 1e-15 * np.abs(middle) + 1e-100)

    def with_heavier_tails(self, power: float = TAIL_POWER) -> "Sample":
        """Return the draws, weighted by a negative power of the mass beyond them on any axis."""
        below = np.empty(self.points.shape)
        np.put_along_axis(below, *self._ranking, axis=0)
        beyond = np.minimum(below, 1 + self.weights[:, None] - below).min(axis=1)
        weights = self.weights * np.clip(beyond, 0.5 / self.size, None) ** -power
        return Sample(self.points, weights / weights.sum(), self.size / (1 + power))

    def joined(self, other: "Sample") -> "Sample":
        """Return both sets of draws, each weighted by what it is worth."""
        weights = np.concatenate([self.size * self.weights, other.size * other.weights])
        size = self.size + other.size
        return Sample(np.vstack([self.points, other.points]), weights / size, size)

    def enough(self) -> "Sample":
        """Return as many draws as a fit can profit from."""
        return self.thinned(max(2000, 200 * self.points.shape[1]))

    def thinned(self, count: int) -> "Sample":
        """Return at most ``count`` draws, by systematic resampling."""
        if len(self.points) <= count:
            return self
        rows = systematic_rows(self.weights, 0.5, count)
        rows, copies = np.unique(rows, return_counts=True)
        return Sample(
            self.points[rows], copies / count, min(self.size, count**2 / (copies**2).sum())
        )
