"""Filters written as in NumPy and SciPy compile, and give NumPy's estimates from the same draws."""

import functools

import numpy as np
import pytest
from scipy import special, stats
from scipy.special import expit
from scipy.stats import poisson

from examples import seir
from pymc_apm import ParticleFilter
from pymc_apm.estimators.filter.same_draws import with_compiled_draws

RATES = {"recover": 0.3, "die": 0.05}


def start(params, n, rng):
    return np.tile([50, 5, 0], (n, 1))


def exits(params, t, x, rng, dt):
    total = RATES["recover"] + RATES["die"]
    leave = (1 - np.exp(-total * dt)) * expit(params["a"] + 0.01 * x[:, 0])
    chances = np.stack(
        [leave * RATES["recover"] / total, leave * RATES["die"] / total, 1 - leave], axis=1
    )
    gone, ill = rng.multinomial(x[:, 1], chances), np.minimum(rng.poisson(0.1 * x[:, 1]), x[:, 0])
    return np.column_stack([x[:, 0] - ill, gone[:, 2] + ill, x[:, 2] + gone[:, 1]])


def two_series(params, t, x, y):
    first = poisson.logpmf(y[0], mu=x[:, 1] + 0.5) + special.gammaln(x[:, 1] + 2.0) / 100
    second = stats.norm.logpdf(y[1], loc=x[:, 2], scale=2.0)
    return np.nansum(np.column_stack([first, second]), axis=1)


def competing(**options):
    observed = [[5, 0], [4, np.nan], [6, 1], [3, 1]]
    functions = {"initial": start, "transition": functools.partial(exits, dt=1.0)}
    return ParticleFilter(log_observation=two_series, observed=observed, **functions | options)


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize(
    ("make", "params"),
    [
        (competing, {"a": 0.3}),
        (
            functools.partial(seir.town_filter, seir.simulate(3)["north"]),
            {"r0": 2.0, "people": 20_000, "reported": 0.4},
        ),
    ],
    ids=["competing exits", "SEIR"],
)
def test_natural_code_compiles_and_repeats_numpy(make, params):
    compiled, plain, seeds = make(compile=True), make(compile=False), range(20)
    ours = [compiled(params, 20, np.random.default_rng(k)) for k in seeds]
    theirs = [plain(params, 20, with_compiled_draws(np.random.default_rng(k))) for k in seeds]
    assert np.isclose(ours, theirs).mean() > 0.8 and np.ptp(ours) > 0.1


@pytest.mark.slow
@pytest.mark.once
def test_what_cannot_compile_is_named_with_a_replacement(said):
    def skewed(params, t, x, y):
        return stats.skewnorm.logpdf(y[0], 0, x[:, 1], 2.0)

    estimator = ParticleFilter(
        initial=start,
        transition=lambda params, t, x, rng: x,
        log_observation=skewed,
        observed=[[5]],
    )
    assert estimator({"a": 0.3}, 3, np.random.default_rng(0)) == pytest.approx(
        stats.norm.logpdf(0, 0, 2)
    )
    (message,) = said("runs in NumPy")
    assert "return stats.skewnorm.logpdf(y[0], 0, x[:, 1], 2.0)" in message
    assert "test_natural.py" in message and "write that formula out" in message
