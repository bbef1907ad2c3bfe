import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from examples.validation.harness import Z_LIMIT, assert_exact, worst_z
from pymc_apm import FromNormals, RandomWalk
from pymc_apm.mcmc import sampler, transition
from pymc_apm.mcmc.likelihood import Likelihood, noise_level
from pymc_apm.mcmc.mixture import Skew, log_density_at, student
from pymc_apm.mcmc.particle_rule import ParticleRule, particles_at, rule_arrays
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.streams import Reseeder, first_output
from tests.helpers import MEAN, SD, log_likelihood, noisy, positions, retune, started

FIXED = {"adapts_particles": False, "walk": RandomWalk(cov=SD**2), "steps_per_draw": 20}


def test_a_fixed_noisy_n_is_exact():
    chain = started(noisy(), n_particles=25, **FIXED)  # σ = 2
    assert_exact(positions(chain, 6000), MEAN, SD)


@pytest.mark.slow
@pytest.mark.once
def test_control_that_re_estimates_the_current_point_fails(monkeypatch):
    exact = Sampler.advance

    def refreshing(sampler, count):
        for _ in range(count):
            sampler.restart_at(sampler.state.position, sampler.stream.seeds(1))
            exact(sampler, 1)

    monkeypatch.setattr(Sampler, "advance", refreshing)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_exact(positions(started(noisy(), n_particles=25, **FIXED), 2000), MEAN, SD)


def test_a_chain_goes_on_after_an_exception_as_if_there_had_been_none():
    def interrupted(params, n, rng):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return noisy()(params, n, rng)

    calls = itertools.count(100)
    whole, broken = (started(interrupted, n_particles=100, **FIXED) for _ in range(2))
    calls = itertools.count()
    with pytest.raises(KeyboardInterrupt):
        broken.sampler.advance(20)
    np.testing.assert_array_equal(positions(broken, 5), positions(whole, 5))


def with_a_tight_guard():
    chain = started(noisy(), n_particles=100, **FIXED)
    retune(chain, prior_guard=0.1)  # so that most moves are accepted in two stages
    return chain


def test_the_prior_guard_is_exact():
    assert_exact(positions(with_a_tight_guard(), 3000), MEAN, SD)


def in_plain_python(monkeypatch):
    """Run the transition's own source uncompiled, so that a control can alter it."""
    monkeypatch.setattr(sampler, "Calls", lambda: lambda kernel, *given: kernel.plain(*given))


def test_the_transition_means_the_same_compiled_and_in_plain_python(monkeypatch):
    limits = np.ones(1), np.array([SD]), np.array([-3.0]), np.array([3.0])
    rule = ParticleRule(*limits, np.array([2.0, 0.3, 0.1, 0.5]), -1.0, 5000)
    compiled = with_a_poor_fit(0.5, rule, draws=30)
    in_plain_python(monkeypatch)
    np.testing.assert_array_equal(with_a_poor_fit(0.5, rule, draws=30), compiled)


@pytest.mark.slow
@pytest.mark.once
def test_control_that_guards_one_way_fails(monkeypatch):
    in_plain_python(monkeypatch)
    monkeypatch.setattr(math, "copysign", lambda guard, change: max(change, -guard))
    with pytest.raises(AssertionError, match="standard errors"):
        assert_exact(positions(with_a_tight_guard(), 1000), MEAN, SD)


POOR_FIT = student(
    np.array([1.5]), np.array([[0.6]]), 4.0, Skew(np.ones(1), np.ones(1), np.array([-0.5]))
)
POOR_FIT = POOR_FIT.joined(student(np.array([-1.0]), np.array([[0.2]]), 20.0), 0.3)


def with_a_poor_fit(share, rule=None, draws=2000):
    chain = started(noisy(), n_particles=100, **FIXED)
    retune(chain, rule=rule, proposal=Proposal(np.zeros(1), np.eye(1) * 0.6, 1.0, POOR_FIT, share))
    return positions(chain, draws)


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_independent_moves_are_exact_however_poor_the_fit(share):
    assert_exact(with_a_poor_fit(share), MEAN, SD)


def test_n_may_vary_with_the_position():
    limits = np.ones(1), np.array([SD]), np.array([-3.0]), np.array([3.0])
    rule = ParticleRule(*limits, np.array([2.0, 0, 0, 0.5]), -1.0, 5000)
    assert [rule.particles(100, np.array([x])) for x in (1, 1 + SD, 9)] == [100, 256, 5000]
    assert_exact(with_a_poor_fit(0.5, rule), MEAN, SD)


@pytest.mark.slow
@pytest.mark.once
def test_control_that_ignores_the_proposal_density_fails(monkeypatch):
    in_plain_python(monkeypatch)
    monkeypatch.setattr(transition, "log_density_at", lambda fit, position: 0.0)
    assert worst_z(with_a_poor_fit(1.0, draws=500), MEAN, SD) > Z_LIMIT


