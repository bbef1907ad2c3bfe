"""The steps on each kind of PyMC model."""

import io
import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
from rich.console import Console
from scipy import special

from examples import models
from examples.validation import cases
from examples.validation.harness import assert_exact, flat
from pymc_apm import APM, PM, summary
from pymc_apm.chain.chain import STATISTICS
from tests.helpers import MEAN, SD, noisy, reloaded, run, theta_model


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        "respiratory",
        *(pytest.param(s, marks=pytest.mark.once) for s in ("synthetic", "volatility")),
    ],
)
def test_default_run_matches_the_reference(study, said):
    model, estimator = getattr(models, study)()
    idata = run(APM(estimator=estimator, model=model))
    exact, draws = models.reference(study), flat(idata, *(rv.name for rv in model.free_RVs))
    assert_exact(draws, exact["mean"], exact["sd"], exact.get("reference_ess", np.inf))
    assert max(float(az.rhat(draws[..., i])) for i in range(draws.shape[2])) <= 1.01
    assert not said()


@pytest.mark.slow
def test_inputs_data_dims_potentials_and_observed_variables():
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        centre = pm.Data("centre", [1.0, -1.0], dims="site")
        beta = pm.Normal("beta", dims="site")
        pm.Normal("seen", beta, 1, observed=centre)
        pm.Potential("pull", -0.5 * (beta**2).sum())
        error = pm.Deterministic("error", beta - centre, dims="site")
        estimator = cases.noisy(
            lambda params: -0.5 * params["weight"] * (params["error"] ** 2).sum()
        )
        step = APM(estimator=estimator, inputs={"error": error, "weight": 2})
    idata = run(step)
    assert_exact(flat(idata, "beta"), [0.6, -0.6], 5**-0.5)
    assert list(idata.posterior["site"].values) == ["a", "b"] and "error" in idata.posterior

    pm.set_data({"centre": [5.0, 0.0]}, model=model)
    assert_exact(flat(run(step), "beta"), [3, 0], 5**-0.5)
    pm.set_data({"centre": [5.0, 0.0, 10.0]}, coords={"site": list("abc")}, model=model)
    assert_exact(flat(run(step, cores=2), "beta"), [3, 0, 6], 5**-0.5)


def test_initvals_are_where_the_chain_starts():
    seen = []
    with pm.Model():
        pm.HalfNormal("scale")
        step = APM(estimator=lambda params, n, rng: seen.append(params["scale"]) or 0.0)
    run(step, 1, tune=1, chains=1, initvals={"scale": 7.0})
    assert seen[0] == pytest.approx(7.0)


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.parametrize("other", [None, pm.Metropolis])
def test_compound_step(other):
    with pm.Model():
        centre = pm.Normal("centre")
        theta = pm.Normal("theta", centre, 1)
        step = APM(estimator=noisy(), inputs={"theta": theta})
        steps = [step, other([centre])] if other else step
        idata = pm.sample(3000, step=steps, chains=2, cores=1, random_seed=1)
    assert [value.name for value in step.vars] == ["theta"]
    cov = np.linalg.inv([[2, -1], [-1, 5]])
    assert_exact(flat(idata, "centre", "theta"), cov @ [0, 4], np.sqrt(np.diag(cov)))
    stats = idata.sample_stats
    assert (stats["estimator_calls"] <= stats["steps_per_draw"]).all()
    assert ("acceptance_rate" if other is None else "accepted") in stats
    assert summary(idata)["accept_rate"].between(0.2, 0.7).all()


@pytest.mark.slow
@pytest.mark.lowest
def test_two_steps_with_an_estimator_each():
    with theta_model() as model:
        other = pm.Normal("other")
        first = APM([model["theta"]], estimator=noisy())
        second = PM(estimator=noisy(), inputs={"theta": -other}, n_particles=77)
        idata = pm.sample(step=[first, second], chains=2, cores=1, random_seed=1)
    assert_exact(flat(idata, "theta", "other"), [MEAN, -MEAN], SD)
    assert list(summary(idata).loc[1, "n_particles"]) == [77, 77]


@pytest.mark.slow
def test_an_index_is_not_evaluated_outside_its_support():
    with pm.Model():
        k = pm.Categorical("k", [0.2, 0.3, 0.5])
        logs = pm.math.constant(np.log([5.0, 1.0, 0.4]))
        step = APM(estimator=cases.noisy(lambda params: params["log"]), inputs={"log": logs[k]})
    chances = special.softmax(np.log([1.0, 0.3, 0.2]))
    mean = chances @ np.arange(3)
    assert_exact(flat(run(step), "k"), mean, np.sqrt(chances @ (np.arange(3) - mean) ** 2))


