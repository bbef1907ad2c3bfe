"""The Laplace approximation against its twin, and its gradient against differences."""

from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_apm import RandomEffects
from pymc_apm.expression.algebra import ZERO
from pymc_apm.marginal import equal_rows
from pymc_apm.marginal.laplace import plain
from pymc_apm.mcmc.engine import engine_of
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import subject_of

RNG = np.random.default_rng(0)
GROUP, OTHER, X = RNG.integers(5, size=16), RNG.integers(3, size=16), RNG.normal(size=16)
Y, WIDE = RNG.poisson(2, 16), RNG.normal(0, 0.2, (16, 16))
RING = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)


def soft_zero(s, size):
    u = pm.Normal("u", 0.3, s, shape=size)
    pm.Potential("zero", -(((s * u).sum() - 1) ** 2) * (1 + s))
    return u


EFFECTS = {
    "centred": lambda s: pm.Normal("u", 0.2 * s, s, shape=5)[GROUP],
    "scaled": lambda s: s * pm.Normal("u", shape=5)[GROUP],
    "slopes": lambda s: (u := pm.Normal("u", shape=(5, 2)))[GROUP, 0] + s * X * u[GROUP, 1],
    "crossed": lambda s: pm.Normal("u", 0, s, shape=5)[GROUP] + pm.Normal("v", shape=3)[OTHER],
    "walk": lambda s: pt.cumsum(0.3 * s * pm.Normal("u", shape=16)),
    "dense": lambda s: (WIDE * s ** np.linspace(0, 1, 16)) @ pm.Normal("u", shape=16),
    "spatial": lambda s: pm.CAR("u", np.zeros(5), RING, s / (1 + s), s)[GROUP],
    "heavy": lambda s: pm.StudentT("u", 8 + s, sigma=s, shape=5)[GROUP],
    "positive": lambda s: pt.log(pm.Gamma("u", 3 + s, 3, shape=5))[GROUP],
    "product": lambda s: (
        pm.LogNormal("v", 0, 0.2 * s, shape=3)[OTHER] * pm.Normal("u", shape=5)[GROUP]
    ),
    "summing to zero": lambda s: soft_zero(s, 64)[::4],
    "double exponential": lambda s: pm.Laplace("u", 0, s, shape=5)[GROUP],
}
RESPONSES = {
    "Poisson": lambda eta, s: pm.Poisson("y", pt.exp(eta + 0.1 * s * X), observed=Y),
    "logit": lambda eta, s: pm.Bernoulli("y", logit_p=s * eta, observed=Y > 1),
    "probit": lambda eta, s: pm.Binomial("y", 9, pm.math.invprobit(eta - s), observed=Y),
    "normal": lambda eta, s: pm.Normal("y", eta, 1 + s, observed=X),
    "scale": lambda eta, s: pm.Normal("y", s, pt.exp(eta / 3), observed=X),
    "overdispersed": lambda eta, s: pm.NegativeBinomial("y", pt.exp(eta), 2 + s, observed=Y),
    "partly free": lambda eta, s: pm.Poisson(
        "y", pt.exp(pt.concatenate([eta[:9], s * X[9:]])), observed=Y
    ),
}


def approximation(effect, response):
    subject = subject_of(lambda s: RESPONSES[response](EFFECTS[effect](s), s))
    analysis = subject.engine.analysis
    return analysis, analysis.leading.laplace, subject.params["coefficients"]


def check_gradient(effect, response):
    analysis, laplace, coefficients = approximation(effect, response)

    def value(at):
        return laplace.approximate(at, 1e-8)[0] + analysis.rest(at)[0]

    rough = analysis.approximate(coefficients)[1]
    exact = partial(laplace.approximate, tolerance=1e-8)
    with mock.patch.object(analysis.leading, "approximate", exact):
        gradient = analysis.approximate(coefficients)[1]
    assert np.abs(rough - gradient).max() < 0.03 * (1 + np.abs(gradient).max())
    is_moved = np.isfinite(coefficients) & (coefficients != 0) & (coefficients != 1)
    for direction in np.random.default_rng(1).normal(size=(3, coefficients.size)) * is_moved:
        slope = (
            value(coefficients + 1e-5 * direction) - value(coefficients - 1e-5 * direction)
        ) / 2e-5
        assert gradient @ direction == pytest.approx(slope, rel=1e-3, abs=1e-3)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(EFFECTS)), st.sampled_from(list(RESPONSES)))
def test_the_gradient_on_generated_models(effect, response):
    check_gradient(effect, response)


@pytest.mark.slow
@pytest.mark.parametrize("response", RESPONSES)
def test_the_gradient_on_all_of_them(response):
    for effect in EFFECTS:
        check_gradient(effect, response)


def test_control_that_ignores_the_determinant_fails(monkeypatch):
    monkeypatch.setattr("pymc_apm.marginal.laplace.gradient._sum_of_products", lambda *_: ZERO)
    with pytest.raises(AssertionError):
        check_gradient("scaled", "Poisson")


