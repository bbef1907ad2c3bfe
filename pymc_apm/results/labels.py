"""Labels of any kind as coordinates that netCDF can store."""

import datetime
import itertools
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_apm.arrays import Array


def storable(labels: Iterable[Hashable]) -> Array:
    """Return numbers, dates and durations as NumPy's own, and anything else as text.

    A period becomes its start, and a time with a zone becomes UTC.
    """
    labels = list(labels)
    index = pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif all(type(label) is datetime.date for label in labels):
        index = pd.Index(np.array(labels, dtype="M8[s]"))
    elif getattr(index, "tz", None):
        index = index.tz_convert(None)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufbmM":
        return index.to_numpy()
    texts = [str(_plain(label)) for label in labels]
    if len(set(texts)) < len(set(labels)):  # such as 1 and "1"
        texts = [repr(_plain(label)) for label in labels]
    return np.array(texts, dtype=object)


def _plain(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.number | np.str_) else label


def labelled(values: Array, coords: dict[str, Any]) -> xr.DataArray:
    """Label the first axes; any further ones are called state, state_1 and so on."""
    spare = (
        name for k in itertools.count() if (name := f"state_{k}" if k else "state") not in coords
    )
    dims = [*coords, *itertools.islice(spare, max(values.ndim - len(coords), 0))]
    values = values.reshape(values.shape + (1,) * (len(dims) - values.ndim))
    stored = {name: storable(labels) for name, labels in coords.items()}
    return xr.DataArray(values, dims=dims, coords=stored)
