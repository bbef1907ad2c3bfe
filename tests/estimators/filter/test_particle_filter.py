import copy
import functools
import os
import signal
import threading
import tracemalloc
from types import ModuleType

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_apm import APM, EstimatorError, ParticleFilter
from pymc_apm.estimators.filter.compiled import CompiledLoop
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.numerics.resampling import systematic
from tests.helpers import assert_same_run, run
from tests.linear_gaussian import FULL, GAPS, kalman, make_filter, make_model

PARAMS = {"level": 0.5}


@functools.cache
def prepared(compiled):
    estimator = make_filter(FULL, compile=compiled)
    engine_of(estimator).prepare(PARAMS)
    return estimator


def filter_for(observed, compiled, **options):
    """Share one compilation, which takes seconds, among the tests."""
    estimator = make_filter(observed, compile=compiled, **options)
    engine_of(estimator).compiler.loop = engine_of(prepared(compiled)).compiler.loop
    return estimator


def errors_from(estimator, exact, n, count=3000, params=PARAMS):
    """Return how many standard errors the mean estimate is from the exact likelihood."""
    rng = np.random.default_rng(n)
    ratios = np.exp([estimator(params, n, rng) - exact for _ in range(count)])
    return abs(ratios.mean() - 1) / (ratios.std() / np.sqrt(count))


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("n", [2, 5, 50])
@pytest.mark.parametrize("threshold", [1, 0, 0.7], ids=["always", "never", "adaptive"])
@pytest.mark.parametrize("observed", [FULL, GAPS], ids=["full", "gaps"])
@pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "numpy"])
def test_mean_estimate_matches_kalman(n, threshold, observed, compiled):
    estimator = filter_for(observed, compiled, ess_threshold=threshold)
    assert errors_from(estimator, kalman(0.5, observed), n) < 4


@pytest.mark.slow
@pytest.mark.once
def test_control_that_keeps_the_best_particle_fails(monkeypatch):
    def greedy(weights, uniform, parents):
        parents[:] = weights.argmax()

    monkeypatch.setattr("pymc_apm.estimators.filter.loop.systematic", greedy)
    assert errors_from(filter_for(FULL, False, ess_threshold=1), kalman(0.5, FULL), 50) > 4


@given(
    st.lists(st.sampled_from([0, 1e-9, 0.3, 1, 7.5]), min_size=1).filter(any), st.floats(0, 0.999)
)
def test_systematic_resampling_rounds_each_expected_count(weights, uniform):
    weights, parents = np.array(weights, float), np.empty(len(weights), np.uint32)
    systematic(weights, uniform, parents)
    counts = np.bincount(parents, minlength=weights.size)
    assert (abs(counts - weights / weights.mean()) < 1 + 1e-9).all()
    assert not counts[weights == 0].any()


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("compiled", [True, False])
def test_guided_proposals_are_unbiased_and_quieter(compiled):
    def proposal(params, t, x, y, rng):
        mean = params["level"] + 0.7 * (x - params["level"])
        centre, z = mean + 0.26 * (y - mean), rng.standard_normal(x.size)
        new = centre + 0.52 * z
        return new, 0.5 * z**2 - 0.5 * ((new - mean) / 0.6) ** 2 + np.log(0.52 / 0.6)

    def initial_proposal(params, n, y, rng):
        z = rng.standard_normal(n)
        new = (params["level"] + y) / 2 + 0.75 * z
        return new, 0.5 * z**2 - 0.5 * (new - params["level"]) ** 2 + np.log(0.75)

    guided = make_filter(
        FULL, proposal=proposal, initial_proposal=initial_proposal, compile=compiled
    )
    rng = np.random.default_rng(0)
    noise = [np.std([f(PARAMS, 5, rng) for _ in range(500)]) for f in (guided, prepared(False))]
    assert noise[0] < 0.8 * noise[1]
    for observed in (FULL, GAPS):
        engine_of(guided)._read(observed)
        assert errors_from(guided, kalman(0.5, observed), 3) < 4


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("compiled", [True, False])
def test_integer_vector_states_vector_observations_and_covariates(compiled):
    """Two independent death processes, observed at uneven times with a Poisson error."""
    observed, gaps = (
        np.array([[3, 2], [2, np.nan], [np.nan, np.nan], [0, 1]]),
        np.array([0, 1, 3, 2.0]),
    )

    def transition(params, t, x, rng):
        return rng.binomial(x, np.exp(-params["rates"] * params["gaps"][t]))

    def log_observation(params, t, x, y):
        total = np.zeros(len(x))
        for j in range(2):
            if not np.isnan(y[j]):
                total += y[j] * np.log(x[:, j] + 0.5) - x[:, j]
        return total

    params, exact, states = {"rates": np.array([0.3, 0.1]), "gaps": gaps}, 0.0, np.arange(4)
    for j, rate in enumerate(params["rates"]):  # the forward algorithm
        forward = np.eye(4)[3]
        for gap, y in zip(gaps, observed[:, j], strict=True):
            forward = forward @ stats.binom.pmf(states, states[:, None], np.exp(-rate * gap))
            forward = forward if np.isnan(y) else forward * (states + 0.5) ** y * np.exp(-states)
        exact += np.log(forward.sum())
    estimator = ParticleFilter(
        initial=lambda params, n, rng: np.full((n, 2), 3),
        transition=transition,
        log_observation=log_observation,
        observed=pd.DataFrame(observed),
        ess_threshold=0.9,
        compile=compiled,
    )
    assert errors_from(estimator, exact, 4, params=params) < 4


