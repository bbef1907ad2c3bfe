"""Reading a result, whether it is an InferenceData or a DataTree."""

from typing import Any

import xarray as xr

from pymc_apm.mcmc.chain import STATISTICS


def group(idata: Any, name: str) -> xr.Dataset | None:
    """Return one group of a result as a Dataset, or None if it is absent."""
    found = getattr(idata, name, None)
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def posterior(idata: Any) -> xr.Dataset:
    """Return the posterior group."""
    found = group(idata, "posterior")
    if found is None:
        raise TypeError(f"Expected the result of pm.sample, got {type(idata).__name__}.")
    return found


def step_statistics(idata: Any, name: str = "sample_stats") -> list[xr.Dataset]:
    """Return the statistics of each PM or APM step of the run; nearly always there is one."""
    stats = group(idata, name)
    if stats is None or not all(statistic in stats for statistic in STATISTICS):
        raise ValueError(
            f"This result has no PM or APM statistics in {name}. Pass the whole result of "
            "pm.sample(step=APM(...)); without step=, PyMC ignores the estimator."
        )
    # PyMC stacks the statistics of several steps along a further dimension.
    stacked = {key: stats[key].transpose("chain", "draw", ...).values for key in STATISTICS}
    stacked = {key: values.reshape(*values.shape[:2], -1) for key, values in stacked.items()}
    return [
        xr.Dataset(
            {key: (("chain", "draw"), values[..., step]) for key, values in stacked.items()},
            coords={"chain": stats["chain"], "draw": stats["draw"]},
            attrs=stats.attrs,
        )
        for step in range(stacked["n_particles"].shape[2])
    ]
