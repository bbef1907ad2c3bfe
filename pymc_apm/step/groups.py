"""Reading a result, whether it is an InferenceData or a DataTree."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import xarray as xr

from pymc_apm.chain.chain import STATISTICS

if TYPE_CHECKING:
    import arviz as az

#: What ``pm.sample`` returns, in PyMC 5 and 6.
Result: TypeAlias = "az.InferenceData | xr.DataTree"
#: The statistics that earlier releases did not store.
_LATER = {
    "message_flags", "estimator_version", "gradient_calls", "divergent_trajectories",
    "warmup_phase", "particles_spent", "calls_so_far",
}  # fmt: skip


def group(idata: Result, name: str) -> xr.Dataset | None:
    """Return one group of a result as a Dataset, or None if it is absent."""
    if hasattr(idata, "straces"):  # a ZarrTrace
        convert = getattr(idata, "to_datatree", None) or idata.to_inferencedata
        idata = convert(save_warmup=name.startswith("warmup"))
    found = getattr(idata, name, None)
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def posterior(idata: Result) -> xr.Dataset:
    """Return the posterior group."""
    found = group(idata, "posterior")
    if found is None:
        raise TypeError(f"Expected the result of pm.sample, got {type(idata).__name__}.")
    return found


def step_statistics(idata: Result, name: str = "sample_stats") -> list[xr.Dataset]:
    """Return the statistics of each PM or APM step of the run; nearly always there is one."""
    stats = group(idata, name)
    steps = [] if stats is None else [*_prefixed(stats), *_stacked(stats)]
    needed = STATISTICS.keys() - _LATER
    steps = [step for step in steps if needed <= set(step)]
    if not steps:
        raise ValueError(
            f"This result has no PM or APM statistics in {name}. Pass the whole result of "
            "pm.sample(step=APM(...)); without step=, PyMC ignores the estimator."
        )
    return [
        step.assign({name: step.get(name, 0 * step["n_particles"]) for name in _LATER})
        for step in steps
    ]


def _prefixed(stats: xr.Dataset) -> Iterator[xr.Dataset]:
    """A result from a ZarrTrace names each statistic after its step: sampler_0__n_particles."""
    parts = [str(key).partition("__") for key in stats]
    for step in sorted({step for step, _, _ in parts if step.startswith("sampler_")}):
        names = {f"{step}__{key}": key for owner, _, key in parts if owner == step}
        yield stats[list(names)].rename(names).transpose("chain", "draw", ...).load()


def _stacked(stats: xr.Dataset) -> Iterator[xr.Dataset]:
    """Otherwise PyMC stacks the statistics of several steps along a further dimension."""
    if "n_particles" not in stats:
        return
    shape = (stats.sizes["chain"], stats.sizes["draw"], -1)
    columns = {
        key: column.transpose("chain", "draw", ...).values.reshape(shape)
        for key, column in stats.items()
        if key in STATISTICS or re.match(r"position_\d", str(key))
    }
    for step in range(columns["n_particles"].shape[2]):
        # A position belongs to one step, and so is never stacked.
        of_step = {key: rows[..., min(step, rows.shape[2] - 1)] for key, rows in columns.items()}
        yield xr.Dataset(
            {key: (("chain", "draw"), values) for key, values in of_step.items()},
            coords={"chain": stats["chain"], "draw": stats["draw"]},
            attrs=stats.attrs,
        )