def test_one_call_per_proposal_none_outside_the_support_and_the_estimate_is_carried():
    calls = []

    def estimator(params, n, rng):
        calls.append((params["theta"], noisy()(params, n, rng)))
        return calls[-1][1]

    with pm.Model():
        pm.Uniform("theta", 0.5, 1.5, default_transform=None)
        step = APM(estimator=estimator, steps_per_draw=1)
    counts = []
    idata = run(step, 2000, chains=1, callback=lambda trace, draw: counts.append(len(calls)))
    stats, theta = idata.sample_stats, idata.posterior["theta"].values[0]
    assert all(0.5 <= value <= 1.5 for value, _ in calls)
    assert set(np.diff(counts[999:])) == {0, 1}
    assert list(np.diff(counts[999:])) == list(stats["estimator_calls"].values[0])
    estimates, stayed = stats["log_likelihood_estimate"].values[0], np.diff(theta) == 0
    assert stayed.any() and ((np.diff(estimates) == 0) == stayed).all()
    assert ((stats["accept_rate"].values[0, 1:] == 0) == stayed).all()
    assert set(zip(theta, estimates, strict=True)) <= set(calls)


def test_the_estimator_is_spared_values_that_the_prior_all_but_excludes():
    seen = []

    def estimator(params, n, rng):
        seen.append(params["sd"])
        return -params["sd"] - 5

    with pm.Model():
        pm.HalfNormal("sd", 0.3)
        run(APM(estimator=estimator), chains=4)
    assert max(seen) < 20 * 0.3


def test_a_zero_estimate_is_a_counted_rejection():
    zeros = []

    def estimator(params, n, rng):
        zeros.append(params["theta"] > 0.1)
        return -np.inf if zeros[-1] else 0.0

    idata = run(APM(estimator=estimator, model=theta_model()), discard_tuned_samples=False)
    assert idata.posterior["theta"].max() <= 0.1
    groups = (idata.warmup_sample_stats, idata.sample_stats)
    assert sum(int(stats["zero_estimates"].sum()) for stats in groups) == sum(zeros) > 0
    assert sum(int(stats["estimator_calls"].sum()) for stats in groups) == len(zeros)


@pytest.mark.slow
@pytest.mark.lowest
def test_arviz_and_netcdf_take_the_result(tmp_path):
    idata = run(APM(estimator=noisy(), model=theta_model()), 300, discard_tuned_samples=False)
    loaded = reloaded(idata, tmp_path)
    for group in ("sample_stats", "warmup_sample_stats"):
        assert set(getattr(loaded, group).data_vars) == set(STATISTICS)
        for name in STATISTICS:
            np.testing.assert_array_equal(getattr(loaded, group)[name], getattr(idata, group)[name])
    assert list(az.summary(loaded).index) == ["theta"] and az.ess(loaded)["theta"] > 100
    assert az.plot_trace(loaded) is not None and az.plot_autocorr(loaded) is not None


def test_progress_bar_shows_n_noise_and_acceptance(monkeypatch):
    screen = io.StringIO()  # PyMC keeps the stderr it saw on import, which capsys cannot replace
    monkeypatch.setattr(Console, "file", screen)
    monkeypatch.setenv("COLUMNS", "160")
    run(PM(estimator=noisy(), n_particles=123, model=theta_model()), 20, progressbar=True)
    assert all(text in screen.getvalue() for text in ("Phase", " N ", "σ̂", "Accept", "123"))


@pytest.mark.parametrize("width", [80, 90, 100])
def test_progress_bar_leaves_room_for_the_times(monkeypatch, width):
    screen = io.StringIO()
    monkeypatch.setattr(Console, "file", screen)
    monkeypatch.setenv("COLUMNS", str(width))
    run(PM(estimator=noisy(), n_particles=123, model=theta_model()), 20, progressbar=True)
    rows = [line for line in screen.getvalue().splitlines() if "sampling" in line]
    assert rows and all(len(re.findall(r"\d:\d\d:\d\d", row)) == 2 for row in rows)
    assert re.search(r"N 123\s+σ̂ \S+\s+acc \d", re.sub(r"draws/s", "", screen.getvalue()))
