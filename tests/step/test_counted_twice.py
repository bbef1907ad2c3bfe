import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_apm import APM, FromNormals, RandomEffects, summary
from tests.helpers import run
from tests.linear_gaussian import FULL, GAPS, make_filter, make_model

RNG = np.random.default_rng(0)
GROUPS, COUNTS = np.arange(60) % 12, RNG.poisson(6, 60)
TWICE = "counted twice"


def effects(family="poisson", observed=COUNTS, **options):
    eta = pm.Normal("a")
    return RandomEffects(family, eta=eta, sd=1, groups=GROUPS, observed=observed, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "hold",
    [
        lambda: COUNTS,
        lambda: pd.Series(COUNTS, dtype=float),
        lambda: pm.Data("counts", COUNTS),
        lambda: np.sort(COUNTS),
        lambda: COUNTS.reshape(5, 12).T,
        lambda: np.column_stack([COUNTS, COUNTS + 1]),
        lambda: 20 - COUNTS,
    ],
    ids=["array", "series", "data", "sorted", "wide", "column", "failures"],
)
def test_an_observed_variable_with_the_data_of_a_built_in_is_refused(hold):
    with pm.Model(), pytest.raises(ValueError, match=rf"{TWICE}.*'cases'.*marginalize="):
        estimator = effects("binomial", trials=20)
        pm.Poisson("cases", 5.0, observed=hold())
        APM(estimator=estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Data in")
def test_so_is_a_series_with_gaps_even_in_a_wrapped_filter():
    inner = make_filter(GAPS, compile=False)
    for estimator in (inner, lambda params, n, rng: inner(params, n, rng)):
        with make_model() as model, pytest.raises(ValueError, match=rf"{TWICE}.*'y_observed'"):
            pm.Normal("y", model["level"], observed=GAPS)
            APM(estimator=estimator)


def test_data_or_variables_that_come_after_the_step_are_seen_at_the_run():
    with pm.Model() as model:
        pm.Poisson("cases", 5.0, observed=pm.Data("counts", COUNTS + 1))
        step = APM(estimator=effects())
        pm.set_data({"counts": COUNTS})
    with pytest.raises(ValueError, match=TWICE):
        run(step, 1, tune=0, model=model)


def test_other_data_pass_and_a_chance_agreement_only_warns(said):
    flags = np.arange(60) % 3 == 0
    with pm.Model():
        pm.Poisson("cases", 5.0, observed=RNG.poisson(6, 60))
        APM(estimator=effects())
    assert not said(TWICE)
    with pm.Model():
        pm.Bernoulli("other", 0.3, observed=np.sort(flags))
        APM(estimator=effects("bernoulli", flags))
    assert len(said(TWICE)) == 1


def test_a_potential_with_the_same_data_warns(said):
    with pm.Model() as model:
        estimator = effects()
        pm.Potential("fit", pm.logp(pm.Poisson.dist(np.exp(model["a"])), COUNTS))
        APM(estimator=estimator)
    assert said("the Potential 'fit'")


def misfit(params, n, rng, y):
    return -np.sum((y - params["level"]) ** 2)


class Holder:
    def __init__(self):
        self.series = list(FULL)

    def __call__(self, params, n, rng):
        return self.fit(params)

    def fit(self, params):
        return misfit(params, 1, None, np.array(self.series))


TABLE = pd.DataFrame({"y": FULL, "x": FULL**2})
BOX = SimpleNamespace(data={"y": FULL[:, None]})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"estimator": lambda p, n, rng: misfit(p, n, rng, FULL)},
        {"estimator": lambda p, n, rng, y=FULL: misfit(p, n, rng, y)},
        {"estimator": functools.partial(misfit, y=FULL)},
        {"estimator": Holder()},
        {"estimator": lambda p, n, rng: misfit(p, n, rng, TABLE.y)},
        {"estimator": lambda p, n, rng: misfit(p, n, rng, BOX.data["y"])},
        {"estimator": FromNormals(lambda p, z: misfit(p, 1, None, FULL), lambda n: n)},
        {"estimator": lambda p, n, rng: misfit(p, n, rng, p["y"]), "inputs": {"y": FULL}},
    ],
)
def test_a_plain_function_that_captures_the_data_warns_for_good(options, said):
    with make_model() as model:
        pm.Normal("response", model["level"], observed=FULL)
        inputs = options.get("inputs") and options["inputs"] | {"level": model["level"]}
        step = APM(estimator=options["estimator"], inputs=inputs)
    assert "data_twice" in summary(run(step, 5, tune=0)).attrs["warnings"]
    (message,) = said(TWICE)
    assert "'response'" in message


def test_another_column_of_the_same_table_does_not_warn(said):
    with make_model() as model:
        pm.Normal("response", model["level"], observed=TABLE["y"])
        APM(estimator=lambda p, n, rng: misfit(p, n, rng, TABLE["x"]))
    assert not said()
