"""One chain on many workers: the same draws, whatever happens to the guesses."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytest

import pymc_apm as apm
from pymc_apm.runs import executors
from pymc_apm.workers.payload import Payload
from tests import linear_gaussian as lg
from tests.helpers import assert_same_run, noisy, theta_model

OPTIONS = {
    "tune": 40,
    "chains": 1,
    "random_seed": 1,
    "progressbar": False,
    "discard_tuned_samples": False,
}
GROUPS = ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats")


@pytest.fixture(autouse=True)
def _always_spread(monkeypatch):
    monkeypatch.setattr(executors, "_WORTH_SPREADING", {True: 0.0, False: 0.0})


def sample(estimator, draws=60, **options):
    return apm.sample(
        draws, step=apm.APM(estimator=estimator, model=theta_model()), **OPTIONS | options
    )


class Counting(ThreadPoolExecutor):
    def __init__(self, threads):
        super().__init__(threads)
        self.futures, self.widest, self.payloads = [], 0, 0

    def submit(self, function, *arguments):
        self.payloads += any(isinstance(argument, Payload) for argument in arguments)
        self.futures = [future for future in self.futures if not future.done()]
        self.futures.append(super().submit(lambda: time.sleep(0.001) or function(*arguments)))
        self.widest = max(self.widest, len(self.futures))
        return self.futures[-1]


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 3])
def test_any_number_of_workers_gives_the_draws_of_one(chains, tmp_path):
    alone = sample(noisy(), cores=1, chains=chains)
    sample(noisy(), 20, cores=4, chains=chains, checkpoint=tmp_path)
    with Counting(8) as executor:
        spread = sample(noisy(), cores=8, chains=chains, checkpoint=tmp_path, executor=executor)
    assert_same_run(alone, spread, GROUPS)
    assert chains < executor.widest <= 8 + chains and executor.payloads <= 8


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["raises", "dies"])
def test_a_failure_where_the_chain_never_goes_stops_nothing(fate, tmp_path):
    seen, main = [], os.getpid()
    alone = sample(
        lambda params, n, rng: seen.append(float(params["theta"])) or noisy()(params, n, rng),
        cores=1,
    )
    known, marks = frozenset(seen), str(tmp_path / "failures")

    def fragile(params, n, rng):
        if float(params["theta"]) not in known and os.getpid() != main:
            with open(marks, "a") as file:
                file.write("x")
            if fate == "raises":
                raise OverflowError
            if os.path.getsize(marks) < 4:
                os._exit(1)
        return noisy()(params, n, rng)

    assert_same_run(alone, sample(fragile, cores=3), GROUPS)
    assert os.path.getsize(marks) > 0


def test_a_failure_on_the_chains_way_is_reported_as_on_one_core():
    def broken(params, n, rng):
        return 1 / 0 if params["theta"] > 1 else noisy()(params, n, rng)

    messages = []
    for cores in (1, 3):
        with pytest.raises(apm.EstimatorError, match="ZeroDivisionError") as caught:
            sample(broken, cores=cores)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.slow
def test_latent_values_come_back_from_the_workers():
    with pm.Model():
        pm.Poisson(
            "y", pm.math.exp(pm.Normal("u", 0, pm.HalfNormal("sd"), shape=3)), observed=[0, 2, 5]
        )
        step = apm.APM(marginalize=["u"])
    assert_same_run(*(apm.sample(30, step=step, cores=cores, **OPTIONS) for cores in (1, 3)))


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    estimator = lg.make_filter(
        lg.FULL[:2], compile=False, simulate_observation=lambda params, t, x, rng: rng.normal(x)
    )
    step = apm.APM(estimator=estimator, model=lg.make_model())
    idata = apm.sample(100, step=step, cores=1, **OPTIONS)

    def results(**where):
        predicted = apm.sample_predictive(idata, step, 1, **where).posterior_predictive["y"]
        return (
            apm.log_evidence(idata, step, 1, **where),
            apm.sample_latent(idata, step, 1, **where).values.tolist(),
            predicted.values.tolist(),
        )

    with ThreadPoolExecutor(2) as executor:
        assert results() == results(cores=2) == results(executor=executor)


@pytest.mark.slow
def test_a_worker_that_only_estimates_need_not_load_pymc():
    code = "import sys; from pymc_apm.workers import pool, estimates; print('pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_lone_chain_whose_estimator_cannot_be_sent_runs_here():
    lock = threading.Lock()
    assert_same_run(
        sample(lambda *call: lock and noisy()(*call), cores=4), sample(noisy(), cores=1)
    )
