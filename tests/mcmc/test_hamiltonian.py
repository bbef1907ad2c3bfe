"""Trajectories on a surrogate: exact however bad that is, and tuned to it."""

import math

import numpy as np
import pytest
from scipy import special, stats

from examples.validation import cases, harness
from examples.validation.guided_cases import Flat, Guide, funnel, log_gammas
from pymc_apm.chain.chain import Chain
from pymc_apm.mcmc import nuts
from pymc_apm.mcmc.hamiltonian import Hamiltonian
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.protocols import Candidate
from pymc_apm.mcmc.settings import Settings
from pymc_apm.numerics.kernels import Routine
from pymc_apm.warmup import metric
from pymc_apm.warmup.optimum import find_optimum
from tests.helpers import positions, retune


def chain_on(surrogate, dimension, truth=log_gammas, seed=0, integers=None, **settings):
    estimator = cases.noisy(lambda params: truth(params["x"])[0], lambda params, n: 8 / n)
    chain = Chain(Flat(surrogate, integers), estimator, Settings(**settings))
    chain.start(np.full(dimension, 0.5), [seed])
    return chain


def uniforms(draws):
    return stats.gamma.cdf(np.exp(draws), 3)


BAD = {
    "shifted": lambda x: log_gammas(x - 0.4),
    "rough": lambda x: (log_gammas(x)[0] + np.sign(np.sin(40 * x)).sum() / 2, 2 * log_gammas(x)[1]),
    "undefined in a region": lambda x: (-math.inf, 0 * x) if x[0] < 0.4 else log_gammas(x),
}


def with_trajectories(surrogate):
    chain = chain_on(surrogate, 2, adapts_particles=False, steps_per_draw=4)
    chain.stop_tuning()
    own = Hamiltonian(
        None, np.ones(2), np.full(2, 0.6), 0.6, np.array([0.3, 0.0]), 10, np.array([0.0, 0.5])
    )
    retune(chain, proposal=Proposal(own.mean, own.root, 2.0).with_hamiltonian(own, 0.7))
    return uniforms(positions(chain, 3000))


@pytest.mark.parametrize("name", BAD)
def test_the_chain_is_exact_on_a_bad_surrogate(name):
    harness.assert_uniform(with_trajectories(BAD[name]), least_ess=300)


def test_control_without_the_second_stage_fails(monkeypatch):
    chain = chain_on(BAD["shifted"], 2)
    own, draws = Hamiltonian(None, np.ones(2), np.full(2, 0.6), 0.6), []
    for seed in range(3000):
        chain.sampler.restart_at(chain.sampler.trajectory(own, 0.6, seed).end, [seed])
        draws.append(chain.sampler.state.position)
    assert harness.worst_z_of_uniforms(uniforms(np.array([draws]))) > harness.Z_LIMIT
    harness.assert_uniform(uniforms(np.array([draws]) - 0.4))


@pytest.mark.parametrize("root", [np.array([0.6, 0.9]), np.array([[0.6, 0], [0.4, 0.7]])])
def test_a_trajectory_means_the_same_compiled_and_in_plain_python(root):
    room, candidate = nuts.Room.empty(2, 2, 3), Candidate.empty(2, 0)
    dynamics, ends = Hamiltonian(None, np.ones(2), root, 0.2).dynamics, []

    def complete():
        room.here.log_density[0], room.here.gradient[:] = log_gammas(room.here.position)

    for run in (nuts.trajectory, nuts.trajectory.plain):
        for seed in range(5):
            candidate.values.seed = seed
            run(dynamics, 0.2, 10, Routine(complete), room, np.ones(2), candidate)
            ends.append([*candidate.position, candidate.values.log_q_ratio])
    np.testing.assert_allclose(ends[:5], ends[5:])
    assert room.report.steps > 50


@pytest.mark.slow
@pytest.mark.once
def test_warmup_tunes_trajectories_and_tilts_away_a_bias():
    chain = chain_on(lambda x: (log_gammas(x)[0] + 0.75 * x.sum(), log_gammas(x)[1] + 0.75), 30)
    harness.assert_uniform(uniforms(positions(chain, 1500, tune=600)), least_ess=250)
    tuning = chain.sampler.tuning
    assert tuning.proposal.hamiltonian_share == 0.95 and tuning.steps_per_draw <= 3
    assert tuning.proposal.hamiltonian.tilt.mean() == pytest.approx(-0.75, abs=0.2)
    assert not chain.messages.sent


def test_a_restored_chain_goes_on_as_an_unbroken_one():
    whole, broken = chain_on(log_gammas, 20), chain_on(log_gammas, 20)
    for draw in range(260):
        if draw == 200:
            whole.stop_tuning(), broken.stop_tuning()
        if draw % 7 == 1:
            snapshot = broken.snapshot()
            broken = Chain(broken.target, broken.likelihood.estimator, broken.settings)
            broken.restore(snapshot)
        np.testing.assert_equal(whole.draw(), broken.draw())


