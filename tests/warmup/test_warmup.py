import numpy as np
import pymc as pm
import pytest

from examples import models
from examples.paper import limiting_chain
from examples.validation import cases, harness
from pymc_apm import APM, PM, RandomWalk
from pymc_apm.mcmc import optimal
from tests.helpers import MEAN, SD, log_likelihood, noisy, positions, run, started, theta_model

#: The cases in which PyMC's transforms or types play a part. The others need one version only.
WITH_TRANSFORMS = {
    *("against_a_boundary", "simplex", "ordered", "cholesky", "float32", "hole_in_the_prior"),
    *("integer", "wide_angle", "narrow_angle", "writes_into_its_arrays", "two_modes"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in WITH_TRANSFORMS else pytest.mark.once) for n in cases.CASES],
)
def test_hard_case_gives_the_right_posterior(name, said):
    _, step, to_uniform = cases.build(name)
    harness.assert_uniform(to_uniform(run(step)), least_ess=200)
    in_prior_tail = said("far into the tail of the prior")
    assert said() == (said("The chain is stuck") if name == "rare_huge_weights" else in_prior_tail)
    assert bool(in_prior_tail) == (name == "far_in_the_tail_of_the_prior")


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("first", [1, 50 * 186])
def test_warmup_finds_the_target_noise_from_either_side(first):
    model, estimator = models.synthetic()
    step = APM(estimator=estimator, n_particles=first, target_sigma=1.16, model=model)
    n, rng = int(run(step, 5, chains=1).sample_stats["n_particles"][0, 0]), np.random.default_rng(0)
    sigma = np.std([estimator({"theta": -0.027}, n, rng) for _ in range(1000)])
    assert sigma == pytest.approx(1.16, rel=0.2)


@pytest.mark.parametrize("power", [0.4, 1, 3])
@pytest.mark.parametrize("first", [1, 50 * 300])
@pytest.mark.parametrize(("walk", "target"), [(None, 0.8), (RandomWalk(), 1.16)])
def test_default_target_is_met_however_the_noise_falls(power, first, walk, target):
    estimator = cases.noisy(log_likelihood, lambda params, n: (300 / n) ** power)
    chain = started(estimator, n_particles=first, walk=walk)
    positions(chain, 1, tune=1000)
    assert (300 / chain.sampler.tuning.n_particles) ** (power / 2) == pytest.approx(target, rel=0.2)


def test_a_noisy_start_does_not_buy_particles():
    _, step, _ = cases.build("noisy_start")  # the start would need N = 600,000, the mode 60
    assert run(step, 5, discard_tuned_samples=False).warmup_sample_stats["n_particles"].max() < 1000


def test_n_never_rises_without_noise():
    chain = started(lambda params, n, rng: log_likelihood(params))
    sizes = [chain.draw()["n_particles"] for _ in range(300)]
    assert sizes == sorted(sizes, reverse=True) and sizes[-1] == 1


def test_tuning_is_frozen_afterwards():
    stats = run(APM(estimator=noisy(), model=theta_model()), 500).sample_stats
    for name in ("n_particles", "sigma_hat", "target_sigma", "steps_per_draw"):
        assert (stats[name] == stats[name][:, 0]).all()


@pytest.mark.parametrize("correlation", [None, "auto"])
def test_the_proposal_and_the_correlation_are_frozen_too(correlation):
    chain = started(cases.from_normals(noisy()), correlation=correlation)
    positions(chain, 1, tune=300)
    frozen = chain.snapshot()["tuning"]
    for _ in range(1000):
        chain.draw()
    np.testing.assert_equal(chain.snapshot()["tuning"], frozen)


