"""Models whose own start is a poor place to search for the latent values."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_apm
from examples.validation.harness import flat
from tests.helpers import QUIET, run
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import Subject
from tests.marginal.test_lone_values import assert_posterior, normal

_RNG = np.random.default_rng(0)
CATCH = _RNG.uniform(18, 30, 22)


def grown(stock, catch, r, k):
    return stock + r * stock * (1 - stock) - catch / k


def simulated_index():
    stocks = [1.0]
    for catch in CATCH:
        stocks.append(grown(stocks[-1], catch, 0.3, 270) * _RNG.lognormal(0, 0.05))
    return np.array(stocks[1:]) * _RNG.lognormal(0, 0.11, 22)


INDEX = simulated_index()


def surplus_production(r=0.3, sd=0.05, catchability=1.0, error=0.11):
    """At the model's start the catches wipe the stock out, and it lies on its floor."""

    def year(catch, stock, r, k, sd):
        new = pm.LogNormal.dist(pt.log(pt.maximum(grown(stock, catch, r, k), 0.001)), sd)
        return new, pm.pytensorf.collect_default_updates([new])

    def path(r, k, sd, size):
        return pytensor.scan(year, pt.as_tensor(CATCH), pt.ones(()), [r, k, sd])[0]

    stock = pm.CustomDist("u", r, pm.LogNormal("k", 5.04, 0.516), sd, dist=path)
    pm.LogNormal("y", pt.log(catchability * stock), error, observed=INDEX)


def surplus_log_likelihood(k):
    """By the forward algorithm on a grid of log stocks."""
    logs, step = np.linspace(-2.5, 0.5, 300, retstep=True)
    stocks, chances, total = np.ones(1), np.ones(1), 0.0
    for catch, index in zip(CATCH, INDEX, strict=True):
        means = np.log(np.maximum(grown(stocks, catch, 0.3, k), 0.001))
        chances = stats.norm.pdf(logs[:, None], means, 0.05) @ chances * step
        chances *= stats.lognorm.pdf(index, 0.11, scale=np.exp(logs))
        total, stocks, chances = (
            total + np.log(chances.sum()),
            np.exp(logs),
            chances / chances.sum(),
        )
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_stock_is_found_away_from_its_floor():
    with pm.Model() as model:
        surplus_production()
    assert model.initial_point(0)["u"][-1] < 0.002
    logs = Subject(model, ["u"], k_log__=np.log(270)).estimates(2, 1000)[0]
    assert z_of_mean(logs, surplus_log_likelihood(270), error=1e-3) < 4.5 and logs.std() < 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_surplus_production_model_has_the_exact_posterior(said):
    with pm.Model():
        surplus_production()
        idata = run(pymc_apm.APM())
    grid = np.linspace(5.2, 6.2, 81)
    logs = normal(grid, 5.04, 0.516) + [surplus_log_likelihood(np.exp(at)) for at in grid]
    assert_posterior(np.log(flat(idata, "k")), grid, logs)
    assert not said()


HUNDREDS = np.array([12, 31, 55])


def heaped():
    """Counts that are known to the hundred, which no search from the prior's mean would meet."""
    with pm.Model():
        n = pm.NegativeBinomial("n", mu=pm.LogNormal("m", 8, 1), alpha=3, shape=3)
        pm.Potential("heaped", pt.switch(pt.eq(n // 100, HUNDREDS), 0, -np.inf))
        return pymc_apm.APM()


@pytest.mark.slow
def test_initvals_of_latent_variables_are_used():
    idata = run(heaped(), 500, initvals={"n": 100 * HUNDREDS})
    grid = np.linspace(5.5, 11, 500)
    law = stats.nbinom(3, 3 / (3 + np.exp(grid[:, None])))
    chances = law.cdf(100 * HUNDREDS + 99) - law.cdf(100 * HUNDREDS - 1)
    logs = normal(grid, 8) + np.log(chances + 1e-300).sum(axis=1)
    assert_posterior(np.log(flat(idata, "m")), grid, logs)
    assert (flat(idata, "n") // 100 == HUNDREDS).all()

    evidence = pymc_apm.log_evidence(idata, heaped(), 1)  # a step that never saw them
    exact = special.logsumexp(logs) + np.log(grid[1] - grid[0])
    assert abs(evidence.estimate - exact) < 4.5 * evidence.standard_error


@pytest.mark.slow
def test_a_checkpoint_keeps_the_initvals_of_latent_variables(tmp_path):
    options = {"tune": 30, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    given = {"initvals": {"n": 100 * HUNDREDS}}
    pymc_apm.sample(5, step=heaped(), checkpoint=tmp_path, **options, **given)
    resumed = pymc_apm.sample(10, step=heaped(), checkpoint=tmp_path, **options)
    unbroken = pymc_apm.sample(10, step=heaped(), **options, **given)
    np.testing.assert_array_equal(flat(resumed, "m", "n"), flat(unbroken, "m", "n"))


def test_initvals_that_find_no_more_mass_change_no_draw():
    with pm.Model():
        u = pm.StudentT("u", 4, sigma=pm.HalfNormal("s"), shape=4)
        pm.Normal("y", u, observed=[0.5, -1, 2, 0])
        step = pymc_apm.APM(marginalize="u")
        options = QUIET | {"step": step, "tune": 5, "chains": 1, "random_seed": 1}
        plain, given = (pm.sample(5, initvals=own, **options) for own in ({}, {"u": np.ones(4)}))
    np.testing.assert_array_equal(flat(plain, "s", "u"), flat(given, "s", "u"))
