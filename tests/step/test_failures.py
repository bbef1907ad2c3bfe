"""What goes wrong must be said: once, in the main process, with what to do."""

import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from examples.validation import cases
from pymc_apm import APM, PM, EpochAdaptation, EstimatorError, FromNormals, RandomWalk
from tests.helpers import QUIET, log_likelihood, noisy, run, theta_model


def apm(estimator, **options):
    return APM(estimator=estimator, model=theta_model(), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("result", "text"),
    [
        (lambda: np.nan, "returned NaN"),
        (lambda: np.inf, r"returned \+inf"),
        (lambda: np.zeros(3), r"array of shape \(3,\)"),
        (lambda: None, "returned None"),
        (lambda: "1.0", "one real number"),
        (lambda: 1 / 0, "raised ZeroDivisionError"),
    ],
)
@pytest.mark.parametrize("cores", [1, 2])
def test_a_bad_return_stops_the_run_with_the_values(result, text, cores):
    def estimator(params, n, rng):
        params["scale"] *= 0
        return result()

    with pm.Model():
        pm.HalfNormal("scale", shape=2, initval=[2.5, 4.0])
        step = APM(estimator=estimator, n_particles=17)
    with pytest.raises(Exception, match=rf"(?s){text}.*N=17 at scale=\[2.5 4. \]"):
        run(step, 5, cores=cores)


def test_the_message_names_the_variables_behind_the_inputs():
    with theta_model() as model:
        step = APM(
            estimator=lambda params, n, rng: params["oops"], inputs={"eta": model["theta"] + 2}
        )
    with pytest.raises(EstimatorError, match=r"(?s)no 'oops'.*\['eta'\].*theta=0.0, eta=2.0"):
        run(step, 5)


def test_an_estimator_may_not_see_a_variable_that_the_step_does_not_own():
    with theta_model() as model:
        scale = pm.HalfNormal("scale")
        hidden = pm.Deterministic("hidden", model["theta"] * scale)
        with pytest.raises(ValueError, match=r"can see 'scale' \(through 'eta'\)"):
            APM([model["theta"]], estimator=noisy(), inputs={"eta": hidden})
        step = APM([scale], estimator=noisy())
    with pytest.raises(EstimatorError, match=r"no 'theta'; the known names are \['scale'\]"):
        step.step(model.initial_point())


def test_a_random_bound_counts_as_seen():
    with pm.Model():
        theta = pm.Uniform("theta", 0, pm.LogNormal("upper"))
        with pytest.raises(ValueError, match=r"can see 'upper' \(through 'theta'\)"):
            APM([theta], estimator=noisy())


def test_a_likelihood_returned_without_its_log_is_reported(said):
    def estimator(params, n, rng):
        return 0.01 * np.exp(noisy(1)(params, n, rng))

    run(APM(estimator=estimator, model=theta_model()), 20, tune=300)
    assert len(said("return its log instead")) == 1


@pytest.mark.parametrize("hold", [np.array, pd.Series, list])
def test_durations_are_refused_as_inputs(hold):
    gaps = hold(np.diff(pd.date_range("2020", periods=4)))
    with theta_model() as model, pytest.raises(TypeError, match=r"inputs\['gap'\]"):
        APM(estimator=noisy(), inputs={"theta": model["theta"], "gap": gaps})


@pytest.mark.slow
def test_an_integer_that_never_changes_is_reported(said):
    for chances, messages in (([1, 1, 1], 0), ([1, *[0] * 30, 1], 1)):
        with theta_model() as model:
            pm.Categorical("k", np.divide(chances, sum(chances)), initval=0)
        run(APM(estimator=noisy(), model=model), 400)
        assert len(said("An integer parameter has not changed")) == messages
    assert "k = 0" in said("An integer")[0]


def test_a_variable_shared_with_another_step_is_refused():
    with theta_model(), pytest.raises(ValueError, match="Another step method moved 'theta'"):
        pm.sample(50, step=[APM(estimator=noisy()), pm.Metropolis()], cores=1, **QUIET)


