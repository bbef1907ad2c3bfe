"""The states with which an unbounded count enters a formula.

Its window is as wide as it can be while a sum over it stays accurate: the states lie a conditional
standard deviation apart, around the conditional mean at the mode of u. The integrand f̃(u) that
this gives is only close to the true f(u), of which `elimination` has an unbiased estimate f̂. So

    L = ∫ f̃ · E min(f̂ / f̃, c) du + ∫ E max(f̂ - c f̃, 0) du.

The first part is the particles' estimate, times the bounded ratio at the one that is picked. The
second is nearly always zero, and a single particle estimates it. It takes over where u moves the
count out of its window, a place that no particle weighted by f̃ would be picked in.
"""

from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.elimination.records import Windows
from pymc_apm.marginal.elimination.states import WINDOW
from pymc_apm.marginal.mixed.factors import FLOOR

LOG_C = 1.5
_STEPS = np.arange(WINDOW + 2)
_REACH = 7.0  # conditional standard deviations


class Grid(NamedTuple):
    """Evenly spaced states for each window."""

    first: Array
    stride: Array

    @classmethod
    def around(cls, mean: Array, sd: Array, windows: Windows) -> "Grid":
        """Mass next to a limit needs finer steps."""
        low, high = windows.low, windows.high
        stride = np.maximum(np.floor(np.minimum(sd, np.minimum(mean - low, high - mean) / 4)), 1)
        first = np.minimum(np.round(mean) - WINDOW // 2 * stride, high - _STEPS[-1] * stride)
        return cls(np.maximum(first, low + stride // 2), stride)

    def covering(self, mean: Array, sd: Array, windows: Windows) -> "Grid":
        """Return a grid that suits these moments, and this very one if it does."""
        first, stride = self
        low = np.maximum(mean - _REACH * sd, windows.low)
        high = np.minimum(mean + _REACH * sd, windows.high)
        suits = (first - stride < low) & (high < first + _STEPS.size * stride)
        suits &= stride <= np.maximum(1.3 * sd, 1)
        if suits.all():
            return self
        new = np.where(suits, self, Grid.around(mean, sd, windows))
        return self if np.array_equal(new, self) else Grid(*new)

    def states(self, windows: Windows) -> tuple[Array, Array]:
        """Return the values and their log weights."""
        values = self.first[:, None] + self.stride[:, None] * _STEPS
        is_inside = (windows.low[:, None] <= values) & (values <= windows.high[:, None])
        return values, np.where(is_inside, np.log(self.stride)[:, None], FLOOR)
