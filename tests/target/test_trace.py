"""The trace holds what PyMC's own function would give, and needs nothing compiled."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.backends import base
from pymc.sampling import mcmc

from pymc_apm import APM
from pymc_apm.model.variables import start_of
from pymc_apm.patches import pymc_sample
from pymc_apm.target.trace import trace_function
from tests.helpers import QUIET, noisy, run


def build():
    with pm.Model() as model:
        theta, shares = pm.Normal("theta"), pm.Dirichlet("shares", np.ones(3))
        pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(size=2))
        pm.Deterministic("scaled", pm.Data("x", np.arange(3.0)) * shares * pt.exp(theta))
        pm.Deterministic("is_positive", theta > 0)
        pm.Deterministic("total", pm.Bernoulli("found", 0.5, shape=4).sum())
    return model


def test_values_and_types_are_pytensors():
    model, rng = build(), np.random.default_rng(0)
    variables, point = model.unobserved_value_vars, start_of(model)
    ours = trace_function(model, variables, point)
    theirs = model.compile_fn(variables, inputs=model.value_vars, mode="FAST_COMPILE")
    for _ in range(5):
        point = {name: np.asarray(rng.normal(0, 3, value.shape)) for name, value in point.items()}
        point["found"] = rng.integers(2, size=4)
        for got, expected in zip(ours(*point.values()), theirs(point), strict=True):
            assert got.dtype == expected.dtype
            np.testing.assert_allclose(got, expected, rtol=1e-12)


def test_what_cannot_be_translated_is_left_to_pymc():
    with pm.Model() as model:
        pm.Deterministic("sorted", pt.sort(pm.Normal("x", shape=3)))
    assert trace_function(model, model.unobserved_value_vars, model.initial_point()) is None


def test_a_random_deterministic_is_drawn_afresh_and_new_data_are_followed():
    with pm.Model() as model:
        shift = pm.Data("shift", 0.0)
        pm.Deterministic("shifted", pm.Normal("theta") + shift)
        function = trace_function(model, model.unobserved_value_vars, start_of(model))
        shift.set_value(3.0)
        assert function(np.array(1.0))[1] == 4
        pm.Deterministic("new", model["theta"] + pm.Normal.dist())
    assert trace_function(model, model.unobserved_value_vars, start_of(model)) is None


def simple_step():
    with pm.Model():
        pm.Deterministic("twice", 2 * pm.Normal("theta"))
        return APM(estimator=noisy())


@pytest.mark.lowest
@pytest.mark.parametrize("var_names", [None, ["twice"]])
def test_pymc_compiles_no_trace_and_each_chain_keeps_its_draws(var_names, monkeypatch):
    step = simple_step()
    monkeypatch.setattr(pm.Model, "compile_fn", None)
    monkeypatch.setattr(base, "compile", None, raising=False)
    monkeypatch.setattr(pm.Model, "check_start_vals", lambda *_, **__: None)
    twice = run(step, 20, tune=100, var_names=var_names).posterior["twice"].values
    assert twice.shape == (2, 20) and not np.array_equal(*twice)


def test_the_run_is_the_same_if_pymc_takes_no_such_trace(monkeypatch):
    step = simple_step()
    usual = run(step, 20, tune=100).posterior["twice"]
    monkeypatch.setattr(pymc_sample, "_Template", None)
    np.testing.assert_allclose(run(step, 20, tune=100).posterior["twice"], usual)


def test_other_steps_keep_pymcs_trace(monkeypatch):
    simple_step()
    assert mcmc.init_traces.spares_compiling
    made = []
    monkeypatch.setattr(pymc_sample, "_Template", lambda **given: made.append(given))
    with pm.Model():
        pm.Normal("x")
        pm.sample(5, tune=0, chains=1, step=pm.Metropolis(), **QUIET)
    assert not made
