"""Draws of new data, for checking a model and for forecasts."""

from concurrent.futures import Executor

import numpy as np
import xarray as xr

from pymc_apm.arrays import Array
from pymc_apm.diagnostics import groups
from pymc_apm.diagnostics.groups import Result
from pymc_apm.diagnostics.probe import Seed
from pymc_apm.mcmc.engine import Replayable, engine_as
from pymc_apm.mcmc.estimator import Estimator, Values, copy_params
from pymc_apm.mcmc.messages import log
from pymc_apm.results.labels import labelled
from pymc_apm.results.latent import pick_latent
from pymc_apm.results.replay import Replay
from pymc_apm.step.base import PseudoMarginalStep
from pymc_apm.step.core import core_of
from pymc_apm.step.stand_ins import add_group
from pymc_apm.workers.pool import Workers


def sample_predictive(
    idata: Result,
    step: PseudoMarginalStep,
    random_seed: Seed = None,
    *,
    cores: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Draw new data from each posterior draw and its latent values.

    Where an observation is missing, the draw is a prediction of it. So rows of NaN at the end of a
    series are forecasts, and they can be added after the fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run. Its groups ``posterior_predictive`` and ``observed_data`` gain the
        variable ``"y"`` (``"y_estimator"`` if the model has a ``y``).
    step : APM or PM
        The step of that run, or one built the same way. It holds `RandomEffects`, or a
        `ParticleFilter` or `Panel` with ``simulate_observation``.
    random_seed : int or numpy.random.Generator, optional
        The seed.
    cores : int, optional
        How many processes share the work, or tasks on ``executor``. The result is the same.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to compute, in place of local processes.

    Returns
    -------
    InferenceData or DataTree
        The same ``idata``.
    """
    core = core_of(step)
    if core and core.part.is_derived:
        raise TypeError("With marginalize, use pm.sample_posterior_predictive, as after NUTS.")
    replay = Replay(idata, step)
    with Workers(cores, executor) as workers:
        values = replay.repeat_all(workers, _predict, random_seed)
    data, coords = replay.engine.observations()
    if not np.isnan(data).any():
        is_whole = values.dtype.kind in "iub" and (data % 1 == 0).all()
        data = data.astype(np.int64) if is_whole else data  # ArviZ tells counts by their type
    else:
        log.info(
            "Some observations are missing, so their predictions are forecasts. ArviZ's predictive "
            "plots need data: for those, first select the rows that have some, with idata.isel."
        )
    name = "y_estimator" if "y" in core.model.named_vars else "y"
    found = {
        "posterior_predictive": replay.labelled(values, coords),
        "observed_data": labelled(data, coords),
    }
    for group, array in found.items():
        earlier = groups.group(idata, group) or xr.Dataset()
        earlier = earlier.drop_vars(name, errors="ignore")
        unused = [k for k in earlier.dims if not any(k in v.dims for v in earlier.values())]
        earlier = earlier.drop_vars(unused, errors="ignore")
        add_group(idata, group, earlier.assign({name: array}))
    return idata


def _predict(
    estimator: Estimator, params: Values, n: int, seed: int, count: int, choice: int
) -> tuple[float, Array]:
    rng = np.random.default_rng(choice)
    estimate, latent = pick_latent(estimator, copy_params(params), n, seed, count, rng)
    if estimate > -np.inf:
        return estimate, engine_as(estimator, Replayable).predict(params, latent, rng)
    return estimate, latent
