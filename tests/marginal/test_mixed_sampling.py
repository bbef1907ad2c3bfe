"""Whole runs with discrete latent states, and what is done with their results."""

import logging

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_apm
from examples.validation import harness
from pymc_apm import APM, EstimatorError, add_log_likelihood, log_evidence
from pymc_apm.marginal.mixed import branches, integrator
from pymc_apm.step.core import core_of
from tests.helpers import assert_same_run, run
from tests.marginal import hidden_markov as hmm

CAUGHT = np.repeat(np.arange(6), [40, 14, 10, 8, 5, 3])
pytestmark = pytest.mark.filterwarnings("ignore:.*(missing values|updates)")


def capture_recapture():
    """A closed population by data augmentation, with an effect for each animal."""
    with pm.Model() as model:
        is_real = pm.Bernoulli("z", pm.Beta("omega", 2, 2), shape=CAUGHT.size)
        logit = pm.HalfNormal("sd", 1) * pm.Normal("u", shape=CAUGHT.size) - 0.5
        pm.Binomial("y", 5, is_real * pm.math.invlogit(logit), observed=CAUGHT)
    return model


def chances_by_quadrature(omega, sd):
    """Return the chance of each number of captures, and that an animal never caught is real."""
    u, weights = np.polynomial.hermite_e.hermegauss(60)
    p = special.expit(sd[..., None, None] * u - 0.5)
    real = omega[..., None] * (
        stats.binom.pmf(np.arange(6)[:, None], 5, p) @ weights / weights.sum()
    )
    chances = real + (1 - omega[..., None]) * (np.arange(6) == 0)
    return chances, real[..., 0] / chances[..., 0]


@pytest.fixture(scope="module")
def exact():
    """The grids of omega and sd, the log evidence, the posterior on the grid, and the unseen."""
    omega, sd = (np.arange(200) + 0.5) / 200, (np.arange(250) + 0.5) / 50
    chances, unseen = chances_by_quadrature(omega[:, None], sd[None])
    logs = np.log(chances) @ np.bincount(CAUGHT)
    logs += stats.beta.logpdf(omega[:, None], 2, 2) + stats.halfnorm.logpdf(sd)
    return omega, sd, special.logsumexp(logs) - np.log(200 * 50), special.softmax(logs), unseen


def uniforms(idata, exact):
    omega, sd, _, posterior, _ = exact
    columns = [
        np.interp(idata.posterior[name], grid + grid[0], posterior.sum(axis=axis).cumsum())
        for name, grid, axis in (("omega", omega, 1), ("sd", sd, 0))
    ]
    return np.dstack(columns)


@pytest.mark.slow
def test_capture_recapture_with_individual_effects(exact, said):
    step = APM(model=(model := capture_recapture()))
    idata = run(step, 1500)
    assert said("Integrating out ['z', 'u']", logging.INFO) and not said()
    harness.assert_uniform(uniforms(idata, exact))
    *_, evidence, posterior, unseen = exact
    mean = (posterior * 40 * unseen).sum()
    square = (posterior * (40 * unseen * (1 - unseen) + (40 * unseen) ** 2)).sum()
    missed = idata.posterior["z"].values.sum(axis=2, keepdims=True) - 40
    harness.assert_exact(missed, mean, np.sqrt(square - mean**2))

    found = log_evidence(idata, step, 1)
    assert abs(found.estimate - evidence) < 4 * found.standard_error + 0.002
    few = idata.isel(draw=slice(20))
    blocks = add_log_likelihood(few, step).log_likelihood["blocks"].values
    chances = chances_by_quadrature(*(few.posterior[k].values for k in ("omega", "sd")))[0]
    assert np.mean((blocks - np.log(chances[..., CAUGHT])) ** 2, axis=(0, 1)).max() < 0.025**2
    again = pm.sample_posterior_predictive(few, model, progressbar=False, random_seed=1)
    assert not again.posterior_predictive["y"].values[few.posterior["z"].values == 0].any()


@pytest.mark.slow
def test_control_the_likeliest_branch_alone_fails(exact, monkeypatch):
    def largest(logs, rng):
        return logs.max(axis=0), logs.argmax(axis=0)

    monkeypatch.setattr(integrator, "_added_and_picked", largest)
    idata = run(APM(model=capture_recapture()), 400)
    assert harness.worst_z_of_uniforms(uniforms(idata, exact)) > harness.Z_LIMIT


def test_the_guard_stops_a_branch_that_has_lost_a_term(monkeypatch, said):
    summed = branches.summed
    monkeypatch.setattr(branches, "summed", lambda *given: summed(*given)[1:])
    with pytest.raises(EstimatorError, match="Two ways to sum"):
        APM(model=capture_recapture(), marginalize=["z", "u"])
    APM(model=capture_recapture())
    assert said("['u'] stay parameters (their estimates fail)", logging.INFO)


