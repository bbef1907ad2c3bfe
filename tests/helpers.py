"""A conjugate model and small conveniences that many tests share."""

import math
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_apm.chain.chain import Chain
from pymc_apm.mcmc.estimator import Params
from pymc_apm.mcmc.protocols import Target
from pymc_apm.mcmc.settings import Settings
from pymc_apm.step.core import core_of

QUIET = {"progressbar": False, "compute_convergence_checks": False}

# theta ~ Normal(0, 1) with the likelihood Normal(1 | theta, 0.5)
MEAN, SD = 0.8, math.sqrt(0.2)


def log_likelihood(params):
    return -2.0 * (params["theta"] - 1.0) ** 2


def noisy(variance=100.0):
    """The likelihood times log-normal noise whose log has the variance ``variance / n``."""

    def estimator(params, n, rng):
        spread = variance / n
        return log_likelihood(params) + math.sqrt(spread) * rng.standard_normal() - spread / 2

    return estimator


def theta_model():
    with pm.Model() as model:
        pm.Normal("theta")
    return model


def run(step, draws=1000, **options):
    defaults = {"chains": 2, "cores": 1, "random_seed": 1, "model": core_of(step).model}
    return pm.sample(draws, step=step, **(QUIET | defaults | options))


def assert_same_run(first, second, groups=("posterior", "sample_stats")):
    for group in groups:
        one, other = getattr(first, group), getattr(second, group)
        assert set(one.data_vars) == set(other.data_vars)
        for name in one.data_vars:
            xr.testing.assert_identical(one[name], other[name])
            assert one[name].dtype == other[name].dtype


def reloaded(idata, folder):
    idata.to_netcdf(folder / "run.nc")
    return az.from_netcdf(folder / "run.nc")


class ThetaTarget(Target):
    """The prior of `theta_model` without PyMC."""

    def evaluate(self, position):
        return -0.5 * float(position[0]) ** 2, Params(theta=position[0])

    def describe(self, position):
        return f"theta={position[0]}"

    def name_tail(self, place, edge, centre):
        return f"{'low' if edge[0] < centre[0] else 'high'} values of theta"


def started(estimator, seed=0, start=0.0, **settings):
    chain = Chain(ThetaTarget(), estimator, Settings(**settings))
    chain.start(np.array([start]), [seed])
    return chain


def retune(chain, **changes):
    chain.sampler.retune(replace(chain.sampler.tuning, **changes))


def positions(chain, draws, tune=0):
    """Run a bare chain; return its kept positions as (1, draw, d)."""
    for _ in range(tune):
        chain.draw()
    chain.stop_tuning()
    return np.array([[chain.draw() and chain.sampler.state.position for _ in range(draws)]])
