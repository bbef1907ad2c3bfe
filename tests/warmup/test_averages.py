"""Which estimators get a small N everywhere, and what the statistics say of the particles."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

from examples.benchmarks.own_estimators import log_mean
from examples.validation import cases
from pymc_apm import APM, summary
from pymc_apm.step.core import core_of
from tests.helpers import run


def kernel(width):
    def estimator(params, n, rng):
        return log_mean(-0.5 * (rng.normal(params["x"], 1, (n, 2)) ** 2).sum(axis=1) / width**2)

    return estimator


def product(params, n, rng):
    return log_mean(-2 * rng.normal(params["x"].mean(), 1, (10, n)) ** 2)


def product_in_a_tail(params, n, rng):
    """Like a filter whose states hardly move at the centre."""
    sd = 0.6 * max(params["x"][0] - 1, 0)
    further = log_mean(rng.normal(-(sd**2) / 2, sd, (60, n)))
    return kernel(0.5)(params, n, rng) + further


def tuned(estimator, seed):
    with pm.Model() as model:
        pm.Normal("x", 0, 3, shape=2)
        core = core_of(APM(estimator=estimator))
    chain = core.new_chain(point := model.initial_point())
    core.start(chain, point, [seed])
    while chain.warmup.is_learning:
        chain.draw()
    return chain


@pytest.mark.parametrize("width", [0.3, 1.0])
def test_one_mean_of_bounded_weights_gets_one_small_n(width):
    tuning = tuned(kernel(width), 0).sampler.tuning
    variance = (1 + width**2) ** 2 / (width**2 * (2 + width**2)) - 1  # of a weight, at the centre
    assert tuning.rule is None and tuning.n_particles == pytest.approx(1 + variance, 0.5, 1)


@pytest.mark.parametrize("estimator", [product, product_in_a_tail])
def test_a_product_is_not_taken_for_one(estimator):
    assert tuned(estimator, 0).warmup.learnt.noise.average is None


def test_the_statistics_count_every_call_and_particle():
    sizes = []
    with pm.Model():
        estimator = cases.CASES["noise_grows_in_one_tail"]()[0]
        step = APM(estimator=lambda params, n, rng: sizes.append(n) or estimator(params, n, rng))
    idata = run(step, 200, chains=1, discard_tuned_samples=False)
    kept, tuning = idata.sample_stats, idata.warmup_sample_stats
    assert kept["particles_spent"].sum() + tuning["particles_spent"].sum() == sum(sizes)
    assert kept["calls_so_far"][0, -1] == len(sizes)
    row = summary(idata).iloc[0]
    assert row["mean_particles"] == pytest.approx(np.mean(sizes[-int(row["estimator_calls"]) :]))
    assert row["mean_particles"] > 1.5 * row["n_particles"]
    assert len(set(sizes[-int(row["estimator_calls"]) :])) < 25


def test_particles_are_counted_in_kernels_too():
    with pm.Model():
        pm.Poisson("y", pm.math.exp(pm.Normal("u", pm.Normal("mean"), shape=4)), observed=[1] * 4)
        stats = run(APM(marginalize="u", target_sigma=1e-3, max_particles=7), 50).sample_stats
    assert (stats["particles_spent"] == 7 * stats["estimator_calls"]).all()


@pytest.mark.slow
@pytest.mark.once
def test_the_search_does_not_drift_to_a_false_mode_and_would_say_so():
    model, step, _ = cases.build("false_mode_by_rounding")
    core, point = core_of(step), model.initial_point()

    def outcome(seed, **options):
        chain = core.new_chain(point)
        chain.options = replace(chain.options, **options)
        core.start(chain, point, [seed])
        while chain.warmup.is_searching:
            chain.draw()
        return chain.sampler.state.position[2:].min() < np.log(
            1e-12
        ), "prior_tail" in chain.messages.sent

    assert not any(any(outcome(seed)) for seed in range(6))
    unguarded = [outcome(seed, unconfirmed_fall=np.inf) for seed in range(6)]
    assert unguarded.count((True, True)) >= 3 and (True, False) not in unguarded
