"""Each compiled kernel against its plain NumPy twin. The interpreter's is in test_translation."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from pymc_apm.marginal.elimination import plain as plain_elimination
from pymc_apm.marginal.importance import plain as plain_importance
from pymc_apm.marginal.laplace import cholesky, plain
from pymc_apm.numerics.resampling import systematic
from pymc_apm.numerics.weights import systematic_rows
from tests.marginal.subject import subject_of

RNG = np.random.default_rng(0)
DESIGN, COUNTS = RNG.normal(0, 0.6, (12, 7)) * (RNG.random((12, 7)) < 0.3), RNG.poisson(3, 12)
DESIGN[np.arange(6), np.arange(6)] = DESIGN[np.arange(6), np.arange(1, 7)] = 0.5  # one block
DESIGN[6:, 0] = 0.2


@pytest.fixture(scope="module")
def poisson():
    """The integrator for u ~ N(0, 1), y ~ Poisson(exp(s + X u)), and that model by hand."""
    subject = subject_of(
        lambda s: pm.Poisson("y", pt.exp(s + DESIGN @ pm.Normal("u", shape=7)), observed=COUNTS)
    )
    part, level = subject.engine.analysis.leading, np.exp(subject.point["s_log__"])
    design = DESIGN[:, np.argsort(part.laplace.order.places)]

    def log_density(u):
        rates = np.exp(level + u @ design.T)
        return stats.poisson.logpmf(COUNTS, rates).sum(-1) + stats.norm.logpdf(u).sum(-1)

    def expansion(u):
        rates = np.exp(level + design @ u)
        return log_density(u), (COUNTS - rates) @ design - u, design.T * rates @ design + np.eye(7)

    return part, subject.params["coefficients"], log_density, expansion


def dense(laplace, values):
    matrix, pattern = np.zeros((7, 7)), laplace.order.pattern
    matrix[pattern.rows, pattern.columns] = values
    return matrix


@pytest.mark.parametrize("tolerance", [0.3, 1e-8])
def test_newton(poisson, tolerance):
    part, coefficients, _, expansion = poisson
    assert part.laplace.fit(coefficients, tolerance)
    gaussian = part.laplace.gaussian
    ours = gaussian.point, dense(part.laplace, gaussian.factor), gaussian.whitened
    for mine, twin in zip(ours, plain.find_mode(expansion, np.zeros(7), tolerance), strict=True):
        np.testing.assert_allclose(mine, twin, atol=1e-10)


@pytest.mark.parametrize("shift", [0.0, -2.5])
def test_the_sparse_factor_and_its_selected_inverse(poisson, shift):
    laplace, precision = poisson[0].laplace, poisson[3](np.zeros(7))[2] + shift * np.eye(7)
    pattern, gaussian, gradient = laplace.order.pattern, laplace.gaussian, np.arange(7.0)
    gaussian.factor[:] = precision[pattern.rows, pattern.columns]
    numba.njit(cholesky.factorise)(laplace.pattern, gaussian, gradient, np.zeros(7))
    factor, repair = plain.cholesky(precision)
    assert repair.any() == bool(shift)
    np.testing.assert_allclose(dense(laplace, gaussian.factor), factor, atol=1e-12)
    np.testing.assert_allclose(gaussian.repair, repair)
    np.testing.assert_allclose(gaussian.whitened, np.linalg.solve(factor, gradient), atol=1e-12)
    inverse = np.zeros(pattern.rows.size)
    numba.njit(cholesky.selected_inverse)(laplace.pattern, gaussian, inverse, *np.zeros((2, 7)))
    np.testing.assert_allclose(dense(laplace, inverse), plain.selected_inverse(factor), atol=1e-10)


def test_the_particle_pass(poisson):
    part, coefficients, log_density, _ = poisson
    (estimate,), picked = part(coefficients, 6, 12345)
    gaussian, factor = part.laplace.gaussian, dense(part.laplace, part.laplace.gaussian.factor)

    def twin(z):
        return plain_importance.weighted_particles(
            log_density, gaussian.point, factor, part.proposal.cubics, z
        )

    # The kernel does not keep its normals, so find those that give its particles.
    theirs = gaussian.point + part.particles.moves[:, :-1]
    z = optimize.root(
        lambda z: (twin(z.reshape(6, 7))[0] - theirs).ravel(), np.zeros(42), tol=1e-13
    ).x
    particles, log_weights = twin(z.reshape(6, 7))
    np.testing.assert_allclose(z.reshape(6, 7)[::2], -z.reshape(6, 7)[1::2], atol=1e-8)
    assert estimate == pytest.approx(special.logsumexp(log_weights) - np.log(6), abs=1e-7)
    assert np.abs(particles[:, part.laplace.order.places] - picked).max(axis=1).min() < 1e-8


@given(st.lists(st.permutations(range(5)), min_size=1, max_size=4), st.integers(0, 99))
def test_variable_elimination(ties, seed):
    rng, sizes = np.random.default_rng(seed), np.array([2, 3, 2, 4, 3])
    tables = [rng.normal(size=sizes[tie[:2]]) for tie in ties]

    def build(s):
        u = pm.DiscreteUniform("u", 0, sizes - 1)
        for k, (table, (i, j, *_)) in enumerate(zip(tables, ties, strict=True)):
            pm.Potential(f"tie {k}", pt.as_tensor(table)[u[i], u[j]])

    grid = np.ix_(*map(np.arange, sizes))
    spread = [table[grid[i], grid[j]] for table, (i, j, *_) in zip(tables, ties, strict=True)]
    twin = plain_elimination.log_sum(spread, [np.full(size, -np.log(size)) for size in sizes])
    assert subject_of(build).estimates(1, 1)[0][0] == pytest.approx(twin)


@given(st.lists(st.sampled_from([0, 0.3, 1, 7.7]), min_size=1, max_size=9), st.integers(1, 96))
def test_systematic_resampling(weights, numerator):
    weights, parents = np.array([*weights, 0.11]), np.empty(len(weights) + 1, np.uint32)
    systematic(weights, numerator / 97, parents)
    np.testing.assert_array_equal(parents, systematic_rows(weights, numerator / 97, weights.size))