def test_explicit_settings_are_obeyed():
    step = APM(estimator=noisy(), target_sigma=0.5, steps_per_draw=7, model=theta_model())
    idata = run(step, 20, discard_tuned_samples=False)
    for stats in (idata.warmup_sample_stats, idata.sample_stats):
        assert (stats["steps_per_draw"] == 7).all() and (stats["target_sigma"] == 0.5).all()
    np.testing.assert_allclose(np.sqrt(100 / idata.sample_stats["n_particles"]), 0.5, rtol=0.2)


@pytest.mark.slow
@pytest.mark.once
def test_pm_keeps_its_n_and_is_exact_at_a_noise_of_two():
    sizes = set()

    def estimator(params, n, rng):
        sizes.add(n)
        return noisy()(params, n, rng)

    idata = run(PM(estimator=estimator, n_particles=25, model=theta_model()), 4000)
    harness.assert_exact(harness.flat(idata, "theta"), MEAN, SD)
    assert sizes == {25}


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("walk", [RandomWalk(cov=9.0), RandomWalk(cov=9.0, scale=0.3)])
def test_a_given_covariance_is_never_adapted(walk):
    chain = started(noisy(), walk=walk)
    positions(chain, 1, tune=500)
    proposal = chain.sampler.tuning.proposal
    assert (proposal.root.item(), proposal.scale, proposal.fit_share) == (3, walk.scale or 2, 0)


def test_a_given_scale_is_kept_while_the_covariance_is_learnt():
    chain = started(noisy(), walk=RandomWalk(scale=1.3))
    positions(chain, 1, tune=1000)
    proposal = chain.sampler.tuning.proposal
    assert proposal.scale == 1.3 and proposal.root.item() == pytest.approx(SD, rel=0.2)


def test_noise_does_not_shrink_the_walk():
    chain = started(noisy(), walk=RandomWalk(), n_particles=25, adapts_particles=False)
    positions(chain, 1, tune=2000)
    proposal = chain.sampler.tuning.proposal
    assert 1.2 < proposal.scale * proposal.root.item() / SD < 3  # acceptance is below 0.16 anyway


@pytest.mark.slow
@pytest.mark.once
def test_the_fit_is_used_where_it_is_good_and_dropped_where_it_is_not():
    def share(estimator, dimension):
        with pm.Model():
            pm.Flat("x", shape=dimension, initval=np.ones(dimension))
            step = APM(estimator=estimator, steps_per_draw=20)
        run(step, 1, chains=1)
        return step._chain.sampler.tuning.proposal.fit_share

    assert share(lambda params, n, rng: -0.5 * params["x"] @ params["x"], 8) > 0.8
    # Cusps: scales that vary a thousandfold between coordinates defeat an ellipsoid.
    assert share(lambda params, n, rng: -2 * np.sqrt(np.abs(params["x"])).sum(), 25) < 0.5


def test_defaults_agree_with_the_known_optima():
    for dimension, scale, sigma in [(1, 2.0, 1.16), (9, 2.2, 1.44), (10**15, 2.562, 3.283**0.5)]:
        assert optimal.walk_scale(dimension) == pytest.approx(scale, abs=0.005)
        assert optimal.walk_sigma(dimension) == pytest.approx(sigma, abs=0.005)
    best = limiting_chain.best_independence_sigma()
    assert best == pytest.approx(optimal.INDEPENDENCE_SIGMA, abs=0.01)


@pytest.mark.slow
@pytest.mark.once
def test_the_limiting_chain_finds_the_default_near_the_best():
    assert limiting_chain.best_on_grid(2, 600, np.random.default_rng(0))[2] < 1.05


def test_a_finished_warmup_of_another_version_keeps_its_tuning():
    chain = started(noisy())
    while chain.warmup.is_learning:
        chain.draw()
    stored, other = chain.snapshot(), started(noisy(), seed=1)
    stored["warmup"] |= {"version": "another", "inner": None}
    other.restore(stored)
    harness.assert_exact(positions(other, 2000, tune=50), MEAN, SD)
    np.testing.assert_equal(other.snapshot()["tuning"], stored["tuning"])
