"""What `APM()` integrates out of a model, what it says of that, and that the posterior is right."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_apm
from examples.validation.harness import assert_exact, flat
from pymc_apm import APM, RandomEffects
from pymc_apm.model import choice
from pymc_apm.step.core import core_of
from tests.helpers import assert_same_run, reloaded, run

RNG = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(40), 5), RNG.normal(size=(200, 24))
Y = X @ RNG.normal(0, 0.5, 24) + RNG.normal(size=40)[GROUP] + RNG.normal(size=200)
ANSWERS = RNG.integers(2, size=(20, 60))


def covariates():
    eta = X @ pm.Normal("beta", shape=24) + pm.Normal("u", 0, pm.HalfNormal("sd"), shape=40)[GROUP]
    pm.Normal("y", eta, observed=Y)


def item_response():
    a = pm.LogNormal("a", 0, pm.HalfNormal("sd_a"), shape=20)
    pm.Bernoulli("y", logit_p=a[:, None] * pm.Normal("theta", shape=60), observed=ANSWERS)


def correlated_items():
    items = pm.MvNormal("items", pm.Normal("mean", shape=2), np.eye(2) + 0.3, shape=(20, 2))
    eta = pt.exp(items[:, :1]) * (pm.Normal("theta", shape=60) - items[:, 1:])
    pm.Bernoulli("y", logit_p=eta, observed=ANSWERS)


def latent_scales():
    u = pm.Normal("u", 0, pm.Exponential("scale", pm.Gamma("rate", 2, 2), shape=40))
    pm.Normal("y", u[GROUP], observed=Y)


def location_and_scale():
    u, v = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}"), shape=40) for name in "uv")
    pm.Normal("y", u[GROUP], pt.exp(v[GROUP]), observed=Y)


def cut_points():
    s, ordered = pm.HalfNormal("s"), pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, s, shape=3, transform=ordered, initval=[-1, 0, 1])
    pm.OrderedLogistic("y", pm.Normal("u", 0, s, shape=4), cuts, observed=[0, 1, 3, 2])


def simplexes():
    shares = pm.Dirichlet("p", pm.HalfNormal("c") * np.ones(4), shape=(30, 4))
    pm.Multinomial("y", 11, shares, observed=np.tile([1, 0, 4, 6], (30, 1)))


@pytest.mark.parametrize(
    ("build", "first", "kept"),
    [
        (covariates, ["u"], "beta"),
        (item_response, ["theta"], "a"),
        (correlated_items, ["theta"], "items"),
        (latent_scales, ["u"], "scale"),
        (location_and_scale, ["u", "v"], "v"),
        (cut_points, ["u"], "cuts"),
        (simplexes, [], "p"),
    ],
)
def test_the_most_promising_set(build, first, kept):
    with pm.Model() as model:
        build()
    options, reasons = choice.candidates(model)
    assert [rv.name for rv in options[0]] == first and [] in options[:2] and kept in reasons


def exact_covariates():
    """Return the posterior means and sds of beta and sd, by quadrature over sd."""
    grid, same, logs, moments = np.linspace(0.3, 2.5, 111), GROUP[:, None] == GROUP, [], []
    for sd in grid:
        cov = X @ X.T + sd**2 * same + np.eye(200)
        gain = np.linalg.solve(cov, X).T
        logs.append(stats.multivariate_normal.logpdf(Y, cov=cov) - sd**2 / 2)
        mean = np.r_[gain @ Y, sd]
        moments.append([mean, mean**2 + np.r_[1 - np.diag(gain @ X), 0]])
    mean, square = np.tensordot(special.softmax(logs), moments, 1)
    return mean, np.sqrt(square - mean**2)


@pytest.mark.slow
def test_many_covariates_go_by_trajectories_wherever_they_run(said, tmp_path):
    with pm.Model():
        covariates()
        step = APM()
    assert said("out ['u'], with a noise of 0.00 at N=1; ['beta'] stay parameters", logging.INFO)
    idata = run(step)
    assert_exact(flat(idata, "beta", "sd"), *exact_covariates())
    statistics = idata.sample_stats
    assert 1 < statistics["gradient_calls"].mean() < 10 and not statistics["diverging"].any()
    options = {"step": step, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}
    pymc_apm.sample(20, checkpoint=tmp_path, checkpoint_every=0.05, cores=3, **options)
    resumed = pymc_apm.sample(60, checkpoint=tmp_path, cores=1, **options)
    assert_same_run(resumed, run(step, 60, tune=150))


@pytest.mark.slow
def test_random_effects_with_many_covariates():
    counts = RNG.poisson(np.exp(Y / 4))
    with pm.Model():
        eta, sd = X @ pm.Normal("beta", shape=24), pm.HalfNormal("sd")
        ours = run(
            APM(estimator=RandomEffects("poisson", eta=eta, sd=sd, groups=GROUP, observed=counts))
        )
        pm.Poisson("y", pt.exp(eta + sd * pm.Normal("z", shape=40)[GROUP]), observed=counts)
        theirs = flat(
            pm.sample(2000, chains=2, cores=1, random_seed=1, progressbar=False), "beta", "sd"
        )
    assert ours.sample_stats["gradient_calls"].mean() > 1
    assert_exact(flat(ours, "beta", "sd"), theirs.mean(axis=(0, 1)), theirs.std(axis=(0, 1)), 1000)


def regression(design, y=Y):
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("beta", shape=design.shape[1]), observed=y)
        return APM()


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, pytest.param(24, marks=pytest.mark.slow)])
def test_nothing_latent(count, said, tmp_path):
    design = X[:, :count]
    step = regression(design)
    assert said("Integrating out nothing, and sampling with NUTS", logging.INFO)
    idata, cov = reloaded(run(step), tmp_path), np.linalg.inv(design.T @ design + np.eye(count))
    assert_exact(flat(idata, "beta"), cov @ design.T @ Y, np.sqrt(np.diag(cov)))
    evidence = pymc_apm.log_evidence(idata, step, 0)
    exact = stats.multivariate_normal.logpdf(Y, cov=design @ design.T + np.eye(200))
    assert abs(evidence.estimate - exact) < 4.5 * evidence.standard_error
    rows = pymc_apm.add_log_likelihood(idata, step).log_likelihood["blocks"]
    np.testing.assert_allclose(rows, stats.norm.logpdf(Y, flat(idata, "beta") @ design.T))
    with pytest.raises(ValueError, match="does not come from this step"):
        pymc_apm.log_evidence(idata, regression(design + 0.01))
    assert not said()


@pytest.mark.slow
def test_all_latent(said):
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.3, shape=2) + pm.Poisson("k", 0.1), observed=[2.0, 0.5])
        step = APM()
    states = np.array(list(np.ndindex(2, 2, 9)))
    logs = stats.bernoulli.logpmf(states[:, :2], 0.3).sum(1) + stats.poisson.logpmf(
        states[:, 2], 0.1
    )
    logs += stats.norm.logpdf([2, 0.5], states[:, :2] + states[:, 2:]).sum(1)
    idata, mean = run(step), special.softmax(logs) @ states
    assert_exact(flat(idata, "z", "k"), mean, np.sqrt(special.softmax(logs) @ states**2 - mean**2))
    assert pymc_apm.log_evidence(idata, step, 0).estimate == pytest.approx(
        special.logsumexp(logs), abs=0.02
    )
    with pm.Model():
        pm.Normal("y", pm.Normal("u", shape=30), observed=Y[:30])
        assert_exact(flat(run(APM()), "u"), Y[:30] / 2, 0.5**0.5)
    assert not said()


@pytest.mark.slow
def test_a_model_without_data_gives_its_prior_and_a_warning(said):
    with pm.Model():
        pm.Normal("u", pm.Normal("mean"), shape=30)
        assert_exact(flat(run(APM()), "mean", "u"), 0, np.r_[1, np.full(30, 2**0.5)])
    assert said("This model has no data")


def test_a_term_that_cannot_be_translated_keeps_its_variables(said):
    with pm.Model():
        u, v = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}"), shape=3) for name in "uv")
        pm.Normal("y", u, observed=Y[:3])
        pm.Normal("odd", pt.sort(v), observed=[0, 1, 2])
        APM()
    assert said("out ['u']", logging.INFO) and said(
        "['v'] stay parameters ('odd' cannot", logging.INFO
    )


@pytest.mark.slow
def test_smooth_curves_for_the_mean_and_the_spread_are_not_integrated_together():
    x, rng = np.linspace(0, 1, 130), np.random.default_rng(0)
    basis = np.cos(np.pi * np.outer(x, np.arange(1, 31))) * np.exp(-((np.arange(1, 31) / 5) ** 2))
    y = rng.normal(3 * np.sin(9 * x), np.exp(np.sin(12 * x) - 1))
    with pm.Model():
        mean = basis @ (pm.HalfNormal("sd_mean", 3) * pm.Normal("z_mean", shape=30))
        spread = basis[:, :20] @ (pm.HalfNormal("sd_spread") * pm.Normal("z_spread", shape=20))
        pm.Normal("y", mean, pt.exp(spread), observed=y)
        assert [rv.name for rv in core_of(APM()).engine.latent] == ["z_mean"]


@pytest.mark.slow
def test_both_factors_of_a_product_look_hopeless(said):
    answers = np.random.default_rng(0).integers(2, size=(20, 40))
    with pm.Model():
        ability = pm.Normal("ability", 0, pm.HalfNormal("sd"), shape=40)
        slope = pm.LogNormal("slope", 0, pm.LogNormal("sd_slope", 0, 0.1), shape=20)
        pm.Bernoulli("y", logit_p=slope[:, None] * ability, observed=answers)
        APM(marginalize=["ability"])
        assert not said()
        APM(marginalize=["ability", "slope"])
    assert said("looks hopeless")


@pytest.mark.slow
def test_a_hopeless_choice_is_obeyed_with_a_warning(said):
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("scale", pm.HalfNormal("s")), shape=40)
        pm.Normal("y", u, 30, observed=Y[:40])
        step = APM(marginalize=["scale", "u"])
    assert said("looks hopeless") and len(core_of(step).engine.latent) == 2
    with pm.Model():
        cut_points()
        APM(marginalize=["cuts", "u"])
    assert said("An ordered vector or a simplex is being integrated out")


def two_levels():
    with pm.Model() as model:
        centre = pm.Normal("centre", pm.Normal("top"))
        pm.Normal("y", pm.Normal("u", centre, shape=4), observed=np.ones(4))
    return model


@pytest.mark.slow
def test_a_stored_run_keeps_its_own_choice(tmp_path, monkeypatch):
    options = {"tune": 200, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    with monkeypatch.context() as patch:
        patch.setattr(choice, "candidates", lambda model: ([[]], {}))
        old = pymc_apm.sample(100, step=APM(model=two_levels()), checkpoint=tmp_path, **options)
    step = APM(model=two_levels())
    assert core_of(step).engine.latent
    new = pymc_apm.sample(120, step=step, checkpoint=tmp_path, **options)
    assert_same_run(new.isel(draw=slice(100)), old)
    assert pymc_apm.add_log_likelihood(old, step).log_likelihood.sizes["block"] == 4


@pytest.mark.slow
def test_another_step_may_share_a_parameter_that_the_estimator_cannot_see():
    with two_levels() as model:
        steps = [APM(), pm.Metropolis([model["top"]])]
        idata = pm.sample(step=steps, chains=2, cores=1, random_seed=1, progressbar=False)
        assert_exact(flat(idata, "top"), 0.4, 0.6**0.5)


def test_a_random_likelihood_is_refused():
    with pm.Model():
        batch = pm.Minibatch(Y, batch_size=20)
        pm.Normal("y", pm.Normal("mean"), observed=batch, total_size=Y.size)
        with pytest.raises(ValueError, match="itself random"):
            APM()


@pytest.mark.slow
def test_a_gradient_of_nan_cuts_nothing_off():
    with pm.Model():
        x = pm.Normal("x", shape=18, initval=np.full(18, 0.5))
        pm.Normal("y", pt.sqrt(pt.maximum(x[0], 0)), observed=0.3)
        draws = flat(run(APM()), "x")[..., :1]
    grid = np.linspace(-8, 8, 16001)
    weights = special.softmax(-(grid**2 + (0.3 - np.sqrt(np.maximum(grid, 0))) ** 2) / 2)
    mean = weights @ grid
    assert_exact(draws, mean, np.sqrt(weights @ (grid - mean) ** 2), least_ess=200)


@pytest.mark.slow
def test_many_parameters_that_are_all_integers():
    with pm.Model():
        pm.Normal("y", pm.Normal("u", pm.Poisson("k", 3, shape=17)), 2, observed=np.full(17, 4.0))
        draws = flat(run(APM(marginalize=["u"]), 300), "k")
    counts = np.arange(30)
    weights = special.softmax(stats.poisson.logpmf(counts, 3) - (counts - 4) ** 2 / 10)
    mean = weights @ counts
    assert_exact(draws, mean, np.sqrt(weights @ (counts - mean) ** 2), least_ess=100)
