import pymc as pm
import pytest

from pymc_apm import APM, RandomEffects
from tests.linear_gaussian import FULL, make_filter, make_model


def filters_with(*levels):
    return [make_filter(FULL, inputs={"level": level}, compile=False) for level in levels]


def test_inputs_that_a_variable_of_the_same_name_would_replace_are_refused():
    with make_model() as model, pytest.raises(ValueError, match=r"own inputs.*\['level'\]"):
        filters = filters_with(model["level"], model["level"] * pm.LogNormal("s", initval=1.0))
        APM(estimator=lambda p, n, rng: sum(f(dict(p), n, rng) for f in filters))
    with pm.Model(), pytest.raises(ValueError, match=r"RandomEffects.*\['sd'\]"):
        data = {"groups": [0, 1], "observed": [2, 3]}
        inner = RandomEffects("poisson", eta=pm.Normal("eta"), sd=2 * pm.HalfNormal("sd"), **data)
        APM(estimator=lambda p, n, rng: inner(p, n, rng))


def test_the_way_out_is_silent_and_any_other_difference_warns(said):
    with make_model() as model:
        levels = {"a": model["level"], "b": 2 * model["level"]}
        filters = dict(zip(levels, filters_with(*levels.values()), strict=True))

        def total(p, n, rng):
            return sum(f({"level": p[name]}, n, rng) for name, f in filters.items())

        APM(estimator=total, inputs=levels)
        APM(estimator=lambda p, n, rng: filters["a"](p, n, rng))
        assert not said()
        APM(estimator=total, inputs=levels | {"b": 3 * model["level"]})
    assert said("does not get its own inputs")