def test_the_value_is_that_of_the_twin_even_from_a_rough_mode():
    subject = subject_of(
        lambda s: pm.Poisson("y", pt.exp(s + WIDE @ pm.Normal("u", shape=16)), observed=Y)
    )

    def expansion(u):
        rates = np.exp(np.exp(subject.point["s_log__"]) + WIDE @ u)
        height = stats.poisson.logpmf(Y, rates).sum() + stats.norm.logpdf(u).sum()
        return height, (Y - rates) @ WIDE - u, WIDE.T * rates @ WIDE + np.eye(16)

    laplace, twin = (
        subject.engine.analysis.leading.laplace,
        plain.laplace(expansion, np.zeros(16)),
    )
    assert laplace.approximate(subject.params["coefficients"], 1e-9)[0] == pytest.approx(
        twin, abs=1e-8
    )
    assert laplace.approximate(subject.params["coefficients"])[0] == pytest.approx(twin, abs=1e-3)


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson", "negative_binomial"])
def test_random_effects(family):
    params = {"eta": 0.3 * X, "sd": np.array(0.4)}
    params |= {"alpha": np.array(3.0)} if family == "negative_binomial" else {}
    data = {"groups": GROUP, "observed": Y > 1 if family == "bernoulli" else Y}
    data |= {"trials": 9} if family == "binomial" else {}
    engine = engine_of(RandomEffects(family, **params, **data))
    value, gradient = engine.approximate(params)
    assert value == pytest.approx(engine.group_log_likelihoods(params).sum(), abs=0.05)
    for name, own in params.items():
        step = 1e-5 * np.random.default_rng(1).normal(size=own.shape)
        above, below = (engine.approximate(params | {name: own + way * step})[0] for way in (1, -1))
        assert np.sum(gradient[name] * step) == pytest.approx((above - below) / 2, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_normal", [True, False])
def test_a_soft_sum_to_zero_does_not_fill_the_factor(is_normal, monkeypatch):
    y, line = np.random.default_rng(0).poisson(2, 144), np.eye(12, k=1) + np.eye(12, k=-1)
    adjacent = (np.kron(line, np.eye(12)) + np.kron(np.eye(12), line)).astype(int)

    def build(s):
        eta = 0.4 * s * pm.ICAR("u", W=adjacent)
        pm.Normal("y", eta, observed=y) if is_normal else pm.Poisson("y", pt.exp(eta), observed=y)

    subject = subject_of(build)
    for module in ("model.coordinates", "marginal.laplace.families"):
        monkeypatch.setattr(f"pymc_apm.{module}.WIDE_SUM", 999)
    dense = subject_of(build)
    assert subject.engine.analysis.leading.laplace.pattern.rows.size < 1500
    (ours, picks), (theirs, others) = subject.estimates(4, 1500), dense.estimates(64, 400)
    if is_normal:
        assert np.allclose(ours, theirs[0])
    error = np.exp(theirs - theirs.mean()).std() / 20
    assert z_of_mean(ours, special.logsumexp(theirs) - np.log(400), error + 1e-9) < 4
    assert picks.sum(axis=1).std() == pytest.approx(others.sum(axis=1).std(), rel=0.15)


def repeated_rows(s):
    x, group = np.tile(X[:4], 150), np.repeat(np.arange(3), 200)
    eta = pt.maximum(x, s - 3) * s + pt.maximum(s - 3, 0) * np.arange(600) / 600
    pm.Bernoulli(
        "y", logit_p=eta + pm.Normal("u", shape=3)[group], observed=np.arange(600) % 3 == 0
    )


@pytest.mark.parametrize("s", [1.0, 4.0])
def test_equal_rows_count_once_but_only_while_they_are_equal(s):
    subject = subject_of(repeated_rows, s_log__=np.log(s))
    assert subject.engine.analysis.leading.cost < 60
    eta = np.maximum(np.tile(X[:4], 150), s - 3) * s + max(s - 3, 0) * np.arange(600) / 600
    u, signs = np.linspace(-9, 9, 3601), np.where(np.arange(600) % 3 == 0, 1, -1)
    rows = special.log_expit(signs * (eta + u[:, None])).reshape(-1, 3, 200).sum(axis=2)
    exact = special.logsumexp(rows + stats.norm.logpdf(u)[:, None], axis=0, b=0.005).sum()
    assert z_of_mean(subject.estimates(4, 300)[0], exact, 1e-4) < 4


@pytest.mark.parametrize("unit", [1.0, 1e-14])
def test_equal_rows_beside_a_mean_of_the_effects_and_in_any_unit(unit, monkeypatch):
    def model(s):
        u, design = pm.Normal("u", shape=10), unit * np.tile([[1.0, 0], [0, 3], [2, 1]], (100, 1))
        effects = pt.exp(u[np.arange(300) % 10] - u.mean() - np.log(unit))
        rate = (design @ pt.stack([s, s**2 + 1])) * effects
        pm.Poisson("y", rate, observed=np.arange(300) % 2 + 2)

    merged = subject_of(model)
    monkeypatch.setattr(equal_rows, "_FEWEST_ROWS", 1000)
    plain = subject_of(model)
    assert merged.engine.analysis.leading.cost < plain.engine.analysis.leading.cost
    np.testing.assert_allclose(merged.estimates(4, 5)[0], plain.estimates(4, 5)[0], atol=1e-6)
