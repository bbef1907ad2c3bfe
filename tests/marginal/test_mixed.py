"""Blocks with discrete and continuous values, against enumeration with quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_apm import APM
from pymc_apm.marginal.mixed import integrator
from pymc_apm.marginal.protocols import Pilots
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import Subject, subject_of

LINE, BINARY = np.linspace(-7, 7, 141), np.arange(2)
COARSE = np.linspace(-5.5, 5.5, 45)


def augmented(s):
    p = pm.math.invlogit(s * pm.Normal("u") - 0.5)
    pm.Binomial("y", 5, pm.Bernoulli("z", 0.6) * p, observed=0)


def seen_so_present(s):
    z = pm.Bernoulli("z", pm.math.invlogit(s * pm.Normal("u")), initval=1)
    pm.Bernoulli("y", z * 0.3, observed=[0, 1, 0])


def classes_far_apart(s):
    u, z = pm.Normal("u"), pm.Categorical("z", [0.3, 0.5, 0.2])
    pm.StudentT(
        "y", nu=30, mu=pt.as_tensor([-1.5, 0.5, 2.0])[z] + s * u, sigma=0.25, observed=[0.3, 0.1]
    )


def sites_under_one_effect(s):
    psi = pm.math.invlogit(s * pm.Normal("u") + np.array([0.0, 1.0, -1.0]))
    z = pm.Bernoulli("z", psi, initval=np.ones(3, int))
    pm.Bernoulli("y", z[[0, 0, 1, 2, 2, 2]] * 0.4, observed=[0, 0, 0, 0, 1, 0])


def nested(s):
    psi, p = pm.math.invlogit(s * pm.Normal("u", shape=2))
    z = pm.Bernoulli("z", pm.Bernoulli("w", 0.7) * psi, shape=2)
    pm.Binomial("y", 3, z * p, observed=[0, 0])


def survival(s):
    phi, alive = pm.math.invlogit(1 + s * pm.Normal("u")), 1
    for t, seen in enumerate([0, 1, 0, 0]):
        alive = pm.Bernoulli(f"z{t}", alive * phi, initval=1)
        pm.Bernoulli(f"y{t}", alive * 0.5, observed=seen)


def overdispersed(s):
    n = pm.Poisson("n", pt.exp(1.5 + s * pm.Normal("u")), initval=5)
    pm.Binomial("y", n, 0.4, observed=[3, 1, 2])


def count_that_leaves_its_window(s):
    n = pm.Poisson("n", pt.exp(5 + 0.5 * pm.Normal("u")), initval=150)
    pm.Binomial("y", n, 0.01 * s, observed=2)


def effect_on_detection(s):
    p = pm.math.invlogit(s * pm.Normal("u"))
    pm.Binomial("y", pm.Poisson("n", 6, initval=5), p, observed=[3, 0])


def late_entry(s):
    """The check of the first row's chance reads no latent value."""
    z = pt.as_tensor(np.array([1.0, 0.0]))[[1]].inc(
        pm.Bernoulli("z", pm.math.invlogit(s * pm.Normal("u")), shape=1)
    )
    pm.Bernoulli("y", z * pm.math.invlogit(s), observed=[1, 0])


CASES = {
    late_entry: (LINE, BINARY),
    augmented: (LINE, BINARY),
    seen_so_present: (LINE, BINARY),
    classes_far_apart: (np.linspace(-7, 7, 561), np.arange(3)),
    sites_under_one_effect: (LINE, *[BINARY] * 3),
    nested: (COARSE, COARSE, *[BINARY] * 3),
    survival: (LINE, *[BINARY] * 4),
    overdispersed: (LINE, np.arange(120)),
    count_that_leaves_its_window: (np.linspace(-6, 5, 331), np.arange(1800)),
    effect_on_detection: (LINE, np.arange(40)),
}


def errors(build, n, count=4000):
    """Return the z of the mean estimate, and the largest of the draws' weighted means and tails."""
    subject = subject_of(build)
    exact, rows, chances = subject.on_grid(*CASES[build])
    logs, draws = subject.estimates(n, count)
    weights, worst = np.exp(logs - exact), 0.0
    for own, grid in zip(draws.T, rows.T, strict=True):
        levels = np.unique(grid)
        below = np.bincount(np.searchsorted(levels, grid), chances).cumsum()
        cuts = (levels[:-1] + levels[1:]) / 2
        for k in np.searchsorted(below, [0.03, 0.5, 0.97]).clip(0, cuts.size - 1):
            misses = weights * ((own < cuts[k]) - below[k])
            worst = max(worst, abs(misses.mean()) / (misses.std() / count**0.5 + 1e-3))
    return z_of_mean(logs, exact, 1e-5), worst


@pytest.mark.parametrize("build", CASES)
@pytest.mark.parametrize("n", [1, pytest.param(40, marks=[pytest.mark.slow, pytest.mark.once])])
def test_estimates_are_unbiased_and_draws_exact(build, n):
    assert max(errors(build, n)) < 4


