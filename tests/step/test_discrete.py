"""Discrete variables that cannot be summed, with their coefficients moved or integrated out."""

import itertools
import logging

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_apm
from examples.validation.harness import assert_exact, assert_uniform, flat
from pymc_apm import APM
from pymc_apm.model import choice
from pymc_apm.step.core import core_of
from tests.helpers import assert_same_run, reloaded, run

RNG = np.random.default_rng(4)
X = RNG.normal(size=(40, 10))
X[:, 1] = X[:, 0] + 0.3 * X[:, 1]  # so that either explains the data, and they must swap
Y = X[:, [0, 2, 3]] @ [0.8, 0.35, -0.3] + RNG.normal(size=40)
SUBSETS, SDS = np.array(list(itertools.product([0, 1], repeat=10))), np.linspace(0.4, 2.4, 161)


def selection(design=X, prior=0.3):
    with pm.Model() as model:
        count = design.shape[1]
        g, w = pm.Bernoulli("g", prior, shape=count), pm.Normal("w", shape=count)
        pm.Normal("y", design @ (g * w), pm.HalfNormal("s", 2), observed=Y)
    return model


def log_joint(design, prior):
    """Return log p(g, s, y) for one subset of the covariates, at each of the `SDS`."""
    values, axes = np.linalg.eigh(design @ design.T)
    logs = stats.norm.logpdf(Y @ axes, 0, np.sqrt(values + SDS[:, None] ** 2)).sum(axis=1)
    return logs + stats.halfnorm.logpdf(SDS, scale=2) + design.shape[1] * special.logit(prior)


@pytest.fixture(scope="module")
def enumerated():
    logs = np.array([log_joint(X[:, subset == 1], 0.3) for subset in SUBSETS])
    return logs + 10 * np.log(0.7)


def assert_posterior(idata, logs):
    chances = special.softmax(logs)
    inclusion, of_sd = chances.sum(axis=1) @ SUBSETS, chances.sum(axis=0)
    assert_exact(flat(idata, "g"), inclusion, np.sqrt(inclusion * (1 - inclusion)), least_ess=200)
    assert_uniform(np.interp(flat(idata, "s"), SDS, of_sd.cumsum() - of_sd / 2))


def step_of(route, monkeypatch):
    if route == "joint":
        monkeypatch.setattr(choice, "candidates", lambda model: ([[]], {}))
    return APM(model=selection(), marginalize=["w"] if route == "collapsed" else None)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["joint", "collapsed"])
def test_inclusion_probabilities_are_those_of_enumeration(route, enumerated, monkeypatch, tmp_path):
    step = step_of(route, monkeypatch)
    idata = reloaded(run(step), tmp_path)
    assert core_of(step).target.interpreted and not idata.sample_stats["message_flags"].any()
    assert_posterior(idata, enumerated)
    with pytest.raises(AssertionError, match="standard errors"):  # a prior with twice the odds
        assert_posterior(idata, enumerated + np.log(2) * SUBSETS.sum(axis=1)[:, None])

    evidence = pymc_apm.log_evidence(idata, step, 0)
    exact = special.logsumexp(enumerated) + np.log(SDS[1] - SDS[0])
    assert abs(evidence.estimate - exact) < 4.5 * evidence.standard_error < 1
    if route == "joint":  # the coefficients are one block
        blocks = pymc_apm.add_log_likelihood(idata, step).log_likelihood["blocks"].sum("block")
        np.testing.assert_allclose(blocks, idata.sample_stats["log_likelihood_estimate"])


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("route", ["joint", "collapsed"])
def test_sweeps_survive_checkpoints_and_workers(route, monkeypatch, tmp_path):
    step = step_of(route, monkeypatch)
    options = {"step": step, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}
    pymc_apm.sample(20, checkpoint=tmp_path, checkpoint_every=0.05, cores=3, **options)
    resumed = pymc_apm.sample(60, checkpoint=tmp_path, cores=1, **options)
    assert_same_run(resumed, run(step, 60, tune=150))


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize(("count", "marginalize"), [(150, None), (60, ["w"])])
def test_many_indicators(count, marginalize, said):
    """With orthogonal covariates and a known sd, each indicator has its posterior by itself."""
    rng = np.random.default_rng(0)
    design = 4 * np.linalg.qr(rng.normal(size=(count, count)))[0]
    y = design[:, :6] @ np.linspace(0.4, 0.9, 6) + rng.normal(size=count)
    with pm.Model():
        g, w = pm.Bernoulli("g", 0.03, shape=count), pm.Normal("w", shape=count)
        pm.Normal("y", design @ (g * w), observed=y)
        draws = flat(run(APM(marginalize=marginalize), 400), "g")
    scores = y @ design / 4
    odds = stats.norm.logpdf(scores, 0, 17**0.5) - stats.norm.logpdf(scores) + special.logit(0.03)
    exact = special.expit(odds)
    is_open = (exact > 0.1) & (exact < 0.9)
    assert is_open.sum() > 1 and not said("has not changed")
    variances = exact * (1 - exact)
    assert_exact(draws[..., is_open], exact[is_open], variances[is_open] ** 0.5, least_ess=100)
    assert_exact(
        draws.sum(axis=2, keepdims=True), exact.sum(), variances.sum() ** 0.5, least_ess=100
    )


@pytest.mark.slow
@pytest.mark.once
def test_a_prior_that_an_indicator_picks_is_integrated_out(said):
    """With the indicators summed, NUTS would stay in the spike or in the slab."""
    with pm.Model():
        g = pm.Bernoulli("g", 0.3, shape=10)
        w = pm.Normal("w", 0, pm.math.switch(g, 1.0, 1e-4), shape=10)
        pm.Normal("y", X @ w, pm.HalfNormal("s", 2), observed=Y)
        idata = run(APM())
    assert said("'w']", logging.INFO) and not said()
    assert_posterior(idata, np.array([log_joint(X[:, subset == 1], 0.3) for subset in SUBSETS]))


@pytest.mark.slow
@pytest.mark.once
def test_indicators_that_cannot_move_one_at_a_time_are_reported(monkeypatch, said):
    monkeypatch.setattr(choice, "candidates", lambda model: ([[]], {}))
    with pm.Model():
        a, b = (pm.Bernoulli(name, 0.5, shape=10) for name in "ab")
        pm.Normal("alike", a - b, 0.05, observed=np.zeros(10))
        pm.Normal("y", X @ (a + b) / 2, pm.HalfNormal("s", 2), observed=Y)
        run(APM(), 400)
    assert said("An integer parameter has not changed in 300 draws: a[0] = 1")


@pytest.mark.slow
@pytest.mark.once
def test_classes_that_index_and_cannot_be_summed(monkeypatch):
    monkeypatch.setattr(choice, "candidates", lambda model: ([[]], {}))
    means, y = np.array([-1.0, 0.0, 2.0]), np.linspace(-1, 2, 6)
    with pm.Model():
        z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=6)
        pm.Normal("y", pm.math.constant(means)[z], observed=y)
        draws = flat(run(APM()), "z")
    chances = special.softmax(np.log([0.2, 0.3, 0.5]) - (y[:, None] - means) ** 2 / 2, axis=1)
    mean = chances @ np.arange(3)
    assert_exact(draws, mean, np.sqrt(chances @ np.arange(3) ** 2 - mean**2))
