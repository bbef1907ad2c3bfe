"""The states over which each discrete value is summed.

A value's support is cut into intervals. A short one is listed in full, with weights of one. A long
one has a *window*: `WINDOW` states, a stride apart and with a random shift, each weighted by the
stride. One more random state on each side stands for the rest of the interval, with the inverse of
its chance as its weight. For any f, the weighted sum of f has Σ f over the interval as its mean.

A window follows one peak. So a number that the density treats apart, such as an inflated zero, is
an interval of its own, and a value that may have several peaks is summed in full or searched in
intervals of growing length.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.factor_graph import support
from pymc_apm.marginal.factor_graph.terms import Term

WINDOW = 22
#: The most cells in all tables together, which then take about 1 GB.
MOST_CELLS = 30_000_000
_FEW_CELLS = 300_000  # a few milliseconds
_SEARCH_CELLS = 2_000_000  # a search goes over its tables several times
_LARGEST_SUPPORT = 5000
_CUTS = (WINDOW + 2) * 4.0 ** np.arange(10)


@dataclass
class Intervals:
    """Interval i holds the states ``low[i]`` to ``high[i]`` of the value ``owners[i]``."""

    owners: Array
    low: Array
    high: Array
    has_window: Array
    #: Whether its window starts spread over all of it, and minds every peak that it sees.
    is_searched: Array

    @property
    def counts(self) -> Array:
        """The number of states of each interval."""
        return np.where(self.has_window, WINDOW + 2, np.maximum(self.high - self.low + 1, 1))


def choose_intervals(
    terms: list[Term], low: Array, high: Array, cells: Callable[[Array], float]
) -> Intervals:
    """Return the most thorough intervals whose tables are affordable, or else the smallest.

    ``cells`` gives the size of the tables from each value's number of states.
    """
    sizes, spikes = high - low + 1, support.spikes(terms)
    is_finite, past_spike = sizes < support.FARTHEST / 2, low.copy()
    past_spike[spikes[0][spikes[1] == low[spikes[0]]]] += 1
    jagged = support.may_have_several_peaks(terms, past_spike, high, sizes > WINDOW + 2)
    plain, short = np.zeros_like(jagged), sizes <= _LARGEST_SUPPORT
    for in_full, searched, most in (
        (is_finite, jagged, _FEW_CELLS),
        (short | (is_finite & jagged), jagged, _SEARCH_CELLS),
        (short | (is_finite & jagged), plain, MOST_CELLS),
        (short, jagged, MOST_CELLS * is_finite[jagged].all()),
        (short, plain, MOST_CELLS),
        (plain, plain, MOST_CELLS),
    ):
        found = _cut(low, high, in_full | (sizes <= WINDOW + 2), searched, spikes)
        if cells(np.bincount(found.owners, found.counts)) <= most:
            break
    return found


def _cut(
    low: Array, high: Array, in_full: Array, searched: Array, spikes: tuple[Array, Array]
) -> Intervals:
    wide, origins = np.flatnonzero(searched), np.where(low > -support.FARTHEST / 2, low, 0)
    offsets = np.r_[-_CUTS, 0, _CUTS]
    owners = np.r_[spikes[0], spikes[0], np.repeat(wide, offsets.size)]
    starts = np.r_[spikes[1], spikes[1] + 1, (origins[wide, None] + offsets).ravel()]
    is_cut = ~in_full[owners] & (starts > low[owners]) & (starts <= high[owners])
    pairs = np.r_[np.c_[owners, starts][is_cut], np.c_[np.arange(low.size), low]]
    owners, starts = np.unique(pairs, axis=0).T
    owners = owners.astype(int)
    is_last = np.r_[owners[1:] != owners[:-1], True]
    ends = np.where(is_last, high[owners], np.roll(starts, -1) - 1)
    has_window = ~in_full[owners] & (ends - starts >= WINDOW + 2)
    is_searched = has_window & searched[owners] & (ends - starts < support.FARTHEST / 2)
    return Intervals(owners, starts, ends, has_window, is_searched)