@pytest.mark.slow
@pytest.mark.once
def test_without_the_excess_a_count_that_leaves_its_window_is_cut_off(monkeypatch):
    correction = integrator.Mixed._correction

    def bounded_part_alone(self, exact, states, is_excess):
        return -np.inf if is_excess else correction(self, exact, states, is_excess)

    monkeypatch.setattr(integrator.Mixed, "_correction", bounded_part_alone)
    assert errors(count_that_leaves_its_window, 4)[0] > 6


@pytest.mark.parametrize("build", CASES)
def test_the_gradient_goes_through_the_sum(build):
    subject = subject_of(build)
    analysis, at = subject.engine.analysis, subject.params["coefficients"]
    analysis.leading.freeze_start(Pilots(at, [], np.ones(1), []))
    gradient, steps = analysis.approximate(at)[1], 1e-4 * np.eye(at.size)
    ends = [[analysis.approximate(at + sign * step)[0] for sign in (1, -1)] for step in steps]
    np.testing.assert_allclose(gradient, np.subtract(*np.transpose(ends)) / 2e-4, 0.02, 0.01)


@pytest.mark.parametrize("marked", [[30] * 6, [8, 15, 15, 24, 30, 30]], ids=["at once", "in turn"])
def test_histories_of_unequal_length_keep_their_own_blocks(marked):
    rng, count, length = np.random.default_rng(0), 30, 6
    seen = rng.binomial(1, 0.35, (count, length))
    with pm.Model() as model:
        phi = pm.math.invlogit(1 + pm.HalfNormal("s") * pm.Normal("u", shape=count))
        alive = np.ones(0)
        for t, known in enumerate(marked):
            before = pm.math.concatenate([alive, np.ones(count)])[:known]
            alive = pm.Bernoulli(f"z{t}", before * phi[:known], initval=np.ones(known, int))
            pm.Bernoulli(f"y{t}", alive * (0.3 + 0.05 * t), observed=seen[:known, t])
    subject = Subject(model, ["u", *(f"z{t}" for t in range(length))], s_log__=0.0)

    phi, alive, dead = special.expit(1 + LINE)[:, None], 1.0, 0.0
    for t, known in enumerate(marked):
        looks, is_known = stats.bernoulli.pmf(seen[:, t], 0.3 + 0.05 * t), np.arange(count) < known
        dead = np.where(is_known, (dead + alive * (1 - phi)) * (1 - seen[:, t]), 0)
        alive = np.where(is_known, alive * phi * looks, 1)
    exact = 0.1 * stats.norm.pdf(LINE) @ (alive + dead)

    analysis = subject.engine.analysis
    assert analysis.blocks.max() + 1 == count
    assert z_of_mean(subject.estimates(2, 2000)[0], np.log(exact).sum()) < 4
    found = analysis.integrate(subject.params["coefficients"], 500, 1)[0]
    np.testing.assert_allclose(found, np.log(exact), atol=0.02)


@pytest.mark.slow
def test_the_estimates_of_several_counts_are_independent():
    def four(s):
        n = pm.Poisson("n", pt.exp(5 + 0.5 * pm.Normal("u", shape=4)), initval=np.full(4, 150))
        pm.Binomial("y", n, 0.01 * s, observed=[2] * 4)

    one = subject_of(count_that_leaves_its_window).on_grid(*CASES[count_that_leaves_its_window])[0]
    logs = subject_of(four).estimates(4, 1500)[0]
    assert z_of_mean(logs, 4 * one) < 4 and np.exp(logs - 4 * one).std() < 3


@pytest.mark.parametrize("form", ["chol", "cov"])
def test_a_covariance_for_each_class(form):
    def build(s):
        roots = pt.as_tensor([[[1.0, 0], [0.5, 1]], [[0.3, 0], [-0.2, 2]]]) * s
        z, tables = (
            pm.Categorical("z", [0.3, 0.7], shape=3),
            {"chol": roots, "cov": roots @ roots.mT},
        )
        y = [[0.2, 1], [-1, 0.5], [2, 2]]
        pm.MvNormal("y", pt.as_tensor([[0.0, 1], [1, 0]])[z], **{form: tables[form][z]}, observed=y)

    subject = subject_of(build)
    assert subject.estimates(1, 1)[0][0] == pytest.approx(subject.on_grid(*[BINARY] * 3)[0])
    assert subject.engine.analysis.blocks.tolist() == [0, 1, 2]


def test_a_switching_series_is_refused_with_a_way_out():
    with pm.Model():
        regime = pm.Bernoulli("regime", 0.5, shape=100)
        pm.Potential("stay", 2.0 * pt.eq(regime[1:], regime[:-1]))
        x = pm.Normal("x", shape=100)
        pm.Potential("moves", pm.logp(pm.Normal.dist(0.9 * x[:-1], 1 + regime[1:]), x[1:]))
        pm.Normal("y", x, pm.HalfNormal("s"), observed=np.zeros(100))
        with pytest.raises(
            ValueError, match=r"\['regime'\] out from under \['x'\].*ParticleFilter"
        ):
            APM(marginalize=["regime", "x"])
