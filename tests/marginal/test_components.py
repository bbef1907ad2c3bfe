"""Mixtures without an indicator, against the same likelihoods with the latent values summed out."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from examples.validation.harness import flat
from pymc_apm import APM
from pymc_apm.marginal import analysis
from tests.helpers import run
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import subject_of
from tests.marginal.test_lone_values import assert_posterior, normal

Y, W = np.random.default_rng(0).normal(0, 1.5, (6, 2)), np.array([0.3, 0.7])
COUNTS, DESIGN = np.array([0, 1, 4, 9]), np.array([[1.0, -1], [1, 2]])


def mixed(weights, *log_densities):
    return special.logsumexp(np.stack(log_densities, axis=-1), axis=-1, b=weights).sum()


def vectors(s):
    laws = [pm.MvNormal.dist([0, 0], 1e-4 * np.eye(2)), pm.MvNormal.dist([1, 1], s * np.eye(2))]
    pm.Normal("y", pm.Mixture("u", W, laws, shape=(6, 2)), observed=Y)


def gammas(s):
    laws = [pm.Gamma.dist(400, 400), pm.Gamma.dist(400, 50), pm.Gamma.dist(3, s)]
    log = pm.distributions.transforms.log
    u = pm.Mixture("u", [0.2, 0.3, 0.5], laws, shape=4, default_transform=log)
    pm.Poisson("y", u, observed=COUNTS)


#: A model at s = 1, and its log-likelihood.
KINDS = {
    "spike and slab": (
        lambda s: pm.Normal(
            "y", pm.NormalMixture("u", W, 0, sigma=[0.01, 3 * s], shape=6), observed=Y[:, 0]
        ),
        mixed(W, normal(Y[:, 0], 0, np.hypot(1, 0.01)), normal(Y[:, 0], 0, 10**0.5)),
    ),
    "accurate or junk": (
        lambda s: pm.NormalMixture(
            "y", W, pm.Normal("u", 0, s, shape=(6, 1)) * [1, 0], sigma=[0.02, 1.5], observed=Y[:, 0]
        ),
        mixed(W, normal(Y[:, 0], 0, np.hypot(1, 0.02)), normal(Y[:, 0], 0, 1.5)),
    ),
    "vectors": (
        vectors,
        mixed(W, normal(Y, 0, 1.0001**0.5).sum(axis=1), normal(Y, 1, 2**0.5).sum(axis=1)),
    ),
    "two in a block": (
        lambda s: pm.Normal(
            "y",
            pm.NormalMixture("u", W, 0, sigma=[0.01, 2 * s], shape=(6, 2)) @ DESIGN.T,
            observed=Y,
        ),
        mixed(
            np.outer(W, W).ravel(),
            *(
                stats.multivariate_normal(cov=np.eye(2) + DESIGN * variances @ DESIGN.T).logpdf(Y)
                for variances in itertools.product([1e-4, 4], repeat=2)
            ),
        ),
    ),
    "three gammas": (
        gammas,
        mixed(
            [0.2, 0.3, 0.5],
            *(
                stats.nbinom.logpmf(COUNTS, a, b / (1 + b))
                for a, b in [(400, 400), (400, 50), (3, 1)]
            ),
        ),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_component_is_counted(kind):
    build, exact = KINDS[kind]
    subject = subject_of(build, s_log__=0.0)
    logs, picks = subject.estimates(2, 500)
    assert z_of_mean(logs, exact, error=1e-5) < 4.5 and logs.std() < 0.3
    assert picks.shape[1] == subject.point[subject.engine.values[0].name].size


@pytest.mark.parametrize("kind", ["vectors", "two in a block"])
def test_control_one_gaussian_loses_components(kind, monkeypatch):
    monkeypatch.setattr(analysis, "with_indicators", lambda terms, _: (terms, 0))
    build, exact = KINDS[kind]
    assert np.median(subject_of(build, s_log__=0.0).estimates(2, 100)[0]) < exact - 1


def test_the_draws_come_from_each_component_by_its_posterior_chance():
    picks = subject_of(KINDS["accurate or junk"][0], s_log__=0.0).estimates(1, 4000)[1]
    odds = W[0] * stats.norm.pdf(Y[:, 0]) / (W[1] * stats.norm.pdf(Y[:, 0], 0, 1.5))
    by_chance = stats.norm.cdf(Y[:, 0] + 0.1) - stats.norm.cdf(Y[:, 0] - 0.1)
    near = (odds + by_chance) / (1 + odds)
    errors = (np.abs(picks - Y[:, 0]) < 0.1).mean(axis=0) - near
    assert (np.abs(errors) < 4.5 * np.sqrt(near * (1 - near) / 4000)).all()


@pytest.mark.slow
def test_many_light_modes_decide_their_weight(said):
    y = np.random.default_rng(0).normal(0, 3, 400).clip(-4, 4)
    with pm.Model():
        w = pm.Uniform("w", 0, 0.015)
        u = pm.NormalMixture("u", w=pt.stack([1 - w, w]), mu=[0, 4], sigma=0.1, shape=400)
        pm.Normal("y", u, 6, observed=y)
        idata = run(APM())
    grid, sd = (np.arange(300) + 0.5) / 20_000, np.hypot(6, 0.1)
    logs = [mixed([1 - w, w], normal(y, 0, sd), normal(y, 4, sd)) for w in grid]
    assert_posterior(flat(idata, "w"), grid, logs)
    assert not said()
