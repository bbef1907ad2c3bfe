"""``target_accept`` shortens the steps, whether the step or ``pm.sample`` is given it."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_apm
from examples.validation import harness
from pymc_apm import APM, CheckpointError
from tests.helpers import assert_same_run, noisy, run, theta_model

SHORT = {"draws": 20, "tune": 300, "chains": 1}


def skewed_model():
    """Each rate has a Gamma(0.5, 2) posterior, whose log is far from a Gaussian."""
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.5, 1, shape=6), observed=np.zeros(6))
    return model


@pytest.mark.parametrize("aim", [0.9, 0.98])
def test_the_steps_are_accepted_about_as_often_as_asked_and_the_chain_is_exact(aim):
    step = APM(model=skewed_model(), target_accept=aim)
    rates = harness.flat(run(step), "rate")
    harness.assert_uniform(stats.gamma.cdf(2 * rates, 0.5), least_ess=400)
    sampler, accepted = step._chain.sampler, []
    hamiltonian = sampler.tuning.proposal.hamiltonian
    for seed in range(500):
        sampler.advance(1)
        accepted.append(sampler.trajectory(hamiltonian, hamiltonian.step_size, seed).acceptance)
    assert (1 - aim) / 4 < 1 - np.mean(accepted) < 2 * (1 - aim)


@pytest.mark.lowest
@pytest.mark.parametrize("cores", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_pm_sample_sets_it_for_one_call(cores):
    options, step = SHORT | {"cores": cores, "chains": cores}, APM(model=skewed_model())
    usual, asked = run(step, **options), run(step, target_accept=0.98, **options)
    assert asked.sample_stats["gradient_calls"].sum() > usual.sample_stats["gradient_calls"].sum()
    assert_same_run(asked, run(APM(model=skewed_model(), target_accept=0.98), **options))
    assert_same_run(asked, run(step, nuts={"target_accept": 0.98}, **options))
    assert_same_run(usual, run(step, **options))


@pytest.mark.slow
@pytest.mark.parametrize("other", [None, pm.Metropolis])
def test_it_reaches_a_step_among_others_and_a_nuts_that_pymc_adds(other, monkeypatch):
    aims, make_nuts = [], pm.NUTS.__init__

    def noted(self, *arguments, **options):
        aims.append(options["target_accept"])
        make_nuts(self, *arguments, **options)

    monkeypatch.setattr(pm.NUTS, "__init__", noted)
    with theta_model() as model:
        spare, step = pm.Normal("spare"), APM([model["theta"]], estimator=noisy())
        steps = [step, other([spare])] if other else step
        pm.sample(5, tune=5, step=steps, target_accept=0.93, chains=1, progressbar=False)
    assert step._chain.settings.target_accept == 0.93 and aims == ([] if other else [0.93])


def test_other_options_for_nuts_get_one_warning(said):
    run(APM(estimator=noisy(), model=theta_model()), 5, tune=5, nuts={"max_treedepth": 12})
    assert len(said("options for NUTS (max_treedepth)")) == 1


@pytest.mark.parametrize("value", [0, 1, 95, "high", np.nan, True])
def test_what_is_no_rate_is_refused(value):
    with pytest.raises(ValueError, match="target_accept must lie between 0 and 1"):
        APM(estimator=noisy(), model=theta_model(), target_accept=value)
    with pytest.raises(ValueError, match="target_accept must lie between 0 and 1"):
        run(APM(estimator=noisy(), model=theta_model()), target_accept=value)


def test_a_checkpoint_keeps_to_it(tmp_path):
    options = {"tune": 5, "chains": 1, "cores": 1, "progressbar": False, "checkpoint": tmp_path}
    pymc_apm.sample(5, step=APM(model=skewed_model(), target_accept=0.9), **options)
    with pytest.raises(CheckpointError, match=r"its target_accept was 0\.9"):
        pymc_apm.sample(5, step=APM(model=skewed_model()), **options)
