"""Estimates and latent draws at the smallest N, against quadrature, conjugacy and plain sums."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import subject_of

LINE, WHOLE = np.linspace(-14, 8, 1101), np.arange(80)
Y = np.array([0, 4, 1])


def poisson(rate):
    pm.Poisson("y", rate, observed=Y)


def chain(s):
    moves = pt.stack([pt.stack([s, 1.0]), pt.stack([0.5, 2 * s])])
    first = pm.Categorical("u", [0.3, 0.7])
    second = pm.Categorical("v", (moves / moves.sum(axis=1, keepdims=True))[first])
    third = pm.Bernoulli("w", pt.stack([0.2, 0.9])[second])
    pm.Normal("y", s * pt.stack([first, second, third]), observed=Y)


def emigration(s):
    present = pm.Binomial("v", pm.Poisson("u", 12 * s), 0.7)
    pm.Binomial("y", present, 0.4, observed=Y)


#: Each builds on a positive parameter, and comes with a grid for each of its latent values.
KINDS = {
    "normal": (lambda s: poisson(pt.exp(pm.Normal("u", 0, s))), [LINE]),
    "student": (lambda s: poisson(pt.exp(pm.StudentT("u", 2, sigma=s))), [LINE]),
    "skewed gamma": (lambda s: pm.Poisson("y", pm.Gamma("u", 0.4, s), observed=0), [4 * LINE]),
    "beta": (lambda s: pm.Binomial("y", 5, pm.Beta("u", s, 0.7), observed=Y), [LINE + 3]),
    "rows": (
        lambda s: poisson(
            pt.exp(np.c_[[1, 1, 1], [-1, 0, 1]] @ pm.MvNormal("u", [0, 0], s * np.eye(2) + 0.4))
        ),
        [LINE[500:900:4]] * 2,
    ),
    "nested": (
        lambda s: poisson(pm.Gamma("v", 2, pt.exp(pm.Normal("u", 0, s)))),
        [LINE[400::5]] * 2,
    ),
    "bernoulli": (
        lambda s: pm.Bernoulli("y", pm.Bernoulli("u", 0.6) * s / (1 + s), observed=[0, 0]),
        [WHOLE[:2]],
    ),
    "change point": (
        lambda s: poisson(pt.switch(np.arange(3) < pm.DiscreteUniform("u", 0, 3), s, 3.0)),
        [WHOLE[:4]],
    ),
    "chain": (chain, [WHOLE[:2]] * 3),
    "invalid component": (
        lambda s: pm.Mixture(
            "y",
            [0.5, 0.5],
            [pm.Normal.dist(s), pm.Normal.dist(s, pm.DiscreteUniform("u", 0, 3))],
            observed=0.3,
        ),
        [WHOLE[:4]],
    ),
    "moving support": (
        lambda s: pm.Normal(
            "y", pm.DiscreteUniform("u", pt.floor(900 * s), pt.floor(900 * s) + 5), 900, observed=Y
        ),
        [np.arange(2000)],
    ),
    "poisson": (lambda s: pm.Binomial("y", pm.Poisson("u", 9 * s), 0.2, observed=Y), [WHOLE]),
    "large poisson": (
        lambda s: pm.Binomial("y", pm.Poisson("u", 3000 * s), 0.01, observed=Y + 25),
        [np.arange(6000)],
    ),
    "heavy tail": (
        lambda s: pm.Normal(
            "y", pt.log1p(pm.NegativeBinomial("u", mu=30 * s, alpha=0.3)), 2, observed=Y
        ),
        [np.arange(3000)],
    ),
    "two unbounded": (emigration, [WHOLE[:60]] * 2),
    "finite and unbounded": (
        lambda s: pm.Poisson(
            "y", pm.Bernoulli("u", 0.5) * pm.Geometric("v", s / (20 + s)) / 9, observed=[0, 0]
        ),
        [WHOLE[:2], np.arange(1, 400)],
    ),
}
EXACT = ["bernoulli", "change point", "chain", "invalid component", "moving support"]


def worst_z_of_law(logs, picks, rows, chances, weighted=True):
    """A chain holds each pick in proportion to its estimate; compare quantiles under that."""
    weights = special.softmax(logs * weighted) * len(logs)
    scores = []
    for picked, grid in zip(picks.T, rows.T, strict=True):
        values = np.unique(grid)
        cdf = np.cumsum(np.bincount(np.searchsorted(values, grid), chances))
        for at in np.searchsorted(cdf, [0.025, 0.5, 0.975]):
            errors = weights * ((picked < values[at] + (values[1] - values[0]) / 2) - cdf[at])
            scores.append(abs(errors.mean()) / (errors.std() / len(logs) ** 0.5 + 1e-6))
    return max(scores)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_one_particle_is_unbiased_and_its_draw_has_the_exact_law(kind):
    build, axes = KINDS[kind]
    subject = subject_of(build)
    exact, rows, chances = subject.on_grid(*axes)
    for n in (1, 3):
        logs, picks = subject.estimates(n, 12_000, seed=n)
        assert z_of_mean(logs, exact, 1e-6) < 4
        assert worst_z_of_law(logs, picks, rows, chances) < 4
    assert (np.ptp(logs) == 0) == (kind in EXACT)


def test_controls_fail():
    build, axes = KINDS["nested"]
    subject = subject_of(build)
    exact, rows, chances = subject.on_grid(*axes)
    logs, picks = subject.estimates(1, 12_000)
    assert z_of_mean(logs.reshape(-1, 4).mean(axis=1), exact) > 4  # a mean of logs
    assert worst_z_of_law(logs, picks, rows, chances, weighted=False) > 4  # a fresh pick


@pytest.mark.slow
def test_many_gamma_frailties_match_the_negative_binomial():
    counts = np.random.default_rng(0).negative_binomial(0.5, 0.3, 60)
    subject = subject_of(
        lambda s: pm.Poisson("y", pm.Gamma("u", 0.5, s, shape=60), observed=counts)
    )
    rate = np.exp(subject.point["s_log__"])
    exact = stats.nbinom.logpmf(counts, 0.5, rate / (1 + rate)).sum()
    logs = subject.estimates(4, 10_000)[0]
    assert z_of_mean(logs, exact) < 4 and logs.std() < 1


def test_discrete_and_continuous_blocks_side_by_side():
    def both(s):
        KINDS["normal"][0](s)
        pm.Binomial("seen", pm.Poisson("v", 9 * s), 0.2, observed=Y)

    subject = subject_of(both)
    exact, *law = subject.on_grid(LINE[500:900:2], WHOLE[:50])
    logs, picks = subject.estimates(2, 6000)
    assert z_of_mean(logs, exact) < 4 and worst_z_of_law(logs, picks, *law) < 4


TIES = {
    "product": lambda a, b, s: s * a * b,
    "off at the start": lambda a, b, s: (pt.log(s) - pt.log(1.0)) * a * b,
    "behind a switch": lambda a, b, s: pt.switch(s > 1, (a - b) ** 2, 0.0),
    "on a latent switch": lambda a, b, s: pt.switch(a > 0, b, -s),
    "shared sum": lambda a, b, s: -pt.exp(pt.stack([a, b]).sum() - s),
    "forbidden": lambda a, b, s: pt.switch(a + b > 1, -np.inf, 0.0),
    "maximum": lambda a, b, s: pt.stack([a, b]).max(),
    "none": lambda a, b, s: s * (a + b),
}


@pytest.mark.slow
@given(st.lists(st.tuples(st.sampled_from(list(TIES)), st.permutations(range(5))), max_size=4))
def test_random_structures_equal_the_joint_density_summed_in_full(ties):
    """Sums are exact, so a tie that is split shows at the first digit that it affects."""

    def build(s):
        u = pm.Binomial("u", 2, s / (1 + s), shape=5)
        for number, (kind, (i, j, *_)) in enumerate(ties):
            pm.Potential(f"tie {number}", TIES[kind](u[i], u[j], s))
        pm.Potential("anchor", 0.1 * u)

    subject = subject_of(build)
    assert subject.estimates(1, 1)[0][0] == pytest.approx(subject.on_grid(*[WHOLE[:3]] * 5)[0])
    blocks = subject.engine.analysis.blocks
    assert all(blocks[i] == blocks[j] for kind, (i, j, *_) in ties if kind != "none")


@pytest.mark.slow
@given(st.lists(st.tuples(st.sampled_from(list(TIES)), st.permutations(range(5))), max_size=4))
def test_random_continuous_structures_keep_their_ties_and_their_density(ties):
    def build(s):
        u = pm.Normal("u", 0, s, shape=5)
        for number, (kind, (i, j, *_)) in enumerate(ties):
            pm.Potential(f"tie {number}", TIES[kind](u[i], u[j], s))

    subject, points = subject_of(build), np.random.default_rng(0).normal(0, 0.5, (5, 5))
    analysis, coefficients = subject.engine.analysis, subject.params["coefficients"]
    ours = [sum(rows.sum() for _, rows in analysis.by_term(coefficients, at)) for at in points]
    np.testing.assert_allclose(ours, subject.log_density(points), rtol=1e-7)
    tied = [(i, j) for kind, (i, j, *_) in ties if kind != "none"]
    assert all(analysis.blocks[i] == analysis.blocks[j] for i, j in tied)
    assert len(set(analysis.blocks)) >= 5 - len(tied)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_extreme_coefficients_give_a_number_or_a_rejection(kind):
    subject, rng = subject_of(KINDS[kind][0]), np.random.default_rng(0)
    usual = subject.params["coefficients"]
    extremes = [0.0, -1.0, 1e-300, 1e-30, 1e12, 1e30, 1e300, -1e30, np.inf, -np.inf, np.nan]
    for _ in range(150):
        changed = np.where(rng.random(usual.size) < 0.5, rng.choice(extremes, usual.size), usual)
        assert subject.engine.estimate(subject.params | {"coefficients": changed}, 2, rng) < np.inf
