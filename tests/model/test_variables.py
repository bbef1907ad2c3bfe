"""The model's start is PyMC's, although it is compiled only once."""

import gc
import weakref

import numpy as np
import pymc as pm

from pymc_apm.model.variables import start_of


def test_the_start_follows_data_initvals_and_new_variables():
    with pm.Model() as model:
        a = pm.HalfNormal("a", pm.Data("scale", np.ones(2)))
        pm.Normal("b", a, initval="prior")
        for change in (
            lambda: None,
            lambda: start_of(model)["b"].fill(9),
            lambda: pm.set_data({"scale": np.arange(1.0, 4)}),
            lambda: model.set_initval(a, np.full(3, 5.0)),
            lambda: pm.Poisson("c", 7),
        ):
            change()
            np.testing.assert_equal(start_of(model), model.initial_point(random_seed=0))


def test_it_does_not_keep_the_model_alive():
    with pm.Model() as model:
        pm.HalfNormal("a")
    start_of(model)
    model = weakref.ref(model)
    gc.collect()
    assert model() is None
