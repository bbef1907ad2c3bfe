import importlib
import io
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from rich.console import Console
from rich.progress import Progress

import pymc_apm
from examples import models
from pymc_apm import APM, EstimatorError, summary
from pymc_apm.step import progress
from tests.helpers import assert_same_run, noisy, run, theta_model

OPTIONS = {"tune": 300, "chains": 2, "random_seed": 1, "discard_tuned_samples": False}
GROUPS = ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats")


def sample(step, draws=200, **options):
    return pymc_apm.sample(
        draws, step=step, **{"progressbar": False, "cores": 1, **OPTIONS, **options}
    )


def make_step(estimator):
    with pm.Model(coords={"side": ["left", "right"]}):
        theta = pm.Normal("theta", initval="prior")
        pm.Deterministic("double", 2 * pm.HalfNormal("scale", dims="side"), dims="side")
        pm.Poisson("count", 3)
        pm.Normal("seen", theta, observed=[0.3])
        return APM(estimator=estimator)


@pytest.fixture(scope="module")
def step():
    return make_step(noisy())


@pytest.fixture(scope="module")
def expected(step):
    return run(step, 200, **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_the_result_is_that_of_pm_sample(step, expected, cores):
    idata = sample(step, cores=cores)
    assert type(idata) is type(expected)
    assert_same_run(idata, expected, (*GROUPS, "observed_data"))
    assert idata.posterior.attrs.keys() == expected.posterior.attrs.keys()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*[cC]hain")
@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_transformed_variables_with_named_dimensions():
    import pymc.dims

    with pm.Model(coords={"side": ["left", "right"]}):
        pymc.dims.HalfNormal("sd", 1, dims="side")
        step = APM(estimator=lambda params, n, rng: -params["sd"].sum())
    assert_same_run(sample(step, 20), run(step, 20, **OPTIONS))


@pytest.mark.slow
def test_where_segments_end_changes_nothing(step, expected, tmp_path):
    assert_same_run(sample(step, checkpoint=tmp_path, checkpoint_every=0), expected, GROUPS)


@pytest.mark.slow
def test_threads_and_a_built_in_estimator():
    model, estimator = models.respiratory()
    step = APM(estimator=estimator, model=model)
    with ThreadPoolExecutor(2) as pool:
        assert_same_run(sample(step, executor=pool), run(step, 200, **OPTIONS))
        assert pool.submit(int).result() == 0  # still open


@pytest.mark.slow
def test_dask_gives_the_same_draws_even_if_a_worker_is_killed(step, expected, tmp_path):
    from distributed import Client, LocalCluster

    marker, plain, calls = tmp_path / "killed", noisy(), []

    def fatal(params, n, rng):
        calls.append(n)
        if len(calls) == 500:
            time.sleep(0.6)  # ends the first segment, so that the kill lands mid-run
        if len(calls) == 1500 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return plain(params, n, rng)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_same_run(sample(step, executor=client.get_executor()), expected, GROUPS)
        assert_same_run(sample(make_step(fatal), executor=client), expected, GROUPS)
    assert marker.exists() and not calls


@pytest.mark.slow
@pytest.mark.lowest
def test_dask_passes_the_calls_of_a_result_on_unchanged(step, expected):
    from distributed import Client

    options = {"processes": False, "protocol": "tcp://", "n_workers": 1, "threads_per_worker": 1}
    with Client(host="127.0.0.1", dashboard_address=None, **options) as client:
        there = pymc_apm.log_evidence(expected, step, 1, executor=client)
    assert there.estimate == pymc_apm.log_evidence(expected, step, 1).estimate


def test_progress_and_messages(capsys, said):
    sample(APM(estimator=noisy(), model=theta_model()), tune=0, progressbar=True, cores=2)
    shown = capsys.readouterr().out
    assert "chain 1" in shown and "200/200" in shown and "σ̂" in shown
    assert len(said("Warm-up was too short")) == 1


def test_an_error_in_a_worker_keeps_its_message():
    with pytest.raises(EstimatorError, match=r"(?s)NaN.*N=32 at theta=0"):
        sample(APM(estimator=lambda params, n, rng: np.nan, model=theta_model()), cores=2)


def test_anything_but_one_step_that_owns_everything_is_refused():
    with theta_model() as model:
        other = pm.Normal("other")
        partial = APM([model["theta"]], estimator=noisy())
        for step in (partial, [partial], pm.Slice([other])):
            with pytest.raises((TypeError, ValueError), match=r"use pm\.sample"):
                sample(step)


def test_tune_none_means_the_default():
    step = APM(estimator=noisy(), model=theta_model())
    assert sample(step, 5, tune=None).warmup_posterior.sizes["draw"] == 1000


def test_ctrl_c_returns_the_chains_that_have_draws_despite_per_chain_initvals():
    def estimator(params, n, rng):
        if params["theta"] == -7:
            raise KeyboardInterrupt
        return noisy()(params, n, rng)

    step, starts = APM(estimator=estimator, model=theta_model()), [{"theta": 0.0}, {"theta": -7.0}]
    with mock.patch("pymc_apm.runs.scheduler.Scheduler.run", first_chain_only):
        assert sample(step, 5, tune=5, initvals=starts).posterior.sizes["chain"] == 1


def first_chain_only(scheduler, dispatcher, *_, **__):
    for record in scheduler.records:
        record.segments.append(dispatcher.submit(0, scheduler._task(record, 60), 1).result())


def test_a_worker_with_an_older_module_is_reported(tmp_path, monkeypatch, said):
    (tmp_path / "study.py").write_text(
        "SHIFT = 1.0\ndef estimator(params, n, rng):\n    return -(params['theta'] - SHIFT) ** 2\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    study = importlib.import_module("study")
    step = APM(estimator=study.estimator, model=theta_model())
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        sample(step, 5, tune=5, executor=pool)
        assert not said("A worker")
        study.SHIFT = -5.0
        idata = sample(step, 5, tune=5, executor=pool)
    assert said("other code or values for SHIFT")
    assert "other_worker" in summary(idata).attrs["warnings"]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize("width", [30, 200])
def test_progress_is_shown_on_an_output_without_unicode(encoding, width, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", output)
    monkeypatch.setenv("COLUMNS", str(width))
    step = pymc_apm.APM(estimator=noisy(), model=theta_model())
    idata = pymc_apm.sample(5, step=step, tune=5, chains=1, cores=1, random_seed=1)
    assert idata.posterior.sizes["draw"] == 5
    with Progress(*progress.columns(), console=Console()) as display:  # as in pm.sample
        display.add_task("", **progress.fields({}))
    assert b"sigma" in output.buffer.getvalue()