@given(st.integers(1, 4), st.integers(0, 100))
def test_the_kernels_of_n_and_of_the_fit_match_numpy(dimension, seed):
    rng = np.random.default_rng(seed)
    centre, spread, points = (
        rng.normal(size=dimension),
        np.full(dimension, 0.7),
        rng.normal(0, 3, (5, dimension)),
    )
    limits = np.full(dimension, -2.0), np.full(dimension, 3.0)
    rule = ParticleRule(centre, spread, *limits, rng.normal(0, 0.3, 4 * dimension), -0.2, 900)
    root = np.tril(rng.normal(size=(dimension, dimension)), -1) + np.eye(dimension)
    fit = student(centre, root, 3, Skew(-centre, spread, rng.normal(0, 0.3, dimension)))
    fit = fit.joined(student(2 * centre, 2 * root, 9), 0.3)
    assert [particles_at(rule_arrays(rule, 20), x) for x in points] == [
        rule.particles(20, x) for x in points
    ]
    np.testing.assert_allclose(
        [log_density_at(fit.arrays, x) for x in points], fit.log_density(points)
    )


@given(st.integers(1, 6), st.floats(2, 30), st.integers(0, 100))
def test_student_t_density_matches_scipy(dimension, dof, seed):
    rng = np.random.default_rng(seed)
    root = np.tril(rng.normal(size=(dimension, dimension)), -1) + np.eye(dimension)
    means = rng.normal(size=(2, dimension))
    fit = student(means[0], root, dof).joined(student(means[1], 2 * root, 3), 0.2)
    proposal = Proposal(means[0], root, 1.0, fit, 1.0)
    first = stats.multivariate_t(means[0], root @ root.T, dof)
    second = stats.multivariate_t(means[1], 4 * root @ root.T, 3)
    points = proposal.draw_moves(rng).vectors[:5]
    expected = np.log(0.8 * first.pdf(points) + 0.2 * second.pdf(points))
    np.testing.assert_allclose(fit.log_density(points), expected)


def test_a_skewed_mixture_draws_from_its_density():
    grid = np.linspace(-60, 60, 240_001)
    cdf = np.cumsum(np.exp(POOR_FIT.log_density(grid[:, None]))) * (grid[1] - grid[0])
    draws = POOR_FIT.draw(50_000, np.random.default_rng(0)).ravel()
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3


def test_random_walk_has_the_stated_covariance():
    cov, rng = np.array([[4.0, -1.0], [-1.0, 0.5]]), np.random.default_rng(0)
    proposal = Proposal(np.ones(2), np.linalg.cholesky(cov), scale=3.0)
    steps = np.vstack([proposal.draw_moves(rng).vectors for _ in range(100)])
    np.testing.assert_allclose(steps.T @ steps / len(steps), 9 * cov / 2, rtol=0.05)


def tilted(params, z):
    """Unbiased, with σ ≈ 3 and noise that depends on theta."""
    size = 1.5 + 0.3 * np.tanh(params["theta"])
    z *= size  # the carried normals must not notice
    return log_likelihood(params) + z.sum() - z.size * size**2 / 2


def correlated_positions():
    estimator = FromNormals(tilted, lambda n: 4)
    return positions(started(estimator, correlation=0.9, n_particles=1, **FIXED), 3000, tune=50)


def test_correlated_moves_are_exact():
    assert_exact(correlated_positions(), MEAN, SD)


@pytest.mark.slow
@pytest.mark.once
def test_control_whose_normals_shrink_fails(monkeypatch):
    exact = Likelihood.correlated
    monkeypatch.setattr(Likelihood, "correlated", lambda *arguments: 0.95 * exact(*arguments))
    assert worst_z(correlated_positions(), MEAN, SD) > Z_LIMIT


@given(st.integers(0, 2**53 - 1), st.integers(0, 2**53 - 1))
def test_a_seed_fixes_the_generator_and_its_children(seed, other):
    def use(rng):
        return rng.integers(9, dtype=np.uint32), rng.random(), rng.spawn(2)[1].random()

    reseeder = Reseeder()
    first, between = use(reseeder(seed)), use(reseeder(other))
    assert first == use(reseeder(seed)) == use(Reseeder()(seed))
    assert seed == other or (first[1] != between[1] and first[2] != between[2])


@given(st.integers(0, 2**53 - 1))
def test_the_kernel_for_a_seeds_first_output_matches_numpy(seed):
    first_output(seed, out := np.zeros(1, np.uint64))
    assert int(out[0]) == Reseeder()(seed).bit_generator.random_raw()


def test_noise_level_counts_zeros_as_noise():
    assert noise_level([1.0, 2.0, 4.0]) == pytest.approx(np.std([1, 2, 4], ddof=1))
    # A fair coin has a relative variance of 1, as does log-normal noise with σ² = log 2.
    assert noise_level([0.0, -np.inf] * 5) == pytest.approx(math.sqrt(math.log(2)))
    assert noise_level([-np.inf, -np.inf, 3.0]) == math.inf
