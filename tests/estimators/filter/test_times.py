import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.linear_gaussian import FULL, make_filter

YEARS = np.arange(2001, 2007)
MONTHS = pd.date_range("2019-10-01", periods=6, freq="MS")
TIMES = {
    "years": pd.Index(YEARS),
    "decimal years": pd.Index(np.round(2001 + np.arange(6) / 12, 2)),
    "named": pd.Index(range(6), name="epi_week"),
    "years as text": pd.Index(YEARS.astype(str)),
    "dates": pd.Index(MONTHS.date),
    "ISO text": MONTHS.strftime("%Y-%m-%d"),
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "month names": MONTHS.strftime("%b %Y"),
    "yyyymm": pd.Index(MONTHS.strftime("%Y%m").astype(int)),
    "quarters": pd.period_range("2019Q3", periods=6, freq="Q").astype(str),
    "weeks": pd.Index(["2020-W51", "2020-W52", "2020-W53", "2021-W01", "2021-W02", "2021-W03"]),
    "counted": pd.Index([f"week {k}" for k in range(7, 13)]),
    "categories": pd.CategoricalIndex(YEARS),
}


def used(observed, **params):
    make_filter(observed, compile=False)({"level": 0.0, **params}, 2, np.random.default_rng(0))


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.lowest
def test_an_index_like_time_warns_when_out_of_order_or_uneven(name, said):
    series = pd.Series(FULL, index=TIMES[name])
    used(series)
    used(series.iloc[[0, 1, 2, 5]], gaps=np.ones(3))
    assert not said()
    used(series[::-1])
    assert len(said("not in rising order")) == len(said()) == 1
    used(series.iloc[[0, 1, 2, 5]])
    assert len(said("uneven gaps")) == 1


def test_other_holders_of_times(said):
    used(xr.DataArray(FULL, coords={"year": YEARS[::-1]}))
    used(pd.Series(FULL, index=pd.MultiIndex.from_product([[2002, 2001], [1, 2, 3]])))
    assert len(said("not in rising order")) == 2
    used(pd.Series(FULL[:4], index=MONTHS[[0, 1, 2, 5]]))
    used(pd.Series(FULL[:4], index=MONTHS[[0, 1, 2, 5]].to_period("M")))
    assert len(said("uneven gaps")) == 2


@pytest.mark.parametrize(
    "index",
    [
        [5, 2, 0, 1, 4, 3],
        [40, 31, 17, 9, 2, 0],
        list("fedcba"),
        pd.bdate_range("2024-01-04", periods=6),
        pd.date_range("2024-03-28", periods=6, tz="Europe/Paris"),
        [datetime.timedelta(days=k) for k in range(6)],
    ],
)
def test_row_numbers_and_calendar_rules_do_not_warn(index, said):
    used(pd.Series(FULL, index=index))
    assert not said()
