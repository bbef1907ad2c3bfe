"""A run that will take many minutes says so, with the cause and the parameters."""

import logging
import threading

import pytest

import pymc_apm
from pymc_apm import APM
from pymc_apm.step import waiting
from tests.helpers import noisy, run, theta_model

KEPT = {
    **{"warmup_phase": 0, "estimator_calls": 2, "steps_per_draw": 2, "gradient_calls": 0},
    **{"estimate_particles": 4, "sigma_hat": 0.5, "target_sigma": 0.8},
}


@pytest.fixture(autouse=True)
def _impatient(monkeypatch, _no_forecasts):
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)


def messages(seconds, **changes):
    forecast = waiting.Forecast(may_raise_n=True)
    texts = (forecast.message(KEPT | changes, own, lambda: "sd=3") for own in seconds)
    return [text for text in texts if text]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "one estimate, with any gradients, takes 0.3 s"),
        ({"estimate_particles": 5000}, "N is 5000"),
        ({"gradient_calls": 2046}, "a trajectory takes 1023 gradients"),
        ({"estimator_calls": 150}, "a draw takes 150 estimates"),
    ],
)
def test_the_cause_is_named_once(changes, cause):
    (text,) = messages([0.6] * 20, **changes)
    assert "about 10 minutes" in text and "sd=3" in text and cause in text


def test_a_quick_run_is_silent_although_one_draw_compiled():
    assert not messages([30.0, *[0.001] * 20])


def test_an_n_that_has_yet_to_climb_is_foreseen():
    assert not messages([0.02] * 5, warmup_phase=4)
    assert "the noise is 3.00" in messages([0.02] * 5, warmup_phase=4, sigma_hat=3.0)[0]


@pytest.mark.parametrize("is_own_runner", [False, True])
def test_both_runners_speak_and_the_draws_are_the_same(is_own_runner, monkeypatch, said):
    step = APM(estimator=noisy(), model=theta_model())
    quiet = run(step, 30, tune=60)
    assert not said("will be slow")
    monkeypatch.setattr(waiting, "MANY_MINUTES", 0.0)
    monkeypatch.setattr("pymc_apm.runs.executors.Dispatcher.longest_segment", 0.0)
    options = {"tune": 60, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    idata = pymc_apm.sample(30, step=step, **options) if is_own_runner else run(step, 30, tune=60)
    (text,) = said("will be slow")
    assert "theta=" in text and idata.posterior["theta"].equals(quiet.posterior["theta"])


def test_reminders_come_while_a_block_runs_and_then_stop(said):
    has_spoken, threads = threading.Event(), threading.active_count()
    with waiting.reminders(0.01, lambda seconds: has_spoken.set() or "still at it"):
        assert has_spoken.wait(30)
    assert said("still at it", logging.INFO) and threading.active_count() == threads
