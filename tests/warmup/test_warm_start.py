"""``warm_start=``: it saves calls where it is right, and costs only time where it misleads."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

from examples.validation.harness import Z_LIMIT, assert_uniform, flat, worst_z_of_uniforms
from pymc_apm import APM
from tests.helpers import reloaded, run


def step_for(centre, sd=0.3, variance=100.0, false_hill=None, **options):
    def estimator(params, n, rng):
        log = -0.5 * (((params["x"] - centre) / sd) ** 2).sum()
        if false_hill is not None:
            log = np.logaddexp(log, -30 - 0.5 * (((params["x"] - false_hill) / sd) ** 2).sum())
        return log + rng.normal(-variance / n / 2, np.sqrt(variance / n))

    with pm.Model():
        pm.Flat("x", shape=3)
        return APM(estimator=estimator, **options)


def warmup_calls(idata):
    first = idata.sample_stats.isel(draw=0)
    return float(
        (first["calls_so_far"] - first["estimator_calls"] - first["gradient_calls"]).mean()
    )


@pytest.fixture(scope="module")
def earlier():
    return run(step_for(5.0))


def test_slightly_changed_data_take_a_fraction_of_the_calls(earlier, tmp_path, said):
    idata = run(step_for(5.1, warm_start=reloaded(earlier, tmp_path)))
    assert_uniform(special.ndtr((flat(idata, "x") - 5.1) / 0.3))
    assert worst_z_of_uniforms(special.ndtr((flat(idata, "x") - 5.0) / 0.3)) > Z_LIMIT
    assert warmup_calls(idata) < warmup_calls(earlier) / 4 and not said()


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize(
    "now",
    [
        {"centre": 5.6},
        {"centre": -40.0},
        {"centre": 5.0, "sd": 30.0},
        {"centre": 5.0, "sd": 0.003},
        {"centre": 5.0, "variance": 3000.0},
        {"centre": 0.5, "false_hill": 5.0},
    ],
    ids=str,
)
def test_a_misleading_start_costs_only_time(earlier, now, said):
    idata = run(step_for(**now, warm_start=earlier))
    assert_uniform(special.ndtr((flat(idata, "x") - now["centre"]) / now.get("sd", 0.3)))
    assert not said()


def groups_model(count, covariates):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, covariates))[:count]
    y = rng.normal(size=200)[:count]
    with pm.Model() as model:
        mean = x @ pm.Normal("beta", shape=covariates)
        pm.Normal("y", pm.Normal("u", mean, 1, shape=count), observed=y)
    covariance = np.linalg.inv(np.eye(covariates) + x.T @ x / 2)
    return model, covariance @ x.T @ y / 2, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("covariates", [2, pytest.param(18, marks=pytest.mark.slow)])
def test_a_model_as_written_may_gain_latent_values(covariates):
    before = run(APM(model=groups_model(150, covariates)[0]))
    model, mean, sd = groups_model(153, covariates)
    idata = run(APM(model=model, warm_start=before))
    assert_uniform(special.ndtr((flat(idata, "beta") - mean) / sd))
    assert warmup_calls(idata) < warmup_calls(before) * 1.5


def test_draws_that_a_new_prior_rules_out_are_dropped(earlier):
    with pm.Model():
        pm.Uniform("x", -1, 0, shape=3)
        idata = run(APM(estimator=lambda params, n, rng: 0.0, warm_start=earlier))
    assert_uniform(flat(idata, "x") + 1)


def test_other_variables_are_refused(earlier):
    for name, shape, text in (
        ("z", 3, r"no draws of \['z'\]"),
        ("x", 2, r"shape \(3,\), and here"),
    ):
        with pm.Model(), pytest.raises(ValueError, match=text):
            pm.Normal(name, shape=shape)
            APM(estimator=lambda params, n, rng: 0.0, warm_start=earlier)
    with pytest.raises(ValueError, match="no draws of"):
        APM(model=groups_model(30, 2)[0], warm_start=earlier)
    with pytest.raises(TypeError, match="from_netcdf"):
        step_for(0.0, warm_start="run.nc")


def test_an_earlier_run_with_two_modes_keeps_both():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.2, 2, shape=1) ** 2, 0.3, observed=[4.0])
        idata = run(APM(warm_start=run(APM(), 300)), 300)
    shares = (flat(idata, "x") > 0).mean(axis=(1, 2))
    np.testing.assert_allclose(shares, special.expit(0.2), atol=0.15)


def test_an_n_that_the_user_gives_wins(earlier):
    idata = run(step_for(5.0, warm_start=earlier, n_particles=7), 1, tune=1, chains=1)
    assert idata.sample_stats["n_particles"].item() == 7
