import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values

from pymc_apm import APM, EpochAdaptation, FromNormals
from tests.helpers import assert_same_run, log_likelihood, noisy, run, theta_model

SHORT = {"draws": 100, "tune": 200}


@pytest.fixture(scope="module")
def step():
    return APM(estimator=noisy(), model=theta_model())  # a closure


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_one_seed_gives_the_same_draws_in_any_process(step, method):
    assert_same_run(run(step, **SHORT), run(step, cores=2, mp_ctx=method, **SHORT))


def test_chains_and_seeds_get_different_noise(step):
    seeds = [run(step, random_seed=seed, **SHORT).sample_stats["estimate_seed"] for seed in (1, 2)]
    chains = [set(chain) for run_seeds in seeds for chain in run_seeds.values]
    assert len(set.union(*chains)) == sum(map(len, chains))


@pytest.mark.slow
def test_no_tuning_leaks_between_chains_or_calls(step):
    options = {"discard_tuned_samples": False, **SHORT}
    first = run(step, initvals=[{"theta": 0.0}, {"theta": 0.5}], **options)
    second = run(step, initvals=[{"theta": 30.0}, {"theta": 0.5}], **options)
    assert not np.array_equal(first.posterior["theta"][0], second.posterior["theta"][0])
    np.testing.assert_array_equal(first.posterior["theta"][1], second.posterior["theta"][1])
    fresh = APM(estimator=noisy(), model=theta_model())
    assert_same_run(run(step, **options), run(fresh, **options), ["warmup_sample_stats"])


def test_global_random_state_is_untouched(step):
    before = np.random.get_state()  # noqa: NPY002
    run(step, **SHORT)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def from_normals(params, z):
    return log_likelihood(params) + 5 * z.mean() - 12.5 / z.size


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"correlation": "auto"}, {"adaptation": EpochAdaptation(30)}]
)
def test_restoring_the_sampling_state_continues_exactly(options):
    def advance(step, point, start, stop):
        rows = []
        for draw in range(start, stop):
            if draw == 150:
                step.stop_tuning()
            point, (stats,) = step.step(point)
            rows.append([point["theta"], *(stats[name] for name in stats if name != "warning")])
        return point, np.array(rows, dtype=float)

    estimator = FromNormals(from_normals, lambda n: n)
    with theta_model() as model:
        step, other = (APM(estimator=estimator, rng=seed, **options) for seed in (1, 2))
    initial = step.sampling_state
    whole = advance(step, model.initial_point(), 0, 200)[1]
    for stop in (3, 77, 150, 170):  # searching, in a window, at the end of tuning, after it
        step.sampling_state = initial
        point, _ = advance(step, model.initial_point(), 0, stop)
        other.sampling_state = step.sampling_state
        assert equal_dataclass_values(other.sampling_state, step.sampling_state)
        np.testing.assert_array_equal(advance(other, point, stop, 200)[1], whole[stop:])


def test_the_point_passed_in_may_be_overwritten(step):
    step.set_rng(np.random.default_rng(0))
    shared = {"theta": np.array(0.0)}
    for _ in range(50):
        point, _ = step.step(shared)
        assert type(point["theta"]) is np.ndarray
        shared["theta"][...] = point["theta"]
        point["theta"][...] = np.nan
    assert np.isfinite(shared["theta"])


def test_a_step_driven_by_hand_follows_the_point():
    with pm.Model():
        pm.Flat("theta")
        step = APM(estimator=noisy(1), steps_per_draw=1, rng=0)
    step.step({"theta": np.array(0.0)})
    assert step.step({"theta": np.array(500.0)})[0]["theta"] == pytest.approx(500, abs=5)
