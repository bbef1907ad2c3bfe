"""The posterior and its cost do not depend on the units of the data."""

import math

import numpy as np
import pymc as pm
import pytest

from examples.validation import cases, harness
from examples.validation.guided_cases import Flat, Regression, funnel
from pymc_apm import APM
from pymc_apm.chain.chain import Chain
from pymc_apm.mcmc.settings import Settings
from pymc_apm.target.differences import gradient_by_differences
from pymc_apm.warmup.optimum import find_optimum
from tests.helpers import positions, run

#: The unit of the covariates, that of the response, and the intercept in residual sds.
UNITS = [(1e8, 1, 0), (1e-8, 1e8, 0), (1e8, 1e-8, 0), (1, 1, 1e6), (1e4, 1e8, 1e3)]


def sampled(density, size, has_gradient=True, integers=None, draws=400):
    """Return the draws of a chain from zero, and its calls of the density."""
    calls = []

    def counted(position):
        calls.append(None)
        return density(position)

    target = Flat(counted, integers)
    target.surrogate = target.surrogate if has_gradient else None
    estimator = cases.noisy(lambda params: counted(params["x"])[0], lambda params, n: 8 / n)
    chain = Chain(target, estimator, Settings())
    chain.start(np.zeros(size), [0])
    return positions(chain, draws, tune=700), len(calls)


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("units", UNITS)
def test_the_mode_and_its_gaussian_are_found(count, units):
    model = Regression(count, *units)
    mode = find_optimum(model, np.zeros(model.size)).mode
    np.testing.assert_allclose(model.uniforms(mode.mean[None, None])[..., :-1], 0.5, atol=0.03)
    sds = mode.sds[:-1] * model.units / model.y_unit
    np.testing.assert_allclose(sds, model.sds * math.sqrt(model.dof / 60), rtol=0.05)


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize(("count", "has_gradient"), [(2, False), (20, True)])
def test_a_chain_is_exact_at_a_like_cost(count, has_gradient):
    usual = sampled(Regression(count, 1, 1, 0), count + 2, has_gradient)[1]
    for units in UNITS:
        model = Regression(count, *units)
        draws, calls = sampled(model, model.size, has_gradient)
        harness.assert_uniform(model.uniforms(draws), least_ess=80)
        assert calls < 3 * usual


def with_a_funnel(model):
    def density(x):
        (one, first), (other, second) = model(x[: model.size]), funnel(x[model.size :])
        return one + other, np.r_[first, second]

    return density, 17, None


def with_an_integer(model):
    def density(x):
        value, gradient = model(x[:-1])
        return value - math.floor(x[-1] + 0.5) ** 2 / 8, np.r_[gradient, 0]

    return density, 1, {model.size: "k"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("extend", "units"), [(with_a_funnel, UNITS[4]), (with_an_integer, UNITS[3])]
)
def test_trajectories_find_the_scales_without_a_mode(extend, units):
    costs = []
    for model in (Regression(15, 1, 1, 0), Regression(15, *units)):
        density, more, integers = extend(model)
        draws, calls = sampled(density, model.size + more, integers=integers)
        harness.assert_uniform(model.uniforms(draws[..., : model.size]), least_ess=50)
        costs.append(calls)
    assert costs[1] < 3 * costs[0]


@pytest.mark.slow
@pytest.mark.once
def test_a_second_mode_is_sought_in_large_units():
    def mirrored(x):
        return -((abs(x[0]) / 1e6 - 1) ** 2) / (2 * 0.003**2), None

    draws = sampled(mirrored, 1, has_gradient=False)[0]
    harness.assert_exact(draws / 1e6, 0, math.hypot(1, 0.003), least_ess=80)


@pytest.mark.slow
@pytest.mark.once
def test_the_search_cuts_a_step_in_the_wrong_units_quickly():
    costs = []
    for sd in (1, 1e-16):
        draws, calls = sampled(
            lambda x, sd=sd: (-((x / sd - 3) ** 2).sum() / 2, None), 3, False, draws=1600
        )
        harness.assert_exact(draws / sd, 3, 1, least_ess=80)
        costs.append(calls)
    assert costs[1] < 2 * costs[0]


@pytest.mark.parametrize("units", [(1, 1, 0), *UNITS])
def test_differences_give_the_gradient(units):
    model = Regression(3, *units)
    mode = find_optimum(model, np.zeros(model.size)).mode
    position = mode.mean + mode.root @ np.ones(model.size)
    height, exact = model(position)
    found = gradient_by_differences(
        lambda moved: model(moved)[0] - height, position, list(range(model.size)), abs(height)
    )
    np.testing.assert_allclose(found @ mode.root, exact @ mode.root, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sd_of_effects", [0.0, 0.7])
def test_a_model_in_dollars(sd_of_effects):
    rng, groups, sds = np.random.default_rng(0), np.arange(60) % 20, np.array([1e4, 1e-5])
    design = np.c_[np.ones(60), rng.lognormal(15, 0.5, 60)]
    y = rng.normal(design @ [3e3, 4e-7] + rng.normal(0, sd_of_effects, 20)[groups], 1)
    with pm.Model():
        mean = pm.Normal("a", 0, sds[0]) + pm.Normal("b", 0, sds[1]) * design[:, 1]
        if sd_of_effects:
            mean += pm.Normal("u", 0, sd_of_effects, shape=20)[groups]
        pm.Normal("y", mean, 1, observed=y)
        idata = run(APM(steps_per_draw=1), 600, tune=300, chains=1)
    weighted = np.linalg.solve(np.eye(60) + sd_of_effects**2 * (groups == groups[:, None]), design)
    covariance = np.linalg.inv(np.eye(2) + sds * (design.T @ weighted) * sds[:, None])
    means = covariance @ (sds * (y @ weighted))
    draws = np.dstack([idata.posterior[name] for name in "ab"]) / sds
    harness.assert_exact(draws, means, np.sqrt(np.diag(covariance)), least_ess=100)
    assert idata.sample_stats["gradient_calls"].mean() < 5
