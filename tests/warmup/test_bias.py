"""Estimators whose mean changes with N."""

import numpy as np
import pytest

from examples.validation import harness
from tests.helpers import positions, started

Y = np.random.default_rng(0).normal(1, 1.4, (20, 1))
WAYS = {
    "right": lambda logs: np.logaddexp.reduce(logs, axis=1) - np.log(logs.shape[1]),
    "sum": lambda logs: np.logaddexp.reduce(logs, axis=1),
    "mean of logs": lambda logs: logs.mean(axis=1),
}


def chain_of(way, seed, rows=20, **settings):
    def estimator(params, n, rng):
        return WAYS[way](-0.5 * (Y[:rows] - rng.normal(params["theta"], 1, (rows, n))) ** 2).sum()

    return started(estimator, seed, **settings)


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("rows", [2, 20])
@pytest.mark.parametrize("way", WAYS)
def test_warmup_reports_the_two_common_mistakes_and_nothing_else(way, rows):
    for seed in range(4):
        chain = chain_of(way, seed, rows)
        positions(chain, 1, tune=200)
        assert ("biased" in chain.messages.sent) == (way != "right")


@pytest.mark.parametrize("settings", [{"target_sigma": 2.2}, {"max_particles": 40}])
def test_the_settings_do_not_hide_a_sum(settings):
    chain = chain_of("sum", 0, **settings)
    positions(chain, 1, tune=200)
    assert "biased" in chain.messages.sent


def test_a_factor_that_depends_only_on_n_leaves_the_posterior_exact():
    chains = [chain_of("sum", seed) for seed in range(2)]
    draws = np.vstack([positions(chain, 1000, tune=300) for chain in chains])
    assert all(chain.sampler.tuning.rule is None for chain in chains)
    harness.assert_exact(draws, Y.sum() / 2 / 11, 11**-0.5)
