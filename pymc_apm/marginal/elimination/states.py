"""The states over which each discrete value is summed.

A value's support is cut into intervals. A short one is listed in full, with weights of one. A long
one has a *window*: `WINDOW` states, a stride apart and with a random shift, each weighted by the
stride. One more random state on each side stands for the rest of the interval, with the inverse of
its chance as its weight. For any f, the weighted sum of f has Σ f over the interval as its mean.

A window follows one peak. So a number that the density treats apart, such as an inflated zero, is
an interval of its own, and a value that may have several peaks is summed in full or searched in
intervals of growing length. Those grow from both ends if it may have a peak at each. The states
that put a change point among its data are listed, even if its prior has no upper limit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.model import support
from pymc_apm.model.convexity import may_peak_at_both_ends
from pymc_apm.model.terms import Term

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
    terms: list[Term], low: Array, high: Array, cells: Callable[[Array], float], spans: Array
) -> Intervals:
    """Return the most thorough intervals whose tables are affordable, or else the smallest.

    ``cells`` gives the size of the tables from each value's number of states. ``spans`` holds the
    first and the last state at which each value is a change point within its data.
    """
    sizes, spikes = high - low + 1, support.spikes(terms)
    is_finite, past_spike = sizes < support.FARTHEST / 2, low.copy()
    past_spike[spikes[0][spikes[1] == low[spikes[0]]]] += 1
    jagged = support.may_have_several_peaks(terms, past_spike, high, sizes > WINDOW + 2)
    ends = may_peak_at_both_ends(terms, low, high, sizes > WINDOW + 2)
    plain, short = np.zeros_like(jagged), sizes <= _LARGEST_SUPPORT
    no_spans = np.full_like(spans, np.nan)
    if_jagged_are_finite = MOST_CELLS if is_finite[jagged].all() else 0
    for in_full, listed, searched, most in (
        (is_finite, spans, jagged | ends, _FEW_CELLS),
        (short | (is_finite & jagged), spans, jagged | ends, _SEARCH_CELLS),
        (short | (is_finite & jagged), spans, ends, MOST_CELLS),
        (short, spans, jagged | ends, if_jagged_are_finite),
        (short, no_spans, jagged | ends, if_jagged_are_finite),
        (short, no_spans, ends, MOST_CELLS),
        (plain, no_spans, ends, MOST_CELLS if ends.any() else 0),
        (short, no_spans, plain, MOST_CELLS),
        (plain, no_spans, plain, MOST_CELLS),
    ):
        from_top = searched & ends & (high < support.FARTHEST / 2)
        cuts = _cuts(low, high, searched, from_top, spikes, listed)
        found = _intervals(low, high, cuts, in_full | (sizes <= WINDOW + 2), listed, searched)
        if cells(np.bincount(found.owners, found.counts)) <= most:
            break
    return found


def _cuts(
    low: Array, high: Array, searched: Array, from_top: Array, spikes: tuple[Array, Array],
    listed: Array,
) -> Array:  # fmt: skip
    """Return the pairs (value, state) at which an interval should begin."""
    origins, everyone = np.where(low > -support.FARTHEST / 2, low, 0), np.arange(low.size)
    pairs = []
    for owners, starts in (
        (spikes[0], spikes[1][:, None] + np.arange(2)),
        (everyone[searched], origins[searched, None] + np.r_[-_CUTS, 0, _CUTS]),
        (everyone[from_top], high[from_top, None] + 1 - _CUTS),
        (everyone, listed.T + np.arange(2)),
    ):
        pairs.append(np.c_[np.repeat(owners, starts.shape[1]), starts.ravel()])
    return np.concatenate(pairs)


def _intervals(
    low: Array, high: Array, cuts: Array, in_full: Array, listed: Array, searched: Array
) -> Intervals:
    owners, starts = cuts[:, 0].astype(int), cuts[:, 1]
    is_cut = ~in_full[owners] & (starts > low[owners]) & (starts <= high[owners])
    owners, starts = np.unique(np.r_[cuts[is_cut], np.c_[np.arange(low.size), low]], axis=0).T
    owners = owners.astype(int)
    is_last = np.r_[owners[1:] != owners[:-1], True]
    ends = np.where(is_last, high[owners], np.roll(starts, -1) - 1)
    is_listed = in_full[owners] | ((listed[0, owners] <= starts) & (ends <= listed[1, owners]))
    has_window = ~is_listed & (ends - starts >= WINDOW + 2)
    is_searched = has_window & searched[owners] & (ends - starts < support.FARTHEST / 2)
    return Intervals(owners, starts, ends, has_window, is_searched)
