"""A finished run's draws, as its estimator saw them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_apm.diagnostics import groups
from pymc_apm.mcmc.estimator import Array, Params, copy_params
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.streams import Reseeder
from pymc_apm.step.core import core_of

FOREIGN = (
    "This result does not come from this step: {}. Pass the step, with the data, that made it."
)


class Replay:
    """A result's draws as the estimator saw them."""

    def __init__(self, idata: Any, step: Any, kind: type, needs: str) -> None:
        core = core_of(step)
        if core is None or not isinstance(core.engine, kind):
            raise TypeError(f"step must be the APM or PM step of the run, holding {needs}.")
        self.estimator, self.engine = core.estimator, core.engine
        self.draws = groups.posterior(idata)
        self._steps = groups.step_statistics(idata)
        expected = core.default_values()
        self._values = {}
        for rv in core.target.visible_variables():
            if rv.name not in self.draws:
                raise ValueError(FOREIGN.format(f"its posterior has no {rv.name!r}"))
            values = self._values[rv.name] = (
                self.draws[rv.name].transpose("chain", "draw", ...).values
            )
            if values.shape[2:] != expected[rv.name].shape:
                raise ValueError(FOREIGN.format(f"{rv.name!r} has another shape"))
        # Inputs are recomputed from rounded values, and must agree only as far as those allow.
        single = any(values.dtype == np.float32 for values in self._values.values())
        self._tolerance = 1e-5 if single else 1e-10
        self._params_at = core.target.params_function(expected)
        self.generator = Reseeder()
        self.stats = self._steps[0]
        for stats in self._steps[1:]:
            if not self.repeats(0, 0):
                self.stats = stats

    def params(self, chain: int, draw: int) -> Params:
        return self._params_at({name: rows[chain, draw] for name, rows in self._values.items()})

    def column(self, name: str) -> Array:
        return self.stats[name].values

    def matches(self, estimate: float, chain: int, draw: int) -> bool:
        stored = self.column("log_likelihood_estimate")[chain, draw]
        return math.isclose(estimate, stored, rel_tol=self._tolerance, abs_tol=self._tolerance)

    def repeats(self, chain: int, draw: int) -> bool:
        """Whether the estimator gives the stored estimate again."""
        seed, n = (
            int(self.column(f"estimate_{key}")[chain, draw]) for key in ("seed", "particles")
        )
        estimate = self.estimator(copy_params(self.params(chain, draw)), n, self.generator(seed))
        return self.matches(estimate, chain, draw)

    def is_near(self, exact: Array) -> bool:
        """Whether the stored estimates lie as close to ``exact`` as their noise allows."""
        n = int(self.column("estimate_particles")[0, 0])
        logs = [self.estimator(self.params(0, 0), n, self.generator(seed)) for seed in range(50)]
        sigma = noise_level(logs)
        gap = np.median(np.abs(self.column("log_likelihood_estimate") - exact))
        return bool(gap < 0.05 + 6 * sigma + 2 * sigma**2)

    def stays(self) -> Iterator[tuple[int, list[int]]]:
        """Yield each chain with each run of its draws that share one accepted estimate."""
        for chain, seeds in enumerate(self.column("estimate_seed")):
            for _, run in itertools.groupby(range(len(seeds)), key=seeds.__getitem__):
                yield chain, list(run)

    def labelled(self, values: Array, coords: dict[str, Any]) -> xr.DataArray:
        ((name, labels),) = coords.items()
        extra = ["state"] + [f"state_{axis}" for axis in range(1, values.ndim - 3)]
        index = pd.Index(labels, tupleize_cols=False).to_numpy()
        return xr.DataArray(
            values,
            dims=("chain", "draw", name, *extra[: values.ndim - 3]),
            coords={"chain": self.draws["chain"], "draw": self.draws["draw"], name: index},
        )