@pytest.mark.slow
def test_the_states_need_no_possible_start_and_a_run_resumes(tmp_path):
    with pm.Model() as model:
        present = pm.Bernoulli("present", pm.Beta("psi", 1, 3), shape=CAUGHT.size)
        p = pm.math.invlogit(pm.Normal("u", 0, pm.HalfNormal("sd"), shape=CAUGHT.size))
        pm.Binomial("y", 5, present * p, observed=CAUGHT)
        step = APM()
    assert not model.initial_point(0)["present"].any()
    short = {"tune": 60, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    whole = run(step, 40, **short)
    pymc_apm.sample(15, step=step, checkpoint=tmp_path, **short)
    assert_same_run(whole, pymc_apm.sample(40, step=step, checkpoint=tmp_path, **short))
    with model:  # NUTS takes this one, and must not meet the impossible start either
        pm.Normal("other", pm.Normal("level"), observed=[0.3])
        beside = run(APM(), 10, **short)
    assert "tree_depth" in beside.sample_stats and beside.posterior["present"][..., 40:].all()


@pytest.mark.slow
def test_hidden_markov_chains_with_gaps(said):
    model, answers = hmm.observed_through_noise(hmm.by_arithmetic, 12, has_gaps=True)
    step, grid = APM(model=model), np.linspace(-4, 5, 181)
    idata = run(step)
    assert said("Integrating out ['first', 'rest', 'y_unobserved']", logging.INFO) and not said()
    totals, chances = map(np.array, zip(*map(answers, grid), strict=True))
    logs = totals + stats.norm.logpdf(grid, 0.5)
    posterior = special.softmax(logs)
    below = np.interp(idata.posterior["s"], grid + 0.025, posterior.cumsum())
    harness.assert_uniform(below[..., None])
    expected = np.einsum("g,gct->ct", posterior, chances[..., 1])
    shares = idata.posterior["states"].mean(("chain", "draw")).values
    assert (
        np.abs(shares - expected) < 4.5 * np.sqrt(expected * (1 - expected) / 1000) + 0.002
    ).all()
    imputed = idata.posterior["y"].values[..., 2] - idata.posterior["states"].values[..., 2]
    assert imputed.std() == pytest.approx(0.6, abs=0.03)

    found = log_evidence(idata, step, 1)
    assert abs(found.estimate - special.logsumexp(logs) - np.log(0.05)) < 4 * found.standard_error
    few = add_log_likelihood(idata.isel(draw=slice(2)), step)
    blocks = few.log_likelihood["blocks"].values[0, 0]
    assert blocks.size == 3
    assert blocks.sum() == pytest.approx(answers(float(few.posterior["s"][0, 0]))[0], abs=1e-4)


def overdispersed(sd):
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.poisson(np.exp(rng.normal(2, sd, (100, 1)))), 0.6, (100, 3))
    rate = pm.math.exp(pm.Normal("u", pm.Normal("mean", 2), pm.HalfNormal("sd"), shape=100))
    pm.Binomial("y", pm.Poisson("z", rate, initval=y.max(axis=1))[:, None], 0.6, observed=y)


def two_classes_for_each_effect(apart):
    z, u = pm.Bernoulli("z", 0.5, shape=(30, 2)), pm.Normal("u", 0, 2, shape=(30, 1))
    pm.Normal(
        "y", apart * (z - 0.5) + u + pm.Normal("mean", 0, 0.1), 0.3, observed=np.zeros((30, 2))
    )


def many_classes_for_each_pair(apart):
    z, u = pm.Bernoulli("z", 0.5, shape=(15, 5)), pm.Normal("u", 0, 2, shape=(15, 2))
    mean = u[:, :1] + u[:, 1:] * np.linspace(-0.1, 0.1, 5) + pm.Normal("mean", 0, 0.1)
    pm.Normal("y", apart * (z - 0.5) + mean, 0.3, observed=np.zeros((15, 5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "size", "chosen"),
    [
        (overdispersed, 0.0, ["u", "z"]),
        (overdispersed, 0.7, ["u", "z"]),
        (two_classes_for_each_effect, 0.2, ["z", "u"]),
        (two_classes_for_each_effect, 4.0, ["z", "u"]),  # each combination has its own Gaussian
        (many_classes_for_each_pair, 4.0, ["z"]),
    ],
)
def test_effects_are_integrated_where_that_is_safe_and_removes_a_funnel(build, size, chosen):
    with pm.Model():
        build(size)
        assert [rv.name for rv in core_of(APM()).engine.latent] == chosen
