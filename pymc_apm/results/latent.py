"""Latent draws, from repeating the estimates that a chain accepted."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from pymc_apm.mcmc.chain import NO_SEED
from pymc_apm.mcmc.engine import Replayable
from pymc_apm.mcmc.messages import log
from pymc_apm.results.replay import Replay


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
    replay = Replay(idata, step, Replayable, "a ParticleFilter or RandomEffects")
    seeds = replay.column("estimate_seed")
    if (seeds == NO_SEED).any():
        raise ValueError(
            "sample_latent cannot repeat the estimates of a run with correlation, as each depends "
            "on all before it. Sample again without correlation."
        )
    rng = np.random.default_rng(random_seed)
    latent = []
    for chain, draws in replay.stays():
        pick = functools.partial(replay.engine.draw_latent, count=len(draws), choice=rng)
        latent.append(replay.repeat(chain, draws[0], pick))
    values = np.concatenate(latent)
    if (undefined := np.isnan(values).reshape(*values.shape[:2], -1).any(axis=2)).any():
        t = int(undefined.any(axis=0).argmax())
        log.warning(
            "%d of the %d latent paths hold NaN, first at time index t=%d, where %s returned it. "
            "Look there for a root or a log of a negative number.",
            *(undefined.any(axis=1).sum(), len(values), t, "transition" if t else "initial"),
        )
    values = values.reshape(*seeds.shape, *values.shape[1:])
    return replay.labelled(values, replay.engine.latent_coords()).rename("latent")
