"""Pointwise log-likelihoods, for comparing models."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_apm.diagnostics import groups
from pymc_apm.estimators.effects.engine import EffectsEngine
from pymc_apm.mcmc.chain import NO_SEED
from pymc_apm.results.replay import NOT_REPEATED, Replay
from pymc_apm.step.borrowed import add_group


def add_log_likelihood(idata: Any, step: Any) -> Any:
    """Add each group's log-likelihood to a `RandomEffects` result, for leaving one group out.

    The random intercepts are integrated out by quadrature, so the values carry no noise. Groups
    without any response are left out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run. It gains the variable ``"groups"`` in its ``log_likelihood`` group;
        read it as ``idata.log_likelihood["groups"]``, since a DataTree has such an attribute.
    step : APM or PM
        The step of that run, or one built the same way.

    Returns
    -------
    InferenceData or DataTree
        The same ``idata``, ready for ``az.loo`` and ``az.compare``.
    """
    replay = Replay(idata, step, EffectsEngine, "a RandomEffects")
    seeds = replay.column("estimate_seed")
    rows = [
        replay.engine.group_log_likelihoods(replay.params(*at)) for at in np.ndindex(seeds.shape)
    ]
    values = np.reshape(rows, (*seeds.shape, -1))
    if not (replay.is_near(values.sum(axis=2)) if seeds[0, 0] == NO_SEED else replay.repeats(0, 0)):
        raise ValueError(NOT_REPEATED)
    by_group = replay.labelled(values, replay.engine.latent_coords(only_observed=True))
    dataset = groups.group(idata, "log_likelihood") or xr.Dataset()
    add_group(idata, "log_likelihood", dataset.assign(groups=by_group))
    return idata
