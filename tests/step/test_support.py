"""No expression may see an integer outside its support."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op

from examples.validation.harness import assert_exact, flat
from pymc_apm import APM
from pymc_apm.step.core import core_of
from tests.helpers import run


@pytest.mark.slow
@pytest.mark.lowest
def test_a_scatter_by_categorical_labels_has_its_exact_law():
    with pm.Model():
        k = pm.Categorical("k", p=np.ones(3) / 3, shape=4)
        totals = pt.zeros(3)[k].inc(np.ones(4))
        step = APM(estimator=lambda p, n, rng: p["t"][0] * np.log(4), inputs={"t": totals})
    assert_exact(flat(run(step), "k"), 0.5, np.sqrt(5 / 6 - 0.25))


class Watched(Op):
    """Passes its first input on, and notes each pair."""

    __props__ = ()
    itypes, otypes = (pt.lscalar, pt.lscalar), (pt.lscalar,)
    seen = set()  # noqa: RUF012

    def perform(self, node, inputs, outputs):
        self.seen.add(tuple(map(int, inputs)))
        outputs[0][0] = np.array(inputs[0])


@pytest.mark.slow
def test_a_support_that_depends_on_another_integer():
    with pm.Model():
        n = pm.DiscreteUniform("n", 1, 3)
        k = pm.Binomial("k", n, pt.constant([np.nan, 0.5, 0.4, 0.3])[n])
        step = APM(estimator=lambda p, n, rng: 0.0, inputs={"k": Watched()(k, n)})
    run(step, 200, tune=200)
    assert Watched.seen == {(k, n) for n in (1, 2, 3) for k in range(n + 1)}


@pytest.mark.slow
def test_an_index_out_of_range_is_an_error_unless_the_model_rules_it_out():
    with pm.Model():
        k = pm.Poisson("k", 1.0)
        step = APM(estimator=lambda p, n, rng: 0.0, inputs={"t": pt.zeros(3)[k[None]].inc(1.0)})
        target = core_of(step).target
        with pytest.raises(IndexError):
            target.evaluate(np.array([10.0**7]))
        pm.Potential("at_most_two", pt.switch(k < 3, 0.0, -np.inf))
    assert set(run(step, 200, tune=200).posterior["k"].values.ravel()) == {0, 1, 2}
