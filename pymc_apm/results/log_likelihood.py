"""Pointwise log-likelihoods, for comparing models."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pymc_apm.diagnostics import groups
from pymc_apm.diagnostics.positions import positions_of
from pymc_apm.estimators.effects.engine import EffectsEngine
from pymc_apm.mcmc.chain import NO_SEED
from pymc_apm.mcmc.estimator import Array
from pymc_apm.mcmc.streams import Reseeder
from pymc_apm.results.labels import storable
from pymc_apm.results.replay import NOT_REPEATED, Replay
from pymc_apm.step.borrowed import add_group
from pymc_apm.step.core import core_of

_ERROR, _MOST_PARTICLES = 0.02, 1024


def add_log_likelihood(idata: Any, step: Any) -> Any:
    """Add log-likelihoods with the latent variables integrated out, for ``az.loo``.

    With `RandomEffects` there is one per group, by quadrature. With ``marginalize`` there is one
    per independent block of latent values, with a Monte Carlo error of about 0.02 at most. Groups
    and blocks without any response are left out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run. Its ``log_likelihood`` group gains the variable ``"groups"`` or
        ``"blocks"``. Read the first by its name in brackets: a DataTree has such an attribute.
    step : APM or PM
        The step of that run, or one built the same way.

    Returns
    -------
    InferenceData or DataTree
        The same ``idata``, ready for ``az.loo`` and ``az.compare``.
    """
    core = core_of(step)
    found = (
        {"blocks": _of_blocks(idata, core)}
        if core and core.derived
        else {"groups": _of_groups(idata, step)}
    )
    dataset = groups.group(idata, "log_likelihood") or xr.Dataset()
    add_group(idata, "log_likelihood", dataset.assign(found))
    return idata


def _of_blocks(idata: Any, core: Any) -> xr.DataArray:
    positions, draws = positions_of(idata, core), groups.posterior(idata)
    analysis, target = core.derived.analysis, core.target
    kept = analysis.blocks_with_data()
    if kept.size < 2:
        raise ValueError(
            "The latent values form one block, so there is none to leave out. Use "
            "pm.compute_log_likelihood to leave out single observations, or log_evidence."
        )
    if not any(_repeats(core, positions, stats) for stats in groups.step_statistics(idata)):
        raise ValueError(NOT_REPEATED)

    def by_block(position: Array, n: int, key: int) -> Array:
        return analysis.integrate(target.evaluate(position)[1]["coefficients"], n, key)[0][kept]

    keys, n = np.random.default_rng(0).integers(2**63, size=positions.shape[:2]), 8
    while (
        n < _MOST_PARTICLES
        and np.std(
            [by_block(positions[0, 0], n, int(key) * 2**40) for key in range(30)], axis=0
        ).max()
        > _ERROR
    ):
        n *= 2
    values = [by_block(positions[at], n, keys[at]) for at in np.ndindex(keys.shape)]
    members = analysis.block_members()
    labels = _block_labels(core.model, [members[block] for block in kept])
    coords = {"chain": draws["chain"], "draw": draws["draw"], "block": storable(labels)}
    return xr.DataArray(np.reshape(values, (*keys.shape, -1)), dims=list(coords), coords=coords)


def _repeats(core: Any, positions: Array, stats: xr.Dataset) -> bool:
    """Whether most of a few stored estimates come out again, within the rounding of their draws."""
    generator, agreements = Reseeder(), []
    for draw in np.linspace(0, positions.shape[1] - 1, 7).astype(int):
        names = ("log_likelihood_estimate", "estimate_particles", "estimate_seed")
        stored, n, seed = (stats[name].values[0, draw].item() for name in names)
        params = core.target.evaluate(positions[0, draw])[1]
        agreements.append(
            params
            and math.isclose(
                core.estimator(params, n, generator(seed)), stored, rel_tol=1e-5, abs_tol=1e-5
            )
        )
    return sum(map(bool, agreements)) > 3


def _block_labels(model: Any, members: list[tuple[str, tuple[int, ...]]]) -> list[Any]:
    """Name the blocks after the first dimension of a latent variable, if that tells them apart."""
    dims = model.named_vars_to_dims.get(members[0][0]) or (None,)
    rows = [index[0] for name, index in members if name == members[0][0] and index]
    if len(set(rows)) == len(members) and model.coords.get(dims[0]) is not None:
        return [model.coords[dims[0]][row] for row in rows]
    return [f"{name}{list(index) or ''}" for name, index in members]


def _of_groups(idata: Any, step: Any) -> xr.DataArray:
    replay = Replay(idata, step, EffectsEngine, "a RandomEffects or marginalize=")
    seeds = replay.column("estimate_seed")
    rows = [
        replay.engine.group_log_likelihoods(replay.params(*at)) for at in np.ndindex(seeds.shape)
    ]
    values = np.reshape(rows, (*seeds.shape, -1))
    if not (replay.is_near(values.sum(axis=2)) if seeds[0, 0] == NO_SEED else replay.repeats(0, 0)):
        raise ValueError(NOT_REPEATED)
    return replay.labelled(values, replay.engine.latent_coords(only_observed=True))
