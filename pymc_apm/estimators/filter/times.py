"""The labels of a series' rows, and what they reveal about their order and spacing."""

import contextlib
import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.messages import Warnings

_TIME_WORDS = re.compile(
    r"(?<![a-z])(t|yr|bp|age|step|wave|epoch|period|season|(epi)?week|wk|year|month|quarter|day|doy"
    r"|hour|minute|second|date|time|datetime|timestamp|generation|visit)s?(?![a-z])"
)
# Months and years differ in length, and so do days when the clocks change.
_EVEN_ENOUGH = 0.15


def index_of(observed: Any, length: int) -> pd.Index:
    """Return the labels of the rows; refuse true dates that are out of order."""
    index = getattr(observed, "index", None)
    if isinstance(index, pd.Index):
        if _is_dated(index) and not index.is_monotonic_increasing:
            raise ValueError(
                "observed is not in time order. Sort it, and any covariates with it, "
                "by .sort_index()."
            )
        return index
    return pd.RangeIndex(length)


def _is_dated(index: pd.Index) -> bool:
    return index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex)


class Clock:
    """The rows' times as numbers, if their labels look like times."""

    def __init__(self, observed: Any, index: pd.Index) -> None:
        if hasattr(observed, "indexes") and observed.dims:  # an xarray.DataArray
            index = observed.indexes.get(observed.dims[0], index)
        self._index = index
        self._times = _as_times(index) if len(index) > 1 else None

    def _example(self, row: int) -> str:
        first, second = (
            str(label).removesuffix(" 00:00:00") for label in self._index[row : row + 2]
        )
        return f"{second} follows {first}"

    def check_order(self, warned: Warnings) -> None:
        """Warn of times that do not rise."""
        if self._times is not None and (falls := np.diff(self._times) < 0).any():
            warned.warn("time_order", example=self._example(int(falls.argmax())))

    def check_gaps(self, warned: Warnings, params: Values) -> None:
        """Warn of uneven gaps, unless ``params`` has something with a value per row or per gap."""
        times, index = self._times, self._index
        if times is None or isinstance(index, pd.MultiIndex) or _is_regular(index):
            return
        if any(0 <= size + 1 - times.size <= 2 for v in params.values() for size in np.shape(v)):
            return
        gaps = np.abs(np.diff(times))
        usual = np.sort(gaps)[(gaps.size - 1) // 2]
        if (odd := np.abs(gaps - usual) > _EVEN_ENOUGH * usual).any():
            warned.warn("uneven_times", example=self._example(int(odd.argmax())))


def _is_regular(index: pd.Index) -> bool:
    """Whether the dates follow a calendar rule, or are the working days less a few holidays."""
    if not isinstance(index, pd.DatetimeIndex):
        return False
    days = index.tz_localize(None).to_numpy().astype("M8[D]")
    gaps = np.busday_count(days[:-1], days[1:])
    working = (
        np.is_busday(days).all() and np.mean(gaps == 1) > 0.9 and 1 <= gaps.min() <= gaps.max() <= 5
    )
    with warnings.catch_warnings():  # pandas 4 changes the frequency's type, which is not used
        warnings.filterwarnings("ignore", ".*inferred_freq")
        return bool(working) or index.inferred_freq is not None


def _as_times(index: pd.Index) -> Array | None:
    if isinstance(index, pd.MultiIndex):  # such as (year, week): ranks, which show the order only
        levels = [_as_times(index.get_level_values(i)) for i in range(index.nlevels)]
        if levels[0] is None:
            return None
        rows = np.column_stack([level for level in levels if level is not None])
        return np.unique(rows, axis=0, return_inverse=True)[1].ravel().astype(float)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name)
    if isinstance(index, pd.IntervalIndex):
        index = index.left.rename(index.name)
    if _is_dated(index):
        return index.asi8.astype(float)
    name = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(index.name or "")).lower()
    is_named = bool(_TIME_WORDS.search(name))
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if isinstance(index[0], datetime.date | datetime.timedelta):
            kind = "M8[us]" if isinstance(index[0], datetime.date) else "m8[us]"
            return _as_times(pd.Index(np.array(index.tolist(), kind)))
        return _from_numbers(index.to_numpy(dtype=float), index.dtype.kind, is_named)
    return _from_text([str(label) for label in index], is_named)


def _from_numbers(values: Array, kind: str, is_named: bool) -> Array | None:
    if kind == "b" or not np.isfinite(values).all():
        return None
    if values.min() >= 100_000:
        for pattern in ("%Y%m", "%Y%m%d"):
            with contextlib.suppress(ValueError):
                dates = pd.to_datetime([f"{value:.0f}" for value in values], format=pattern)
                return dates.asi8.astype(float)
    # Unnamed whole numbers are mostly row numbers, left over from sorting or filtering.
    are_years = values.min() >= 1000 and values.max() <= 2500
    return values if is_named or are_years or kind == "f" else None


def _from_text(labels: list[str], is_named: bool) -> Array | None:
    weeks = [re.fullmatch(r"(\d{4})-?W(\d\d?)", label) for label in labels]
    if all(weeks):
        with contextlib.suppress(ValueError):
            days = [datetime.date.fromisocalendar(int(w[1]), int(w[2]), 1) for w in weeks if w]
            return np.array([day.toordinal() for day in days], dtype=float)
    readings = []
    if all(re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", label) for label in labels):
        for day_first in (False, True):
            with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                readings.append(pd.to_datetime(labels, dayfirst=day_first).asi8.astype(float))
    if readings:  # 01/02/2020 has two readings; believe the more regular one
        return min(
            readings, key=lambda t: (np.sum(np.diff(t) < 0), np.std(np.diff(t)) / (np.ptp(t) or 1))
        )
    counted = [re.fullmatch(r"(\D*)(\d+)(\D*)", label) for label in labels]  # such as "week 12"
    if all(counted) and counted[0] and (is_named or _TIME_WORDS.search(counted[0][1].lower())):
        return np.array([float(match[2]) for match in counted if match])
    seasons = [re.fullmatch(r"([12]\d{3})[-/]\d+", label) for label in labels]  # "2019/20"
    return np.array([float(match[1]) for match in seasons if match]) if all(seasons) else None
