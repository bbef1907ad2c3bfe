"""The responses of a random-effects model: checked, and sorted by group."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.estimators import columns


def _refuse_rows(name: str, source: Any, values: Array, wrong: Array, expected: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        others = f" ({wrong.sum() - 1} later rows are wrong too)" if wrong.sum() > 1 else ""
        raise ValueError(
            f"{name} is {values[row]:.12g} in {columns.row_name(source, row)}{others}, "
            f"but must be {expected}."
        )


def _counts(name: str, column: Any) -> Array:
    """Read a column, forgiving the rounding of proportion × trials, even in single precision."""
    values = columns.one_column(columns.numbers(name, column))
    whole = np.round(values) + 0.0
    with np.errstate(invalid="ignore"):
        return np.where(abs(values - whole) <= np.clip(1e-6 * whole, 1e-6, 0.01), whole, values)


def _is_count(values: Array) -> Array:
    return np.isfinite(values) & (values >= 0) & (values == np.floor(values))


def check_length(name: str, shape: tuple[int, ...], rows: int) -> None:
    """Refuse a column that does not have one value per response."""
    if shape != (rows,):
        unmatched = f": row {min(shape[0], rows)} has no partner" if len(shape) == 1 else ""
        raise ValueError(
            f"{name} has shape {shape}, but observed has {rows} rows{unmatched}. "
            "Give one value per row, from the same table."
        )


class GroupedData:
    """Rows with a response, sorted by group. Groups without any are left out of the arrays."""

    def __init__(self, family: str, groups: Any, observed: Any, trials: Any) -> None:
        groups = columns.one_column(columns.current("groups", groups))
        observed = columns.one_column(columns.current("observed", observed))
        response = _counts("observed", observed)
        if response.ndim != 1 or np.isnan(response).all():
            raise ValueError(
                f"observed must be one column with at least one response, got shape "
                f"{response.shape} with {np.count_nonzero(~np.isnan(response))} responses."
            )
        self.length = response.size
        self.source = SimpleNamespace(index=getattr(observed, "index", None))  # to name rows
        if hasattr(groups, "__len__") and not isinstance(groups, str):
            check_length("groups", (len(groups),), self.length)
        _check_alignment(groups, observed)
        codes, self.labels = columns.factorise("groups", groups)
        seen = ~np.isnan(response)
        size = self._checked_sizes(family, response, observed, trials, seen)

        self.given = {"observed": response, "groups": codes, "trials": size}  # in the user's order
        self.rows = np.flatnonzero(seen)[np.argsort(codes[seen], kind="stable")]
        self.present, group = np.unique(codes[self.rows], return_inverse=True)
        self.group = group.astype(np.uint32)  # unsigned indices need no check for negatives
        self.starts = np.searchsorted(group, np.arange(self.present.size + 1))
        self.response, self.size = response[self.rows], size[self.rows]
        self.totals = self.by_group(self.response)
        self._counts, self._count_of_row = np.unique(self.response, return_inverse=True)
        if family == "poisson":
            self.constants = self.by_group(-special.gammaln(self.response + 1))
        elif family != "negative_binomial":
            ways = -special.betaln(self.size - self.response + 1, self.response + 1)
            self.constants = self.by_group(ways - np.log1p(self.size))

    def _checked_sizes(
        self, family: str, response: Array, observed: Any, trials: Any, seen: Array
    ) -> Array:
        size = np.ones(self.length)
        expected = "0 or 1 for the bernoulli family"
        if family == "binomial":
            trials = columns.one_column(columns.current("trials", trials))
            _check_alignment(trials, observed)
            size = _counts("trials", trials)
            size = np.full(self.length, size) if size.ndim == 0 else size
            check_length("trials", size.shape, self.length)
            _refuse_rows("trials", trials, size, seen & ~_is_count(size), "a whole number ≥ 0")
            expected = "a whole number from 0 to that row's trials"
        wrong = ~_is_count(response)
        if family in ("bernoulli", "binomial"):
            wrong |= response > size
        else:
            expected = f"a whole number ≥ 0 for the {family} family"
        _refuse_rows("observed", observed, response, seen & wrong, f"{expected}, or NaN if missing")
        return size

    def by_group(self, values: Array) -> Array:
        """Sum sorted rows within groups."""
        return np.add.reduceat(values, self.starts[:-1])

    def negative_binomial_constants(self, alpha: float) -> Array:
        """Return each group's log Γ(y + α) / (Γ(α) y!), in a form that survives a huge α."""
        by_count = -special.betaln(alpha, self._counts + 1) - np.log(alpha + self._counts)
        return self.by_group(by_count[self._count_of_row])


def _check_alignment(first: Any, second: Any) -> None:
    """Refuse pandas columns that hold the same rows in different orders."""
    indices = [getattr(column, "index", None) for column in (first, second)]
    left, right = (index if hasattr(index, "equals") else None for index in indices)
    if left is None or right is None or left.equals(right):
        return
    if len(left) == len(right) and set(left) == set(right):
        raise ValueError(
            "The pandas columns hold the same rows in different orders, and rows are matched by "
            "position. Take them from one table, or pass .to_numpy() if the order is right."
        )
