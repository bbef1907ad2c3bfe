"""The kernels of a likelihood's usual case give the same bits as its Python function."""

import functools

import numpy as np
import pymc as pm
import pytest

from pymc_apm import APM
from pymc_apm.marginal.importance.lone import LoneValues
from pymc_apm.mcmc.protocols import SurrogatePoint
from pymc_apm.numerics.steps import Shortcut
from pymc_apm.step.core import core_of
from tests.marginal import test_estimates, test_gradient, test_lone_values
from tests.marginal.test_gradient import EFFECTS, RESPONSES


def regression(effect, response):
    return lambda s: RESPONSES[response](EFFECTS[effect](s), s)


def now_and_then_separated(s):
    pm.Binomial("y", 4, logit_p=pm.Normal("u", 0, 4 * s**2, shape=3), observed=[0, 4, 2])


MODELS = {
    "nothing latent": lambda s: pm.Normal("y", 0, s, observed=[1.0, -2.0]),
    "linear": regression("slopes", "normal"),
    "crossed": regression("crossed", "logit"),
    "terms without latent values": regression("scaled", "partly free"),
    "equal rows": test_gradient.repeated_rows,
    "knots now and then": now_and_then_separated,
    "knots always": test_lone_values.KINDS["Cauchy"][0],
    "states": test_estimates.chain,
    "windows": lambda s: pm.Binomial("y", pm.Poisson("u", 9 * s, shape=2), 0.4, observed=[3, 5]),
}


def compare(name):
    """Return how many of the estimates, and of the approximations, needed Python."""
    with pm.Model() as model:
        MODELS[name](pm.LogNormal("s", 0, 0.5))
        core = core_of(APM(marginalize=model.free_RVs[1:] or None))
    chain, rng = core.new_chain(model.initial_point()), np.random.default_rng(0)
    core.start(chain, model.initial_point(), [0])
    sampler, surrogate, point = chain.sampler, core.target.surrogate, SurrogatePoint.empty(1)
    approximation = Shortcut(functools.partial(surrogate.steps, point), lambda: None)
    for seed in range(200):
        point.position[:] = position = rng.normal(0, 0.7, 1)
        state = sampler.estimate(position, seed, sampler.tuning)
        declined = approximation.declined
        approximation()
        log_prior, params = core.target.evaluate(position)
        estimate = chain.likelihood.estimate(params, state.n_particles, seed, position)
        assert (state.log_prior, state.log_estimate) == (log_prior, estimate)
        np.testing.assert_array_equal(state.latent, getattr(estimate, "latent", None))
        if approximation.declined == declined:
            np.testing.assert_equal((point.log_density[0], point.gradient), surrogate(position))
    return sampler._estimator.declined, approximation.declined


@pytest.mark.parametrize("name", MODELS)
def test_the_steps_are_used_and_give_the_same_bits(name):
    assert max(compare(name)) < 40


def test_control_that_leaves_out_the_knots_fails(monkeypatch):
    monkeypatch.setattr(LoneValues, "draw_steps", lambda *_: [])
    with pytest.raises(AssertionError):
        compare("knots now and then")
