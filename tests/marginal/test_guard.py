"""Each known fault, put back by a patch, must stop the run or give a warning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_apm import APM, EstimatorError, summary
from pymc_apm.marginal import engine, prior_sampling
from pymc_apm.marginal.importance.lone import LoneValues
from pymc_apm.marginal.laplace import tables
from pymc_apm.mcmc.estimator import Estimate
from pymc_apm.model import dependence, support, translate, variables
from pymc_apm.model.rules import arithmetic
from tests.helpers import run
from tests.marginal.test_faults import by_scan

NOISE = np.random.default_rng(0).normal(size=12)


def failure_is_zero(patch):
    patch.setattr(prior_sampling.PriorSampler, "estimate", lambda _, start, *__: (-np.inf, start))


def nan_in_an_unused_branch(patch):
    failure_is_zero(patch)
    patch.setattr(tables.Tables, "_finite", lambda _, eta, count: (eta.coefficients, eta.offset))
    x, cut, u = np.arange(1.0, 9), pm.Normal("a", 0, 3), pm.Normal("u", 1, 0.3)
    rate = 3 * pt.switch(x > cut, pt.exp(u * pt.log(x - cut)), 1)
    pm.Poisson("y", rate, observed=[3, 2, 4, 3, 5, 7, 11, 13])


def scale_that_reaches_zero(patch):
    failure_is_zero(patch)
    scale = pt.exp(-pt.exp(-3 * pm.Normal("a", 1.5)))
    pm.Normal("y", by_scan(scale * pm.Normal("u", shape=12)), observed=NOISE)


def frozen_shape(patch):
    patch.setattr(dependence, "_sizes_in", lambda *_: [])
    u = pm.Bernoulli("u", pm.Uniform("a"), shape=10)
    pm.Normal("hint", u, 5, observed=np.full(10, 0.5))
    pm.Normal("y", u.nonzero()[0].size, 0.5, observed=1.0)


def sum_of_booleans(patch):
    patch.setattr(translate, "as_dtype", lambda tensor, dtype: tensor)
    u = pm.Bernoulli("u", pm.Uniform("a"), shape=(8, 2))
    pm.Normal("y", (u[:, 0] > 0) + (u[:, 1] > 0), 0.2, observed=np.ones(8))


def crossed_bounds(patch):
    def clip(a, low, high):
        return arithmetic._minimum(arithmetic._e("max", a, low), high)

    patch.setitem(arithmetic._SCALAR_OPS, "clip", clip)
    u = pm.Normal("u", shape=12)
    pm.Normal("y", pt.clip(u, pm.Normal("a", 0.5, 1), 0.6), observed=NOISE + 2)


def check_of_one_row(patch):
    def check(translator, node):
        result = translator.tensor(node.inputs[0])
        for holds in map(translator.tensor, arithmetic._conditions(translator, node.inputs[1:])):
            if holds.shape in ((), result.shape):
                result = arithmetic._e("switch", holds, result, -np.inf)
        return result

    patch.setitem(translate.RULES, "CheckParameterValue", check)
    u, a = pm.DiscreteUniform("u", 0, 3, shape=12), pm.Normal("a")
    pm.Mixture("y", [0.5, 0.5], [pm.Normal.dist(a), pm.Normal.dist(0, u)], observed=NOISE)


def negative_states(patch):
    patch.setattr(support, "implied_limits", lambda *_: [])
    u = pm.CustomDist("u", logp=lambda v: pt.log([0.7, 0.3])[v], shape=12, dtype="int64")
    pm.Normal("y", pm.Normal("a") + u, observed=NOISE)


def one_window(patch):
    patch.setattr(support, "spikes", lambda terms: (np.zeros(0, int), np.zeros(0)))
    patch.setattr(support, "may_have_several_peaks", lambda *args: args[-1] & False)
    patch.setattr("pymc_apm.marginal.elimination.states._FEW_CELLS", 0)


def two_distant_values(patch):
    one_window(patch)
    u = pm.DiscreteUniform("u", 0, 9999)
    pm.Normal("y", abs(u - 4000) + pm.Normal("a"), 5, observed=1500.0)


def inflated_zero(patch):
    one_window(patch)
    u = pm.ZeroInflatedPoisson("u", pm.Beta("a", 9, 9), 1000, shape=12)
    pm.Binomial("y", u, 0.0001, observed=np.zeros(12, int))


def angles_on_the_line(patch):
    patch.setattr(variables, "is_angle", lambda *_: False)
    patch.setattr(variables, "_is_reached_twice", lambda *_: False)
    patch.setattr(LoneValues, "place_knots", lambda *_, **__: None)
    u = pm.VonMises("u", 0, pm.Gamma("a", 40, 4), shape=12)
    pm.VonMises("y", u, 9, observed=NOISE / 3)


def overflow(patch):
    def estimate(self, params, n, rng, right=engine.MarginalEngine.estimate):
        found = right(self, params, n, rng)
        return Estimate.of(1.7e308, found.latent) if params["coefficients"][-1] > 0.3 else found

    patch.setattr(engine.MarginalEngine, "estimate", estimate)
    patch.setattr(engine.MarginalEngine, "estimate_steps", lambda *_: [])
    pm.Normal("y", pm.Normal("u", pm.Normal("a"), shape=12), observed=NOISE)


FAULTS = {
    nan_in_an_unused_branch: "cut off",
    scale_that_reaches_zero: "cut off",
    frozen_shape: "log density of 'y'",
    sum_of_booleans: "log density of 'y'",
    crossed_bounds: "log density of 'y'",
    check_of_one_row: "log density of 'y'",
    negative_states: "negative index",
    two_distant_values: "several modes",
    inflated_zero: "several modes",
    angles_on_the_line: "several modes",
    overflow: "estimate of the log-likelihood is 1.7e+308",
}


def outcome(build, patch, said):
    with pm.Model():
        build(patch)
        try:
            idata = run(APM(marginalize="u", max_particles=32), 100, tune=200)
        except EstimatorError as error:
            return str(error), None
    return " ".join(said()), idata


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("build", FAULTS)
def test_the_guard_notices(build, monkeypatch, said):
    text, idata = outcome(build, monkeypatch, said)
    assert FAULTS[build] in text
    kinds = {"cut_off", "other_density", "latent_modes"}
    assert idata is None or kinds & set(summary(idata).attrs["warnings"])


class NoPatch:
    def setattr(self, *_):
        """Leave the package as it is."""

    setitem = setattr


@pytest.mark.slow
@pytest.mark.parametrize("build", [f for f in FAULTS if f not in (frozen_shape, check_of_one_row)])
def test_the_guard_is_quiet_without_the_fault(build, said):
    text, idata = outcome(build, NoPatch(), said)
    assert idata is not None and not text
