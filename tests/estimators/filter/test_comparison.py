"""Where compiled code means something else than NumPy, a filter gives NumPy's answer."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_apm
from pymc_apm import APM, PM, CheckpointError, EstimatorError, Panel, ParticleFilter
from pymc_apm.compat.filters import earlier_ways
from pymc_apm.estimators.filter.comparison import Comparison
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in
from tests.helpers import assert_same_run, reloaded, run

pytestmark = pytest.mark.slow
RIGHT, CLIP, POWER, OVERLAP, TRUTHS, LATE, RARE, ERROR, CHAOS, DEATH, FAR = range(11)
LEVEL = 3


def initial(params, n, rng):
    return np.ones((n, 3))


@numba.njit
def shocks(n, rng):
    return rng.normal(0.0, 1.0, n)


def transition(params, t, x, rng):
    case, n = params["case"], len(x)
    if case == CLIP:
        x[:, 2] = np.clip(np.zeros(n, np.int64), 0.5, None)
    if case == POWER or (case in (LATE, DEATH) and t == 299):
        x[:, 2] += 2**-LEVEL
    if case == OVERLAP:
        x[:, 1:] += x[:, :-1]
    if case in (RARE, CHAOS):
        noise = shocks(n, rng)
        for i in range(n):
            x[i, 2] += 2**-LEVEL if case == RARE and noise[i] > 3.3 else 0.0
    if case == ERROR:
        x[0, 2] = np.int64(2) ** np.int64(-t)
    if case == CHAOS:  # within one step, the last bit of the logarithm decides everything
        x[:, 0] = np.exp(np.log(0.3 * params["a"] + 0.1 * rng.random(n)))
        for _ in range(80):
            x[:, 0] = 4 * x[:, 0] * (1 - x[:, 0])
    if case == FAR:  # the state is a; compiled, it is a + 0.5 from 2.5 on
        x[:, 2] = params["a"] + 0.1 * shocks(n, rng) + (0.5 - 4 * 2**-LEVEL) * (params["a"] > 2.5)
    return x


def log_observation(params, t, x, y):
    if params["case"] == TRUTHS:
        return -0.5 * (y - 3.0 * ((x[:, 0] > 0) + (x[:, 1] > 0))) ** 2
    if params["case"] == DEATH and t == 1:
        return np.full(len(x), -np.inf)
    return -0.5 * (y - x[:, 2]) ** 2


FUNCTIONS = {"initial": initial, "transition": transition, "log_observation": log_observation}


@functools.cache
def compiler():
    """Share one compilation among the tests."""
    estimator = ParticleFilter(**FUNCTIONS, observed=[1.0], compile=True)
    call(estimator, RIGHT)
    return engine_of(estimator).compiler


def make(observed, **options):
    estimator = ParticleFilter(**FUNCTIONS, observed=observed, **options)
    engine_of(estimator).compiler = compiler()
    return estimator


def call(estimator, case, a=0.0):
    return estimator({"case": case, "a": a}, 5, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("case", "observed", "right", "place"),
    [
        (CLIP, [1.0, 0.5, 0.5], 0.0, "t=1, transition"),
        (POWER, [1.0, 1.125, 1.25], 0.0, "t=1, transition"),
        (OVERLAP, [1.0, 2.0, 4.0, 7.0], 0.0, "t=1, transition"),
        (TRUTHS, [3.0, 3.0], 0.0, "t=0, the weights"),
        (LATE, np.ones(300), -0.5 / 64, "t=299, transition"),
        (DEATH, np.ones(300), -np.inf, "t=299, transition"),
        (RARE, np.ones(20), 0.0, "transition"),
    ],
)
def test_a_direct_call_gives_numpys_answer_and_says_why(case, observed, right, place, said):
    estimator = make(observed)
    call(estimator, RIGHT)
    assert not said()
    assert call(estimator, case) == pytest.approx(right)
    (message,) = said("runs in NumPy")
    assert "does not give what NumPy gives" in message and place in message
    strict = make(observed, compile=True)
    for _ in range(2):
        with pytest.raises(ValueError, match=f"{place}(.|\n)*leave compile=True out"):
            call(strict, case)


def test_an_error_that_only_numpy_raises_is_raised():
    with pytest.raises(EstimatorError, match="negative integer powers"):
        call(make([1.0, 1.0]), ERROR)


def test_rounding_that_a_chaotic_step_magnifies_is_no_difference():
    assert call(make(np.ones(4), compile=True), CHAOS, a=np.e / 2) == 0


# With a ~ N(0, 2²), the posterior is near 4. Only there is the compiled code wrong.
DATA = np.array([1.0, *[4.0] * 5])
PRECISION = 5 / 1.01 + 1 / 4
MEAN = 4 * (5 / 1.01) / PRECISION
OPTIONS = {"tune": 150, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def far_step(kind="alone", method=APM, **options):
    estimator = own = make(DATA)
    if kind == "wrapped":
        estimator = lambda params, n, rng: own(params, n, rng)  # noqa: E731
    if kind == "hidden":
        estimator = lambda params, n, rng: next(endless)(params, n, rng)  # noqa: E731
        endless = itertools.repeat(own)
    if kind == "panel":
        estimator = Panel({"short": make([2.0]), "long": own})
        for unit in engine_of(estimator).units.values():
            unit.compiler = compiler()
    with pm.Model():
        return method(
            estimator=estimator, inputs={"case": FAR, "a": pm.Normal("a", 0, 2)}, **options
        )


def assert_right(idata):
    assert abs(idata.posterior["a"].mean() - MEAN) < 0.15  # compiled, it is off by 0.47


@pytest.mark.parametrize("kind", ["alone", "wrapped", "hidden", "panel"])
def test_a_difference_at_the_posterior_is_found_in_warmup(kind, said):
    step = far_step(kind)
    assert not said()
    assert_right(run(step, 200, tune=150))
    assert said("runs in NumPy")


def test_a_chain_that_goes_over_at_the_end_of_tuning_carries_no_compiled_estimate(said):
    step = far_step(method=PM, n_particles=5, steps_per_draw=3)
    idata = run(step, 20, tune=20, chains=1)
    assert said("runs in NumPy") and said("compiled wrongly")
    with pm.Model():
        inputs = {"case": FAR, "a": pm.Normal("a", 0, 2)}
        plain = PM(estimator=make(DATA, compile=False), inputs=inputs, n_particles=5)
    assert pymc_apm.sample_latent(idata, plain).sizes["draw"] == 20


@pytest.mark.once
def test_such_a_run_resumes_and_replays_wherever_it_ran(tmp_path, said):
    step = far_step()
    whole = pymc_apm.sample(30, step=step, **OPTIONS)
    assert_same_run(whole, pymc_apm.sample(30, step=step, **OPTIONS | {"cores": 2}))
    with ThreadPoolExecutor(1) as pool:  # with estimates made ahead
        ahead = pymc_apm.sample(30, step=step, executor=pool, **OPTIONS | {"cores": 3})
    assert_same_run(whole, ahead)
    for draws in (5, 30):
        resumed = pymc_apm.sample(draws, step=far_step(), checkpoint=tmp_path / "run", **OPTIONS)
    assert_same_run(whole, resumed)
    paths = pymc_apm.sample_latent(reloaded(whole, tmp_path), far_step(), 1)
    assert abs(paths[:, :, 1:, 2].mean("time") - whole.posterior["a"]).max() < 0.25
    assert not said("may be wrong") and not said("other versions")


def test_draws_that_a_release_without_the_comparison_kept_are_not_trusted(
    tmp_path, monkeypatch, said
):
    options = OPTIONS | {"checkpoint": tmp_path, "chains": 1}
    with monkeypatch.context() as patch:
        patch.setattr(Comparison, "difference", lambda *_: "")
        idata = pymc_apm.sample(100, step=far_step(), **options)
    assert idata.posterior["a"].mean() < MEAN - 0.25
    with pytest.raises(CheckpointError, match="draws may be wrong"):
        pymc_apm.sample(110, step=far_step(), **options)
    pymc_apm.sample_latent(idata, far_step())
    assert said("its posterior may be wrong")


@pytest.mark.once
def test_noncentral_draws_are_numpys_and_earlier_ones_can_be_repeated():
    def log_chance(compile):
        return filters[compile]({}, 1_000_000, np.random.default_rng(0))

    filters = {
        compile: ParticleFilter(
            initial=lambda params, n, rng: rng.noncentral_chisquare(0.1, 20.0, n),
            transition=lambda params, t, x, rng: x,
            log_observation=lambda params, t, x, y: np.log(1.0 * (x < y)),
            observed=[0.01],
            compile=compile,
        )
        for compile in (True, False)
    }
    right = stats.ncx2.logcdf(0.01, 0.1, 20)
    with filters_in(FilterMode.SETTLED), np.errstate(divide="ignore"):
        assert log_chance(True) == log_chance(False) == pytest.approx(right, abs=0.45)
        draws = numba.njit(lambda rng: rng.noncentral_chisquare(0.1, 20.0, 1_000_000))
        numbas = np.log(np.mean(draws(np.random.default_rng(0)) < 0.01))
        with earlier_ways(filters[True])[0]():
            assert log_chance(True) == pytest.approx(numbas)
    assert engine_of(filters[True]).version == 2 and engine_of(make([1.0])).version == 1
