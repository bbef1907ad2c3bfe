"""Latent draws and group log-likelihoods, from repeating the estimates that a chain accepted."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_apm.diagnostics import results
from pymc_apm.estimators.random_effects import RandomEffects
from pymc_apm.mcmc.chain import NO_SEED
from pymc_apm.mcmc.estimator import Array, BuiltIn, Params, copy_params
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.streams import Reseeder
from pymc_apm.step.base import PseudoMarginalStep
from pymc_apm.step.borrowed import add_group

_FOREIGN = (
    "This result does not come from this step: {}. Pass the step, with the data, that made it."
)


class _Replay:
    """A result's draws as the estimator saw them."""

    def __init__(self, idata: Any, step: Any, kind: type, needs: str) -> None:
        if not isinstance(step, PseudoMarginalStep) or not isinstance(step.estimator, kind):
            raise TypeError(f"step must be the APM or PM step of the run, holding {needs}.")
        self.estimator: Any = step.estimator
        self.draws = results.posterior(idata)
        self._steps = results.step_statistics(idata)
        expected = step._default_values()
        self._values = {}
        for rv in step._target.visible_variables():
            if rv.name not in self.draws:
                raise ValueError(_FOREIGN.format(f"its posterior has no {rv.name!r}"))
            values = self._values[rv.name] = (
                self.draws[rv.name].transpose("chain", "draw", ...).values
            )
            if values.shape[2:] != expected[rv.name].shape:
                raise ValueError(_FOREIGN.format(f"{rv.name!r} has another shape"))
        # Inputs are recomputed from rounded values, and must agree only as far as those allow.
        single = any(values.dtype == np.float32 for values in self._values.values())
        self._tolerance = 1e-5 if single else 1e-10
        self._params_at = step._target.params_function(expected)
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


def sample_latent(idata: Any, step: Any, random_seed: Any = None) -> xr.DataArray:
    """Draw the latent states or group effects that go with each posterior draw.

    Each is picked from the very particles that the chain accepted, recreated from their stored
    seed, so the draws are exact at any N.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run. It may be thinned, or reloaded from a file.
    step : APM or PM
        The step of that run, or one built the same way, with a `ParticleFilter` or
        `RandomEffects`.
    random_seed : int or numpy.random.Generator, optional
        Seeds the choice among the particles.

    Returns
    -------
    xarray.DataArray
        With dimensions chain, draw, then time (and state, for vector states) or group.

    Raises
    ------
    ValueError
        If the stored estimates cannot be repeated: the estimator or the data differ, or the run
        used ``correlation``.
    """
    replay = _Replay(idata, step, BuiltIn, "a ParticleFilter or RandomEffects")
    seeds, sizes = replay.column("estimate_seed"), replay.column("estimate_particles")
    if (seeds == NO_SEED).any():
        raise ValueError(
            "sample_latent cannot repeat the estimates of a run with correlation, as each depends "
            "on all before it. Sample again without correlation."
        )
    rng = np.random.default_rng(random_seed)
    latent = []
    for chain, draws in replay.stays():
        first = (chain, draws[0])
        estimate, picked = replay.estimator._draw_latent(
            replay.params(*first),
            int(sizes[first]),
            replay.generator(int(seeds[first])),
            len(draws),
            rng,
        )
        if not replay.matches(estimate, *first):
            raise ValueError(_FOREIGN.format("its likelihood estimates cannot be repeated"))
        latent.append(picked)
    values = np.concatenate(latent)
    values = values.reshape(*seeds.shape, *values.shape[1:])
    return replay.labelled(values, replay.estimator._latent_coords()).rename("latent")


def add_log_likelihood(idata: Any, step: Any) -> Any:
    """Add each group's log-likelihood to a `RandomEffects` result, for leaving one group out.

    The random intercepts are integrated out by quadrature, so the values carry no noise. Groups
    without any response are left out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run. It gains the variable ``"groups"`` in its ``log_likelihood`` group.
    step : APM or PM
        The step of that run, or one built the same way.

    Returns
    -------
    InferenceData or DataTree
        The same ``idata``, ready for ``az.loo`` and ``az.compare``.
    """
    replay = _Replay(idata, step, RandomEffects, "a RandomEffects")
    seeds = replay.column("estimate_seed")
    rows = [
        replay.estimator._group_log_likelihoods(replay.params(*at))
        for at in np.ndindex(seeds.shape)
    ]
    values = np.reshape(rows, (*seeds.shape, -1))
    if not (replay.is_near(values.sum(axis=2)) if seeds[0, 0] == NO_SEED else replay.repeats(0, 0)):
        raise ValueError(_FOREIGN.format("its likelihood estimates cannot be repeated"))
    groups = replay.labelled(values, replay.estimator._latent_coords(only_observed=True))
    dataset = results.group(idata, "log_likelihood") or xr.Dataset()
    add_group(idata, "log_likelihood", dataset.assign(groups=groups))
    return idata
