"""What warm-up learns about the tails and the modes, what that costs, and what it admits to."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from examples.validation import cases, harness
from examples.validation.costs import COSTS, calls_per_effective_draw
from pymc_apm import APM, PM, RandomWalk, plot_posterior_noise, summary
from pymc_apm.mcmc.settings import Settings
from pymc_apm.step.core import core_of
from pymc_apm.warmup.noise import NoiseModel
from pymc_apm.warmup.options import Options
from pymc_apm.warmup.probes import probe
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.sample import Sample
from pymc_apm.warmup.tails import TailNoise
from tests.helpers import (
    MEAN,
    SD,
    log_likelihood,
    noisy,
    positions,
    run,
    started,
    theta_model,
)

MISSING = "A tail of the posterior may be missing"


def growing(sign=1):
    return cases.noisy(lambda p: 0.0, lambda p, n: 100 * np.exp(2 * sign * p["theta"]) / n)


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("name", COSTS)
def test_all_calls_per_effective_draw(name):
    most = {"normal, d = 3": 10, "normal, d = 10": 20, "normal, d = 30": 80, "banana": 30}
    most["noiseless normal, d = 60"] = 150
    assert calls_per_effective_draw(name, seed=1) <= most[name.removesuffix(", rotated")]


def test_warmup_costs_the_same_however_long_it_is():
    step = APM(estimator=noisy(), model=theta_model())
    runs = [run(step, 5, tune=tune, discard_tuned_samples=False) for tune in (300, 5000)]
    short, long = (int(idata.warmup_sample_stats["estimator_calls"].sum()) for idata in runs)
    assert short == long < 4000


def test_n_follows_the_noise_and_is_frozen():
    idata = run(APM(estimator=growing(), model=theta_model()), chains=1)
    theta, columns = idata.posterior["theta"].values[0], idata.sample_stats
    used, centre = columns["estimate_particles"].values[0], columns["n_particles"].values[0]
    assert np.ptp(centre) == 0 and 60 < centre[0] < 300
    assert (np.diff(used[np.argsort(theta)][theta.size // 2 :]) >= 0).all()
    assert np.sqrt(100 * np.exp(2 * theta) / used)[theta < 2.5].max() < 2
    even = run(APM(estimator=noisy(), model=theta_model()), 200).sample_stats
    assert (even["estimate_particles"] == even["n_particles"]).all()


@pytest.mark.slow
@pytest.mark.once
def test_control_with_one_n_loses_the_tail():
    draws = run(PM(estimator=growing(), n_particles=40, model=theta_model())).posterior["theta"]
    with pytest.raises(AssertionError):
        harness.assert_uniform(special.ndtr(draws.values[..., None]), least_ess=200)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "side"),
    [
        (lambda: APM(estimator=growing(), max_particles=300), "high"),
        (lambda: APM(estimator=growing(-1), max_particles=300), "low"),
        (lambda: PM(estimator=growing(), n_particles=100), "high"),
        (
            lambda: APM(
                estimator=cases.noisy(
                    lambda p: 0.0, lambda p, n: 1e4 if p["theta"] > 1 else 100 / n
                )
            ),
            "high",
        ),
    ],
)
def test_noise_that_no_allowed_n_can_tame_is_named(make, side, said):
    with theta_model():
        step = make()
    idata = run(step, 300)
    (message,) = said(MISSING)
    assert f"towards {side} values of theta" in message
    assert idata.sample_stats["estimate_particles"].max() <= core_of(step).settings.max_particles
    assert "noisy_tail" in summary(idata).attrs["warnings"]
    (axis,) = plot_posterior_noise(idata, step, points=20, rng=1)
    theta, sigma = axis.collections[0].get_offsets().T
    assert axis.get_xlabel() == "theta" and (theta[sigma.argmax()] > 0) == (side == "high")


@pytest.mark.slow
@pytest.mark.once
def test_a_long_tail_of_the_weights_raises_n():
    def rare_luck(params, n, rng):  # the log varies little, but one weight in 300 is huge
        weights = rng.binomial(n, 1 / 300) * 90 / n + 0.7
        return log_likelihood(params) + np.log(weights) + noisy(0.1)({"theta": 1}, n, rng)

    def tuned(**options):
        chains = [started(rare_luck, seed=seed, **options) for seed in range(6)]
        return np.median(
            [positions(c, 1, 400).size and c.sampler.tuning.n_particles for c in chains]
        )

    assert tuned() > 10 * tuned(target_sigma=0.8)


def two_modes(distance):
    def log_density(params):
        squares = (params["theta"] - np.array([-distance, distance])) ** 2 / (2 * 0.2**2)
        return np.logaddexp(*(np.log([0.25, 0.75]) - squares))

    return cases.noisy(log_density)


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("start", [0.0, 0.9])
def test_modes_get_their_weights_or_a_warning(start, said):
    options = {"initvals": {"theta": start}}
    theta = run(APM(estimator=two_modes(0.9), model=theta_model()), **options).posterior["theta"]
    harness.assert_exact((theta.values[..., None] > 0) * 1.0, 0.75, 0.75**0.5 / 2)
    assert not said()
    run(APM(estimator=two_modes(2), proposal=RandomWalk(), model=theta_model()), 5)
    assert said("another mode")


def test_exploring_stays_in_reach_and_survives_a_failure():
    seen = []

    def fragile(params, n, rng):
        seen.append(params["theta"])
        if chain is not None and chain.likelihood.forgives:
            raise OverflowError
        return noisy()(params, n, rng)

    chain = None
    chain = started(fragile)
    draws = positions(chain, 2000, tune=300)
    harness.assert_uniform(stats.norm.cdf(draws, MEAN, SD))
    assert np.abs(seen[:400]).max() < 8


@pytest.mark.slow
@pytest.mark.once
def test_a_failure_that_only_the_heavy_tails_reach_is_a_rejection():
    failures = []

    def overflowing(params, n, rng):
        if chain is not None and not chain.warming_up and abs(params["theta"] - MEAN) > 15 * SD:
            failures.append(params["theta"])
            return np.nan
        return noisy()(params, n, rng)

    chain = None
    chain = started(overflowing)
    chain.options = replace(chain.options, least_prior_guard=100.0)  # or the prior rejects them
    harness.assert_uniform(stats.norm.cdf(positions(chain, 30_000, tune=300), MEAN, SD))
    assert failures


def test_the_guard_on_the_prior_widens_for_a_posterior_far_in_its_tail():
    chain = started(cases.noisy(lambda p: 240 * p["theta"] - 0.5 * p["theta"] ** 2))
    draws = positions(chain, 2000, tune=300)
    assert chain.sampler.tuning.prior_guard > 300 and chain.sampler.tuning.steps_per_draw <= 5
    harness.assert_exact(draws, 120, 0.5**0.5, least_ess=900)


@pytest.mark.parametrize(("most", "waits"), [(100_000, True), (1, False)])
def test_a_noisy_edge_is_measured_again_if_n_could_still_rise(most, waits):
    chain = started(noisy())
    rows = positions(chain, 500, tune=300).reshape(-1, 1)
    sample, sampler = Sample(rows, np.full(500, 1 / 500), 500), chain.sampler
    found = probe(sampler, sampler.tuning, sample)
    found.sigmas[0] = 5.0
    run = Run(sampler, Settings(max_particles=most), Options(varies_n=False), chain.messages)
    tails, given = TailNoise(rounds=5), (run, sampler.tuning, found, sample, rows.mean(axis=0))
    changes = [tails.update(*given, NoiseModel())[1] for _ in range(2)]
    assert tails.untamed
    assert changes == [np.inf if waits else 0, 0]


def test_n_in_a_corner_stays_near_the_most_that_a_probe_needed():
    rows = np.random.default_rng(0).normal(size=(500, 4))
    points = np.vstack([length * np.eye(4) for length in (-3, -2, 2, 3)])
    needs = [np.array([np.log(20) + np.abs(point).sum(), 0.01, 1]) for point in points]
    sample = Sample(rows, np.full(500, 1 / 500), 500)
    rule = TailNoise(list(points), needs)._fit(20, sample, np.zeros(4), 0.0, 100_000)
    at_probes, corner = 20 * np.exp(rule.log_factors(points).max()), np.full(4, 3.0)
    assert at_probes > 200 and rule.log_factors(corner) > np.log(10_000)
    assert rule.particles(20, corner) == pytest.approx(3 * at_probes, rel=0.01)


def test_warmup_ends_although_n_in_the_tails_never_settles(monkeypatch):
    update, rounds = TailNoise.update, []

    def unsettled(tails, *arguments):
        rounds.append(tails.rounds)
        return update(tails, *arguments)[0], 2.0

    monkeypatch.setattr(TailNoise, "update", unsettled)
    positions(started(noisy()), 1, tune=1000)
    assert 3 < len(rounds) < 15  # of at most 30


def test_tuning_may_end_during_the_search_for_a_second_mode():
    chain = started(two_modes(1.0), start=0.9, steps_per_draw=3)
    while not chain.warmup.learnt.modes.found:
        chain.draw()
    (mode,) = chain.warmup.learnt.modes.found
    assert chain.warmup.is_searching
    chain.stop_tuning()
    proposal = chain.sampler.tuning.proposal
    assert proposal.mean == mode.mean and proposal.root.item() == pytest.approx(0.2, rel=0.5)
