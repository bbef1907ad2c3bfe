"""One row per chain: what the tuning chose, and what it bought."""

import html
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_apm.arrays import Array
from pymc_apm.mcmc.messages import from_flags
from pymc_apm.step import groups
from pymc_apm.step.groups import Result


def summary(idata: Result) -> pd.DataFrame:
    """Summarise how each chain ran after tuning.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `APM` or `PM`.

    Returns
    -------
    pandas.DataFrame
        One row per chain (per step and chain, if the run had several such steps):

        - ``n_particles``, ``sigma_hat``, ``steps_per_draw``: their final values;
        - ``mean_particles``: the mean N of the calls, which is larger where N rises in the tails;
        - ``accept_rate``: the share of proposals accepted;
        - ``longest_stall``: the most consecutive draws without a move;
        - ``estimator_calls``, ``zero_estimates``: totals after tuning;
        - ``ess_bulk``: the chain's least bulk ESS over the variables;
        - ``ess_per_call``: that over ``estimator_calls``;
        - ``ess_per_second``: that over the chain's share of the run's wall time, warm-up
          included, so that the column's mean is the rate of the whole run;
        - ``warnings``: how many kinds of warning the chain gave.

        The warnings themselves are printed under the table, and held in its
        ``attrs["warnings"]``, a dict from their kind to their text.
    """
    draws = groups.posterior(idata)
    steps = groups.step_statistics(idata)
    ess = np.array([_least_ess(draws.sel(chain=[chain])) for chain in draws["chain"].values])
    tables = [_table(stats, ess) for stats in steps]
    whole = tables[0] if len(tables) == 1 else pd.concat(dict(enumerate(tables)), names=["step"])
    table, flags = _Summary(whole), np.hstack([*map(_flags, steps)])
    table.attrs["warnings"] = from_flags(int(np.bitwise_or.reduce(flags)))
    return table


class _Summary(pd.DataFrame):
    """Shows the warnings under the table, which thus stays numeric and is not cut short."""

    def _warnings(self) -> list[str]:
        return [f"Warning: {text}" for text in self.attrs.get("warnings", {}).values()]

    def to_string(self, buf: Any = None, **options: Any) -> Any:
        text = super().to_string(buf, **options)
        return text and "\n".join([text, *self._warnings()])

    def __repr__(self) -> str:
        return self.to_string(line_width=100)  # pandas would hide the middle columns

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + "".join(f"<p>{html.escape(line)}</p>" for line in self._warnings())


def _flags(stats: xr.Dataset) -> Array:
    return np.bitwise_or.reduce(stats["message_flags"].values.astype(np.int64), axis=1)


def _table(stats: xr.Dataset, ess: Array) -> pd.DataFrame:
    final, calls = stats.isel(draw=-1), stats["estimator_calls"].sum("draw").values
    columns = {
        **{name: final[name].values for name in ("n_particles", "sigma_hat", "steps_per_draw")},
        "mean_particles": _mean_particles(stats),
        "accept_rate": stats["accept_rate"].mean("draw").values,
        "longest_stall": [_longest_run(rates == 0) for rates in stats["accept_rate"].values],
        "estimator_calls": calls,
        "zero_estimates": stats["zero_estimates"].sum("draw").values,
        "ess_bulk": ess,
        "ess_per_call": ess / np.maximum(calls, 1),
        "ess_per_second": ess.size * ess / stats.attrs.get("sampling_time", np.nan),
        "warnings": [int(flags).bit_count() for flags in _flags(stats)],
    }
    return pd.DataFrame(columns, index=pd.Index(stats["chain"].values, name="chain"))


def _mean_particles(stats: xr.Dataset) -> Array:
    """NaN for the draws of a version that did not count them."""
    spent = stats["particles_spent"]
    return (spent.sum("draw") / stats["estimator_calls"].where(spent > 0).sum("draw")).values


def _longest_run(flags: Array) -> int:
    breaks = np.flatnonzero(np.concatenate([[True], ~flags, [True]]))
    return int(np.diff(breaks).max() - 1)


def _least_ess(chain: xr.Dataset) -> float:
    """Ignore constants, to which ArviZ gives a full ESS, unless nothing moved at all."""
    chain = chain.astype(float)
    moved = chain.max(("chain", "draw")) > chain.min(("chain", "draw"))
    with np.errstate(all="ignore"):
        ess = az.ess(chain)
    sizes = np.concatenate([np.ravel(ess[name])[np.ravel(moved[name])] for name in chain])
    return float(sizes.min()) if sizes.size else 1.0
