"""Latent draws, from repeating the estimates that a chain accepted."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_apm.mcmc.chain import NO_SEED
from pymc_apm.mcmc.engine import Engine
from pymc_apm.results.replay import FOREIGN, Replay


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
    replay = Replay(idata, step, Engine, "a ParticleFilter or RandomEffects")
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
        estimate, picked = replay.engine.draw_latent(
            replay.params(*first),
            int(sizes[first]),
            replay.generator(int(seeds[first])),
            len(draws),
            rng,
        )
        if not replay.matches(estimate, *first):
            raise ValueError(FOREIGN.format("its likelihood estimates cannot be repeated"))
        latent.append(picked)
    values = np.concatenate(latent)
    values = values.reshape(*seeds.shape, *values.shape[1:])
    return replay.labelled(values, replay.engine.latent_coords()).rename("latent")