def test_missing_values_in_any_form():
    def estimate(observed):
        return filter_for(observed, False)(PARAMS, 5, np.random.default_rng(0))

    listed = [None if np.isnan(y) else y for y in GAPS]
    for observed in (listed, pd.Series(listed, dtype="Float64"), np.ma.masked_invalid(GAPS)):
        assert estimate(observed) == estimate(GAPS)
    with pytest.raises(ValueError, match="not in time order"):
        make_filter(pd.Series(FULL, index=pd.date_range("2020-01-01", periods=6))[::-1])


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("compiled", [True, False])
def test_zero_weights_and_faults_at_a_time_index(compiled):
    def transition(params, t, x, rng):
        return x[1:].copy() if t == 4 and params["fault"] == 1 else x

    def log_observation(params, t, x, y):
        if t == 2 and params["fault"] == 2:
            return np.zeros(1)
        return np.full(len(x), params["value"] if t == 3 else 0.0)

    estimator = make_filter(
        FULL, transition=transition, log_observation=log_observation, compile=compiled
    )

    def call(fault=0, value=0.0):
        return estimator({"fault": fault, "value": value, **PARAMS}, 5, np.random.default_rng(0))

    assert call() == 0 and call(value=-np.inf) == -np.inf
    for fault, text in [
        ({"value": np.nan}, "log_observation at time index t=3.*NaN"),
        ({"value": np.inf}, "log_observation at time index t=3.*inf"),
        ({"fault": 1}, "transition at time index t=4.*wrong shape"),
        ({"fault": 2}, "log_observation at time index t=2.*wrong shape"),
    ]:
        with pytest.raises(EstimatorError, match=text):
            call(**fault)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "text"),
    [
        ({"log_observation": lambda params, t, x, y: x.sum()}, r"log_observation.*t=0.*shape \(\)"),
        ({"transition": lambda params, t, x, rng: None}, "transition.*t=1.*returned None"),
        (
            {"initial": lambda params, n, rng: params["mean"]},
            r"initial.*known names are \['level'\]",
        ),
    ],
)
def test_a_mistake_is_reported_as_such_and_not_as_uncompilable(function, text, said):
    with pytest.raises(EstimatorError, match=text):
        run(APM(estimator=make_filter(FULL, **function), model=make_model()), 5)
    assert not said()


