"""Sweeps under a noisy estimate: exact for classes, counts and reals, whatever their tuning."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

from examples.validation import cases, harness
from pymc_apm.chain.chain import Chain
from pymc_apm.mcmc import sweep
from pymc_apm.mcmc.estimator import Params
from pymc_apm.mcmc.protocols import IntegerVariable, Target
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import nearest_integer
from tests.helpers import positions, retune

#: Three values of three classes, three counts that must add up to 6, and one real.
STATES = np.array(
    [
        (*classes, *counts)
        for classes in itertools.product(range(3), repeat=3)
        for counts in itertools.product(range(7), repeat=3)
        if sum(counts) == 6
    ]
)


def log_chance(state):
    classes, counts = state[:3], state[3:6]
    if counts.sum() != 6 or counts.min() < 0:
        return -math.inf
    of_counts = counts @ np.log([0.2, 0.3, 0.5]) - special.gammaln(counts + 1).sum()
    return (
        of_counts
        + classes @ [0.5, -0.4, 0.0]
        + (classes[0] == classes[2])
        - classes[1] * counts[0] / 4
    )


class Mixed(Target):
    integers = dict(enumerate("abcdef"))  # noqa: RUF012

    def integer_variables(self):
        return [IntegerVariable(np.arange(3), 3), IntegerVariable(np.arange(3, 6), 0)]

    def evaluate(self, position):
        state = nearest_integer(position[:6])
        return log_chance(state), Params(gap=position[6] - state[0])

    def describe(self, position):
        return str(position)


def started(seed=0, **settings):
    estimator = cases.noisy(lambda params: -(params["gap"] ** 2) / 2, lambda params, n: 8 / n)
    chain = Chain(Mixed(), estimator, Settings(**settings))
    chain.start(np.array([0, 0, 0, 2, 2, 2, 0.0]), [seed])
    return chain


def assert_exact(draws):
    chances = special.softmax([log_chance(state) for state in STATES])
    mean = chances @ STATES
    harness.assert_exact(
        draws[..., :6], mean, np.sqrt(chances @ (STATES - mean) ** 2), least_ess=150
    )
    harness.assert_uniform(stats.norm.cdf(draws[..., 6:] - draws[..., :1]), least_ess=150)


def with_odd_chances(draws=2500):
    chain = started(adapts_particles=False, n_particles=16, steps_per_draw=2)
    chain.stop_tuning()
    chances = np.r_[[[0.6, 0.2, 0.2], [0.2, 0.3, 0.5], [0.3, 0.4, 0.3]], np.zeros((4, 3))]
    variables = np.repeat([1, 2, 3], [3, 3, 1])
    retune(
        chain, sweep=sweep.Sweep(np.arange(7), variables, variables < 3, chances, np.full(7, 1.5))
    )
    return positions(chain, draws)


def test_a_sweep_is_exact_with_any_chances():
    assert_exact(with_odd_chances())


@pytest.mark.slow
@pytest.mark.once
def test_control_that_ignores_the_chances_fails(monkeypatch):
    monkeypatch.setattr("pymc_apm.mcmc.sampler.sweep", sweep.sweep.plain)
    monkeypatch.setattr("pymc_apm.numerics.kernels.Calls.__call__", lambda _, f, *a: f(*a))
    monkeypatch.setattr(sweep, "class_ratio", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_exact(with_odd_chances(800))


@pytest.mark.slow
@pytest.mark.once
def test_warmup_learns_the_chances_and_n():
    chain = started()
    assert_exact(positions(chain, 1000, tune=1000))
    tuning, chances = chain.sampler.tuning, special.softmax([log_chance(s) for s in STATES])
    exact = [chances @ (STATES[:, 0] == k) for k in range(3)]
    np.testing.assert_allclose(tuning.sweep.chances[tuning.sweep.places == 0][0], exact, atol=0.15)
    assert 6 < tuning.n_particles < 25 and not chain.messages.sent


def test_a_chain_that_only_sweeps_says_when_it_is_stuck():
    chain = started(steps_per_draw=2)
    chain.stop_tuning()
    chain.sampler.state.log_estimate += 50
    for _ in range(101):
        chain.draw()
    assert "stuck" in chain.messages.sent


@pytest.mark.parametrize("tune", [7, 40])
def test_a_restored_chain_goes_on_alike(tune):
    chain, other = started(), started(seed=1)
    for _ in range(tune):
        chain.draw()
    other.restore(chain.snapshot())
    np.testing.assert_array_equal(positions(chain, 5, tune=20), positions(other, 5, tune=20))
    other.restore(chain.snapshot())
    assert chain.draw() == other.draw()
