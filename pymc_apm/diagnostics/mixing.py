"""Inefficiency factors and Geweke scores, by overlapping batch means."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_apm.arrays import Array
from pymc_apm.mcmc.checks import whole_number
from pymc_apm.step import groups


def _per_series(statistic: Callable[[Array], Array], draws: Any) -> Any:
    """Apply a statistic of the last axis to each chain of each variable."""
    if hasattr(draws, "posterior"):
        draws = groups.posterior(draws)
    if isinstance(draws, xr.Dataset | xr.DataArray):
        return xr.apply_ufunc(statistic, draws.astype(float), input_core_dims=[["draw"]])
    array = np.asarray(draws, dtype=float)
    if array.ndim <= 1:
        return float(statistic(np.atleast_1d(array)))
    return statistic(np.moveaxis(array, 1, -1))


def _long_run_variance(series: Array, batch_size: int | None = None) -> Array:
    """Return the limit of n × Var(mean), in linear time."""
    length = series.shape[-1]
    size = batch_size or math.isqrt(length)
    if length < max(4, 2 * size):
        raise ValueError(
            f"{length} draws are too few for batches of {size}. Pass a longer series, with the "
            "draws on the second axis if there are several chains."
        )
    sums = np.zeros((*series.shape[:-1], length + 1))
    np.cumsum(series - series.mean(axis=-1, keepdims=True), axis=-1, out=sums[..., 1:])
    means = (sums[..., size:] - sums[..., :-size]) / size
    return length * size / ((length - size) * (length - size + 1)) * (means**2).sum(axis=-1)


def inefficiency_factor(draws: Any, *, batch_size: int | None = None) -> Any:
    """Estimate how many draws are worth one independent draw, by overlapping batch means.

    It counts stored draws; multiply by ``steps_per_draw`` for transitions.

    Parameters
    ----------
    draws : result of pm.sample, Dataset, DataArray or array_like
        An array is one series, or has the shape (chain, draw, ...).
    batch_size : int, optional
        By default the square root of the number of draws. The estimate is too low unless this is
        several times the factor itself.

    Returns
    -------
    Dataset, DataArray, ndarray or float
        One factor per chain and component; infinite for a chain that never moved.
    """
    size = None if batch_size is None else whole_number("batch_size", batch_size)

    def statistic(series: Array) -> Array:
        long_run = _long_run_variance(series, size)
        with np.errstate(invalid="ignore", divide="ignore"):
            factor = long_run / series.var(axis=-1, ddof=1)
        return np.where(np.ptp(series, axis=-1) == 0, np.inf, factor)

    return _per_series(statistic, draws)


def geweke(draws: Any, *, first: float = 0.2, last: float = 0.5) -> Any:
    """Compare the mean of the start of each chain with that of its end.

    Parameters
    ----------
    draws : result of pm.sample, Dataset, DataArray or array_like
        An array is one series, or has the shape (chain, draw, ...).
    first, last : float, default 0.2 and 0.5
        The shares of the draws that form the start and the end.

    Returns
    -------
    Dataset, DataArray, ndarray or float
        One score per chain and component. For a stationary chain it is standard normal, provided
        each part is many times longer than the squared `inefficiency_factor`; otherwise wider.
    """
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ValueError(
            f"first and last must be positive shares that sum to at most 1, got {first} and {last}."
        )

    def statistic(series: Array) -> Array:
        length = series.shape[-1]
        parts = series[..., : int(first * length)], series[..., length - int(last * length) :]
        variance = sum(_long_run_variance(part) / part.shape[-1] for part in parts)
        with np.errstate(invalid="ignore", divide="ignore"):
            return (parts[0].mean(axis=-1) - parts[1].mean(axis=-1)) / np.sqrt(variance)

    return _per_series(statistic, draws)