def test_a_partly_missing_row_is_named_as_the_cause_of_a_nan():
    def log_observation(params, t, x, y):
        return -((x[:, None] - y) ** 2).sum(axis=1)

    estimator = make_filter([[1, 2], [3, None]], log_observation=log_observation, compile=False)
    with pytest.raises(EstimatorError, match=r"t=1.*partly missing"):
        estimator(PARAMS, 5, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("history", [False, True])
def test_ctrl_c_at_any_moment_of_a_compiled_pass_is_a_keyboard_interrupt(history):
    estimator, rng = make_filter(FULL, compile=True), np.random.default_rng(0)
    estimator(PARAMS, 2, rng)
    for delay in rng.uniform(0.001, 0.003, 200):
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            for _ in range(10**6):
                engine_of(estimator).run(PARAMS, 2, rng, history=history)
        timer.join()


@pytest.mark.slow
def test_falling_back_to_numpy_is_explained_once(said):
    def log_observation(params, t, x, y):
        return np.array(copy.copy(-0.5 * (y - x) ** 2))

    step = APM(estimator=make_filter(FULL, log_observation=log_observation), model=make_model())
    assert run(step, 5, tune=300, cores=2).posterior.sizes["draw"] == 5
    (message,) = said()
    assert "runs in NumPy" in message and "In log_observation" in message and "copy" in message
    with pytest.raises(ValueError, match="cannot compile"):
        make_filter(FULL, log_observation=log_observation, compile=True)(
            PARAMS, 2, np.random.default_rng()
        )


@pytest.mark.slow
def test_one_compilation_serves_every_chain_n_and_worker(monkeypatch):
    step = APM(estimator=filter_for(FULL, True), model=make_model())
    monkeypatch.setattr(CompiledLoop, "_compile", lambda loop: pytest.fail("compiled again"))
    here = run(step, 50, tune=200)
    assert_same_run(here, run(cloudpickle.loads(cloudpickle.dumps(step)), 50, tune=200))
    monkeypatch.undo()
    assert_same_run(here, run(step, 50, tune=200, cores=2, mp_ctx="spawn"))


@pytest.mark.slow
@pytest.mark.once
def test_a_changed_covariate_is_not_frozen_into_the_compiled_code():
    shift, config = np.zeros(6), ModuleType("config")
    config.penalty = 0.0
    estimator = make_filter(
        FULL,
        log_observation=lambda params, t, x, y: 0 * x + shift[t] - config.penalty,
        compile=True,
    )
    assert estimator(PARAMS, 3, np.random.default_rng(0)) == 0
    shift[2] = -4
    assert estimator(PARAMS, 3, np.random.default_rng(0)) == -4
    config.penalty = 1.0
    assert estimator(PARAMS, 3, np.random.default_rng(0)) == -4 - FULL.size


def test_new_data_reach_a_filter_that_is_called_outside_a_step():
    with pm.Model():
        changed = make_filter(pm.Data("y", FULL), compile=False)
        pm.set_data({"y": FULL + 1})
    filters = (changed, make_filter(FULL + 1, compile=False))
    assert len({estimator(PARAMS, 3, np.random.default_rng(0)) for estimator in filters}) == 1


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("compiled", [True, False])
def test_memory_does_not_grow_with_the_series(compiled):
    def peak(length):
        estimator = filter_for(np.zeros(length), compiled)
        estimator(PARAMS, 2, np.random.default_rng(0))
        tracemalloc.start()
        estimator(PARAMS, 5000, np.random.default_rng(0))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert 3 * 8 * 5000 < peak(400) < 1.5 * peak(20)


def test_invalid_arguments():
    with pytest.raises(TypeError, match=r"called as transition\(params, t, x, rng\)"):
        make_filter(FULL, transition=lambda x, rng: x)
    with pytest.raises(ValueError, match="share of N"):
        make_filter(FULL, ess_threshold=50)
    with pytest.raises(ValueError, match="at least one row"):
        make_filter([])