def test_inputs_from_elsewhere_are_refused():
    foreign = theta_model()["theta"]
    with theta_model():
        with pytest.raises(ValueError, match="not part of this model"):
            APM(estimator=noisy(), inputs={"theta": foreign})
        with pytest.raises(ValueError, match="no free variable"):
            APM(estimator=noisy(), inputs={"theta": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_reaching_max_particles(said, cores):
    sizes = []

    def estimator(params, n, rng):
        sizes.append(n)
        return noisy(600)(params, n, rng)

    step = apm(estimator, max_particles=200)
    for repeat in (1, 2):  # once in each run
        idata = run(step, 50, cores=cores)
        assert len(said("N has reached max_particles=200")) == repeat
    assert (idata.sample_stats["n_particles"] == 200).all() and max(sizes, default=0) <= 200
    assert idata.sample_stats["steps_per_draw"].max() <= 10


@pytest.mark.parametrize("variance", [lambda p, n: 2.5, lambda p, n: 9 + 100 / n])
def test_noise_that_does_not_fall(said, variance):
    step = apm(cases.noisy(log_likelihood, variance))
    idata = run(step, 50, discard_tuned_samples=False)
    assert len(said("The noise does not fall as N grows")) == 1
    assert idata.warmup_sample_stats["n_particles"].max() < 20_000


@pytest.mark.parametrize("cores", [1, 2])
def test_global_random_state(said, cores):
    run(apm(lambda params, n, rng: noisy()(params, n, np.random)), 50, cores=cores)
    assert len(said("does not all come from rng")) == 1


def test_a_generator_seeded_inside_the_estimator(said):
    run(apm(lambda params, n, rng: noisy()(params, n, np.random.default_rng(0))), 50)
    assert len(said("ignores rng")) == 1


@pytest.mark.parametrize(("tune", "cores"), [(0, 1), (0, 2), (5, 1), (12, 2)])
def test_too_short_a_warmup(said, tune, cores):
    run(apm(noisy()), 20, tune=tune, cores=cores)
    assert len(said("Warm-up was too short")) == 1


def test_no_warmup_is_needed_when_nothing_is_left_to_learn(said):
    options = {"n_particles": 200, "proposal": RandomWalk(0.2), "steps_per_draw": 1}
    run(PM(estimator=noisy(), model=theta_model(), **options), 200, tune=0)
    assert not said()


def test_a_stuck_chain_is_reported_and_left_stuck(said):
    def estimator(params, n, rng):
        return 60.0 if rng.random() < 0.002 else log_likelihood(params)

    options = {"n_particles": 1, "proposal": RandomWalk(1e-2), "steps_per_draw": 1}
    idata = run(PM(estimator=estimator, model=theta_model(), **options), 5000, tune=0)
    assert len(said("The chain is stuck")) == 1
    lucky = idata.sample_stats["log_likelihood_estimate"].values == 60
    assert lucky[:, -1].all() and (np.diff(lucky.astype(int)) >= 0).all()


def test_no_finite_estimate_near_the_start():
    sizes = []
    with pytest.raises(EstimatorError, match=r"No finite estimate.*theta=0.*initvals"):
        run(apm(lambda params, n, rng: sizes.append(n) or -np.inf), 5)
    assert sum(sizes) < 10**6


def test_an_estimator_that_cannot_be_sent_to_a_worker():
    lock = threading.Lock()
    step = apm(lambda params, n, rng: float(lock.locked()))
    with pytest.raises(TypeError, match=r"cannot be sent to a worker.*cores=1"):
        run(step, 5, cores=2, mp_ctx="spawn")
    assert run(step, 5, tune=5).posterior.sizes["draw"] == 5


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"n_particles": 0}, "n_particles must be a whole number of at least 1"),
        ({"n_particles": 2.5}, "n_particles must be a whole number"),
        ({"n_particles": 50, "max_particles": 10}, "exceeds max_particles"),
        ({"target_sigma": 0}, "target_sigma must be a positive number"),
        ({"steps_per_draw": 0}, "steps_per_draw must be"),
        ({"blocked": False}, "blocked=False"),
        ({"proposal": RandomWalk(np.eye(2))}, r"shape \(2, 2\).*1 × 1"),
        ({"proposal": np.eye(1)}, r"RandomWalk\(...\)"),
        ({"adaptation": EpochAdaptation}, r"EpochAdaptation\(...\)"),
        ({"inputs": ["theta"]}, "inputs must be a dict"),
        ({"inputs": {"name": "text"}}, r"inputs\['name'\] must be"),
        ({"estimator": lambda theta, n: 0.0}, r"called as estimator\(params, n, rng\)"),
        ({"estimator": 3.0}, "estimator must be a function"),
        (
            {
                "estimator": FromNormals(lambda params, z: 0.0, lambda n: n),
                "adaptation": EpochAdaptation(),
                "correlation": 0.5,
            },
            "independent estimates only",
        ),
    ],
)
def test_invalid_arguments(options, text):
    with theta_model(), pytest.raises((TypeError, ValueError), match=text):
        APM(**{"estimator": noisy(), **options})


@pytest.mark.parametrize(
    ("cov", "text"),
    [
        ([1.0, 2.0], "square matrix"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        (np.nan, "NaN"),
    ],
)
def test_invalid_covariance(cov, text):
    with pytest.raises(ValueError, match=text):
        RandomWalk(cov)


def test_ctrl_c_returns_the_draws_so_far():
    calls = []

    def estimator(params, n, rng):
        calls.append(n)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return 0.0

    options = {"n_particles": 1, "proposal": RandomWalk(1.0), "steps_per_draw": 1}
    idata = run(PM(estimator=estimator, model=theta_model(), **options), tune=100, chains=1)
    assert 190 < idata.posterior.sizes["draw"] < 200
