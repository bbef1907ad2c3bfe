import re

import numpy as np
import pytest
from scipy import special

from examples import models
from pymc_apm import APM, check_estimator, check_filter, plot_noise
from tests.helpers import log_likelihood, noisy
from tests.linear_gaussian import FULL, kalman, make_filter

AT = {"theta": 0.0}
Y = models.synthetic_data()[:30, None]


def log_weights(params, n, rng):
    return -0.5 * (Y - rng.normal(params["theta"], 1, (Y.size, n))) ** 2


def correct(params, n, rng):
    return np.log(np.exp(log_weights(params, n, rng)).mean(axis=1)).sum()


def hits(params, n, rng):
    count = rng.binomial(n, 0.01)
    return np.log(count / n) if count else -np.inf


@pytest.mark.parametrize("estimator", [correct, hits, noisy(), noisy(0.01), lambda p, n, rng: -3.0])
@pytest.mark.parametrize("seed", range(5))
def test_correct_estimators_pass(estimator, seed):
    check = check_estimator(estimator, AT, rng=seed)
    assert not check.problems
    assert "No problem found" in str(check) and "cannot detect" in str(check)


@pytest.mark.slow
def test_built_in_estimators_pass():
    model, estimator = models.respiratory()
    at = {"beta": models.reference("respiratory")["mean"][:8], "tau": 0.94}
    assert not check_estimator(APM(estimator=estimator, model=model), at, rng=0).problems
    assert not check_estimator(make_filter(FULL, compile=False), {"level": 0.5}, rng=0).problems


def test_suggested_n_and_the_fall_of_the_noise():
    check = check_estimator(noisy(400), AT, target_sigma=1.0, rng=0)
    assert check.n_particles == pytest.approx(400, rel=0.2)
    assert float(re.search(r"N\^(\S+);", str(check))[1]) == pytest.approx(-1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "problem"),
    [
        (lambda p, n, rng: log_weights(p, n, rng).mean(axis=1).sum(), "bias"),
        (lambda p, n, rng: log_weights(p, n, rng)[0].mean(), "bias"),
        (lambda p, n, rng: special.logsumexp(log_weights(p, n, rng)[0]), "bias"),
        (lambda p, n, rng: correct(p, n, np.random.default_rng(1)), "bias"),
        (lambda p, n, rng: np.exp(correct(p, n, rng)), "bias"),
        (lambda p, n, rng: correct(p, n, np.random), "randomness"),
        (lambda p, n, rng: np.log(rng.pareto(1.1, n).mean()), "tails"),
        (lambda p, n, rng: noisy(4)(p, 1, rng), "noise"),
        (lambda p, n, rng: -np.inf, "zeros"),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_problems_are_found(estimator, problem, seed):
    check = check_estimator(estimator, AT, rng=seed)
    assert problem in check.problems and "PROBLEM" in str(check)


def test_plot_noise():
    curve, shape = plot_noise(noisy(), AT, rng=0)
    sizes, sigmas = curve.lines[0].get_data()
    np.testing.assert_allclose(sigmas, np.sqrt(100 / sizes), rtol=0.3)
    assert len(shape.patches) == 30
    with pytest.raises(ValueError, match="no noise to plot"):
        plot_noise(lambda params, n, rng: log_likelihood(params), AT)


def test_check_filter_finds_a_planted_outlier():
    observed = np.tile(FULL, 10)
    clean = check_filter(make_filter(observed, compile=False), {"level": 0.5}, 5000, rng=0)
    expected = np.diff([kalman(0.5, observed[:t]) for t in range(61)])
    np.testing.assert_allclose(clean.increments, expected, atol=0.1)
    observed[37] = 14
    check = check_filter(make_filter(observed, compile=False), {"level": 0.5}, rng=0)
    assert check.worst == check.increments.argmin() == 37 and check.ess[37] < 10
    assert "t=37" in str(check)
    np.testing.assert_array_equal(check.plot()[0].lines[0].get_ydata(), check.ess)


def test_check_filter_after_a_total_collapse():
    def log_observation(params, t, x, y):
        return np.full(x.size, -np.inf if t == 2 else 0.0)

    estimator = make_filter(FULL, log_observation=log_observation, compile=False)
    check = check_filter(estimator, {"level": 0.5})
    assert check.worst == 2 and np.isnan(check.ess[3:]).all()
