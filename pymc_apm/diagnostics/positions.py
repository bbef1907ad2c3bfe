"""A result's draws on the sampler's scale, and the N that the chain used around them."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import spatial

from pymc_apm.diagnostics import groups
from pymc_apm.mcmc.estimator import Array
from pymc_apm.step.core import Core, core_of

FOREIGN = (
    "This result does not come from this step: {}. Pass the step, with the data, that made it."
)


def checked_core(step: Any) -> Core:
    """Return the core of a step that the user passed."""
    if (core := core_of(step)) is None:
        raise TypeError(f"step must be the APM or PM step of the run, got {type(step).__name__}.")
    return core


def positions_of(idata: Any, core: Any) -> Array:
    """Return the draws of a step's parameters on the sampler's scale: (chain, draw, place)."""
    draws, expected = groups.posterior(idata), core.default_values()
    names, position_at = core.target.natural.position_function()
    values = variables_in(draws, names, expected)
    shape = draws.sizes["chain"], draws.sizes["draw"]
    rows = [position_at({name: values[name][at] for name in names}) for at in np.ndindex(shape)]
    return np.reshape(rows, (*shape, -1))


def variables_in(
    draws: xr.Dataset, names: list[str], expected: dict[str, Array]
) -> dict[str, Array]:
    """Return the named variables of a posterior, which must have the ``expected`` shapes."""
    if missing := [name for name in names if name not in draws]:
        raise ValueError(
            f"The posterior lacks {missing}, which the estimator needs. If they were left out "
            "by var_names=, sample again with them; otherwise pass the step of this run."
        )
    values = {name: draws[name].transpose("chain", "draw", ...).values for name in names}
    for name in expected.keys() & names:
        if values[name].shape[2:] != expected[name].shape:
            raise ValueError(FOREIGN.format(f"{name!r} has another shape"))
    return values


def particles_near(points: Array, positions: Array, idata: Any) -> Array:
    """Return for each point the N of the nearest of a result's ``positions``."""
    sizes = np.max(
        [stats["estimate_particles"].values for stats in groups.step_statistics(idata)], axis=0
    )
    rows = positions.reshape(-1, positions.shape[2])
    spread = rows.std(axis=0) + 1e-300
    return sizes.ravel()[spatial.KDTree(rows / spread).query(points / spread)[1]].astype(int)
