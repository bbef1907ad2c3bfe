import logging

import numpy as np
import pymc as pm
import pytest

from examples import models
from examples.validation import cases, harness
from pymc_apm import APM, PM, FromNormals
from tests.helpers import noisy, run, theta_model

REFERENCE = models.reference("synthetic")


def log_ratio_sd(estimator, n, rho):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(500):
        z, fresh = rng.standard_normal((2, 200, n))
        moved = rho * z + np.sqrt(1 - rho**2) * fresh
        ratios.append(estimator.estimate({"theta": 0}, moved) - estimator.estimate({"theta": 0}, z))
    return np.std(ratios)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (APM, {"correlation": "auto"}),
        (APM, {"correlation": 0.9}),
        (PM, {"correlation": "auto", "n_particles": 20}),
    ],
)
def test_correlated_chain_is_exact_and_tuned(kind, options, said):
    model, estimator = models.synthetic()
    idata = run(kind(estimator=estimator, model=model, **options))
    harness.assert_exact(harness.flat(idata, "theta"), REFERENCE["mean"], REFERENCE["sd"])
    n, rho = (idata.sample_stats[name].values[0, 0] for name in ("n_particles", "correlation"))
    assert n < 100 and n == options.get("n_particles", n)  # uncorrelated, it takes 290
    assert options["correlation"] in ("auto", rho)
    assert log_ratio_sd(estimator, n, rho) == pytest.approx(1.4, rel=0.3)
    assert not said()


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("importance", ["paper", "stratified"])
def test_correlated_random_effects_match_the_reference(importance):
    model, estimator = models.respiratory(importance)
    idata = run(APM(estimator=estimator, correlation="auto", model=model))
    exact = models.reference("respiratory")
    draws = harness.flat(idata, "beta", "tau")
    harness.assert_exact(draws, exact["mean"], exact["sd"], exact["reference_ess"])


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("name", cases.CORRELATED)
def test_hard_case_with_correlation(name, said):
    _, step, to_uniform = cases.build(name, correlated=True)
    harness.assert_uniform(to_uniform(run(step)), least_ess=200)
    assert not said()


def test_an_estimator_that_cannot_be_correlated_is_told_how():
    with theta_model(), pytest.raises(TypeError, match=r"FromNormals\(fn, shape"):
        APM(estimator=noisy(), correlation="auto")


@pytest.mark.slow
def test_correlation_is_suggested_once_when_n_is_large(said):
    run(APM(estimator=noisy(3000), model=theta_model()), 5)
    assert len(said('correlation="auto"', logging.INFO)) == 1
    run(APM(estimator=noisy(30), model=theta_model()), 5)
    assert len(said('correlation="auto"', logging.INFO)) == 1


@pytest.mark.parametrize("value", [1, -0.1, True, "yes", float("nan")])
def test_invalid_correlation(value):
    with pm.Model(), pytest.raises(ValueError, match=r"number in \[0, 1\)"):
        pm.Normal("x")
        APM(estimator=FromNormals(lambda params, z: 0.0, lambda n: n), correlation=value)