@pytest.mark.slow
@pytest.mark.once
def test_an_integer_is_moved_by_the_walk():
    def density(x):
        k, (value, gradient) = math.floor(x[0] + 0.5), log_gammas(x[1:])
        return value + stats.poisson.logpmf(k, 2), np.r_[0, gradient]

    draws = positions(chain_on(density, 18, density, integers={0: "k"}), 1200, tune=500)
    harness.assert_uniform(uniforms(draws[..., 1:]), least_ess=200)
    harness.assert_exact(np.floor(draws[..., :1] + 0.5), 2, 2**0.5, least_ess=150)


@pytest.mark.slow
@pytest.mark.once
def test_a_funnel():
    draws = np.vstack([positions(chain_on(funnel, 17, funnel, k), 1000, 1000) for k in range(2)])
    z = np.dstack([2 * draws[..., :1], draws[..., 1:] * np.exp(-draws[..., :1])])
    harness.assert_uniform(special.ndtr(z), least_ess=250)


def test_the_neck_of_a_funnel_is_no_mode():
    def endless(x):
        value, gradient = funnel(x)
        return value + 2 * x[0] ** 2 - np.exp(x[0]), gradient + np.eye(x.size)[0] * (
            4 * x[0] - np.exp(x[0])
        )

    with np.errstate(all="ignore"):
        assert find_optimum(Guide(endless), np.ones(20)).mode is None


def test_a_gaussian_is_found_from_its_gradients():
    rng = np.random.default_rng(0)
    root = np.tril(rng.normal(0, 0.3, (8, 8)), -1) + np.diag(np.logspace(-0.5, 1, 8))
    precision = np.linalg.inv(root @ root.T)
    surrogate = Guide(lambda x: (-(x - 5) @ precision @ (x - 5) / 2, -precision @ (x - 5)))
    mode = find_optimum(surrogate, np.zeros(8)).mode
    np.testing.assert_allclose(mode.root, root, atol=1e-6)
    np.testing.assert_allclose(mode.mean, 5, atol=0.05)
    rows, first = rng.normal(5, 300, (200, 8)), Hamiltonian(None, np.zeros(8), np.ones(8), 1.0)
    fitted = metric.dense(first, rows, -(rows - 5) @ precision)
    np.testing.assert_allclose(fitted.root, root, atol=0.05)


def test_a_tilt_does_not_outweigh_an_exponential_tail():
    own = Hamiltonian(None, np.ones(1), np.ones(1), 0.6, np.array([-4.0]), 10, np.array([-8.0, 4]))
    near, far = (log_gammas(x)[0] + own.tilt_at(x) for x in np.array([[0.0], [-30.0]]))
    assert far < near - 50


@pytest.mark.slow
@pytest.mark.once
def test_warmup_is_not_led_off_by_mass_that_only_the_surrogate_has():
    def with_a_second_hill(x):
        (value, gradient), (other, slope) = (
            log_gammas(x),
            log_gammas(x + 3.5 * (np.arange(20) == 0)),
        )
        share = special.expit(other + 4 - value)
        return np.logaddexp(value, other + 4), gradient + share * (slope - gradient)

    chain = chain_on(log_gammas, 20)
    chain.draw()  # which finds the true mode
    chain.target.surrogate.function = with_a_second_hill
    harness.assert_uniform(uniforms(positions(chain, 1000, tune=900)), least_ess=100)
    assert chain.sampler.tuning.proposal.hamiltonian.mean[0] > -0.5


def test_a_poor_dense_metric_gives_way_in_many_dimensions():
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(0.01 * np.eye(200) + np.cov(rng.normal(size=(200, 20))))
    old, rows = Hamiltonian(None, np.zeros(200), root, 1.0), rng.normal(size=(150, 200))
    assert np.linalg.cond(metric.dense(old, rows, -rows).root) > 10
    fitted = metric.best(old, rows, -rows).root
    assert np.linalg.cond(fitted if fitted.ndim == 2 else np.diag(fitted)) < 1.1


@pytest.mark.parametrize(("scale", "is_slow"), [(0.3, True), (None, False)])
def test_draws_that_mix_more_slowly_than_foreseen_get_a_message(scale, is_slow):
    chain = chain_on(log_gammas, 2)
    positions(chain, 0, tune=300)
    if scale:
        retune(chain, proposal=Proposal(np.ones(2), np.full(2, 0.6), scale))
    for _ in range(1000):
        chain.draw()
    assert chain.messages.sent == ["slow_mixing"] * is_slow
