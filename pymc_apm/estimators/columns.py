"""Data as people hold it (pandas, lists, booleans, labels, pm.Data), as plain arrays."""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_apm.arrays import Array


def current(name: str, values: Any) -> Any:
    """Return the present value of a ``pm.Data``, and anything else as it is."""
    if hasattr(values, "get_value"):
        return values.get_value()
    if hasattr(values, "owner"):
        raise TypeError(f"{name} must be data or a pm.Data, not a PyTensor expression.")
    return values


class Watch:
    """Notices when ``pm.set_data`` has replaced one of some columns.

    Estimators ask on every call, as a step cannot tell those that a user's function wraps.
    """

    def __init__(self, *columns: Any) -> None:
        self._shared = [column for column in columns if hasattr(column, "get_value")]
        self._columns = columns if self._shared else ()
        self._seen = self._values()

    def _values(self) -> list[Any]:
        return [column.get_value(borrow=True) for column in self._shared]

    def follow(self, read: Callable[..., None]) -> None:
        """Call ``read`` with all the columns if any has changed."""
        if self._shared and any(map(operator.is_not, self._seen, values := self._values())):
            read(*self._columns)
            self._seen = values


def is_missing(value: Any) -> bool:
    """Whether one value is None, NaN, NaT, pandas' NA or masked."""
    if value is None or value is np.ma.masked:
        return True
    try:
        return bool(value != value)
    except TypeError:  # pandas' NA refuses to be a bool
        return True


def one_column(values: Any) -> Any:
    """Return the only column of a frame or a matrix, and anything else as it is."""
    if getattr(values, "ndim", 1) != 2 or values.shape[1] != 1:
        return values
    return values.iloc[:, 0] if hasattr(values, "iloc") else values[:, 0]


def row_name(values: Any, row: int) -> str:
    """Name a row by its position, and by its pandas index where that differs."""
    index = getattr(values, "index", None)
    if index is None or callable(index) or str(index[row]) == str(row):
        return f"row {row}"
    return f"row {row} (index {index[row]})"


def numbers(name: str, values: Any) -> Array:
    """Return ``values`` as floats, with NaN for whatever is missing."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        cells = np.array(values, dtype=object)
    result = np.empty(cells.shape)
    for place, cell in np.ndenumerate(cells):
        try:
            result[place] = np.nan if np.ndim(cell) == 0 and is_missing(cell) else float(cell)
        except (TypeError, ValueError):
            where = f" in {row_name(values, place[0])}" if place else ""
            raise ValueError(
                f"{name} holds {cell!r}{where}, which is not a number. Recode it, with NaN or "
                "None for a missing value, and give every row the same length."
            ) from None
    return result


def _natural_order(label: Any) -> tuple[Any, ...]:
    """Sort "site2" before "site10", so that text labels order as their numbers would."""
    parts = re.split(r"(\d+)", str(label))
    return ([int(part) if part.isdecimal() else part for part in parts], repr(label))


def factorise(name: str, values: Any) -> tuple[Array, list[Any]]:
    """Return each row's position among the sorted distinct labels, and those labels."""
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} must be one column, with a label for each row.")
    cells = list(values.values if hasattr(values, "coords") else values)
    for row, cell in enumerate(cells):
        if is_missing(cell):
            raise ValueError(
                f"{name} has no label in {row_name(values, row)}. Fill it in, or drop the row."
            )
    distinct = list(dict.fromkeys(cells))
    try:
        labels = sorted(distinct, key=_natural_order if isinstance(cells[0], str) else None)
    except TypeError:
        labels = sorted(distinct, key=_natural_order)
    places = {label: place for place, label in enumerate(labels)}
    return np.array([places[cell] for cell in cells]), labels
