"""Lone values that are far from Gaussian, against quadrature of densities written with SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from examples.validation.harness import assert_uniform, flat
from pymc_apm import APM
from pymc_apm.marginal.importance.lone import LoneValues
from pymc_apm.marginal.protocols import Pilots
from tests.helpers import run
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import subject_of

#: Fine near zero, and reaching 80,000.
EDGES = np.sinh(np.linspace(-12, 12, 240_001))
GRID, WIDTHS = (EDGES[1:] + EDGES[:-1])[:, None] / 2, np.diff(EDGES)[:, None]
ENDS, COUNTS, READINGS = np.array([0, 4, 4]), np.array([0, 0, 30]), np.array([0.2, 7.0, -9.0])
LOW, FEW = np.array([0.1, 0.2, 0.3]), np.array([12, 14, 16])
ROWS = np.array([[210, 195, 220], [90, 104, 99], [480, 510, 470]])
normal = stats.norm.logpdf


def binomial(u):
    return ENDS * special.log_expit(u) + (4 - ENDS) * special.log_expit(-u)


def poisson(u):
    return COUNTS * u - np.exp(np.minimum(u, 700)) - special.gammaln(COUNTS + 1)


def counts_at(base, u):
    return np.log(0.5) + stats.poisson.logpmf(ROWS, base * np.exp(np.clip(u, -700, 700))[..., None])


def on_three(kind, *arguments, **options):
    return kind("u", *arguments, shape=3, **options)


#: A model at s = 1, and the log density of its three blocks on the sampler's scale.
KINDS = {
    "separated": (
        lambda s: pm.Binomial("y", 4, logit_p=on_three(pm.Normal, 0, 400 * s), observed=ENDS),
        lambda u: normal(u, 0, 400) + binomial(u),
    ),
    "censored": (
        lambda s: pm.Censored(
            "y", pm.Normal.dist(on_three(pm.Normal, 0, 300 * s)), None, 1, observed=np.ones(3)
        ),
        lambda u: normal(u, 0, 300) + stats.norm.logsf(np.ones(3), u),
    ),
    "vague gamma": (
        lambda s: pm.Poisson("y", on_three(pm.Gamma, 0.01, 0.01 * s), observed=COUNTS),
        lambda u: (
            0.01 * (u + np.log(0.01) - np.exp(np.minimum(u, 700)))
            - special.gammaln(0.01)
            + poisson(u)
        ),
    ),
    "U-shaped beta": (
        lambda s: pm.Binomial("y", 4, on_three(pm.Beta, 0.02, 0.02 * s), observed=ENDS),
        lambda u: (
            0.02 * (special.log_expit(u) + special.log_expit(-u))
            - special.betaln(0.02, 0.02)
            + binomial(u)
        ),
    ),
    "Cauchy": (
        lambda s: pm.Normal("y", on_three(pm.Cauchy, 0, 0.01 * s), 2, observed=READINGS),
        lambda u: stats.cauchy.logpdf(u, 0, 0.01) + normal(READINGS, u, 2),
    ),
    "Cauchy under counts": (
        lambda s: pm.Poisson("y", pt.exp(on_three(pm.Cauchy, 0, 0.01 * s)), observed=COUNTS),
        lambda u: stats.cauchy.logpdf(u, 0, 0.01) + poisson(u),
    ),
    "heavy tails twice": (
        lambda s: pm.StudentT(
            "y", 3, mu=on_three(pm.StudentT, 3, sigma=0.1 * s), sigma=0.05, observed=READINGS
        ),
        lambda u: stats.t.logpdf(u, 3, 0, 0.1) + stats.t.logpdf(READINGS, 3, u, 0.05),
    ),
    "rounded": (
        lambda s: pm.Uniform(
            "y", (u := on_three(pm.Normal, 0, 5 * s)) - 0.5, u + 0.5, observed=READINGS
        ),
        lambda u: normal(u, 0, 5) + stats.uniform.logpdf(READINGS, u - 0.5),
    ),
    "mirror images": (
        lambda s: pm.Normal("y", abs(on_three(pm.Normal, 0.5, 5 * s)), 0.1, observed=abs(READINGS)),
        lambda u: normal(u, 0.5, 5) + normal(abs(READINGS), abs(u), 0.1),
    ),
    "quadratic": (
        lambda s: pm.Normal("y", (u := on_three(pm.Normal, 0, s)) + u**2 / 2, 0.01, observed=LOW),
        lambda u: normal(u) + normal(LOW, u + u**2 / 2, 0.01),
    ),
    "hump": (
        lambda s: pm.Normal(
            "y", (u := on_three(pm.LogNormal, 0, s)) * pt.exp(-u), 0.005, observed=LOW
        ),
        lambda u: normal(u) + normal(LOW, np.exp(u - np.exp(np.minimum(u, 700))), 0.005),
    ),
    "over a background": (
        lambda s: pm.Poisson("y", 1 + pt.exp(on_three(pm.Normal, -8, 1.5 * s)), observed=FEW),
        lambda u: normal(u, -8, 1.5) + stats.poisson.logpmf(FEW, 1 + np.exp(np.minimum(u, 700))),
    ),
    "mixture of counts": (
        lambda s: pm.Mixture(
            "y",
            [0.5, 0.5],
            pm.Poisson.dist(200 * pt.exp(on_three(pm.Normal, 0, s))[:, None, None] * [1, 3]),
            observed=ROWS,
        ),
        lambda u: normal(u) + np.logaddexp(counts_at(200, u), counts_at(600, u)).sum(axis=-1),
    ),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def subject_and_answer(kind):
    build, log_density = KINDS[kind]
    logs = log_density(GRID) + np.log(WIDTHS)
    cdf = np.cumsum(special.softmax(logs, axis=0), axis=0)
    subject = subject_of(build, s_log__=0.0)
    subject.engine.freeze_start(lambda: Pilots(subject.params, [], np.zeros(0), []))
    return subject, special.logsumexp(logs, axis=0).sum(), cdf


@each_kind
def test_two_particles_are_unbiased_and_quiet_and_pick_exact_draws(kind):
    subject, exact, cdf = subject_and_answer(kind)
    logs, picks = subject.estimates(2, 3000)
    assert z_of_mean(logs, exact, error=1e-3) < 4.5
    assert abs(np.median(logs) - exact) < 0.1 and logs.std() < 0.4
    weights = special.softmax(logs)
    for column, own in zip(picks.T, cdf.T, strict=True):
        chances = np.interp(column, EDGES[1:], own)
        for level in (0.025, 0.5, 0.975):
            error = np.sqrt(level * (1 - level) * (weights**2).sum())
            assert abs(weights @ (chances < level) - level) < 4.5 * error


@pytest.mark.parametrize("kind", ["vague gamma", "Cauchy", "heavy tails twice", "mirror images"])
def test_control_a_gaussian_alone_is_too_low(kind, monkeypatch):
    monkeypatch.setattr(LoneValues, "place_knots", lambda *_, **__: None)
    subject, exact, _ = subject_and_answer(kind)
    assert np.median(subject.estimates(2, 300)[0]) < exact - 0.2


@pytest.mark.parametrize("kind", ["separated", "Cauchy"])
def test_the_kernel_weighs_a_particle_as_numpy_does(kind):
    subject = subject_and_answer(kind)[0]
    part, coefficients = subject.engine.analysis.leading, subject.params["coefficients"]
    for key in range(50):
        logs, picked = part(coefficients, 1, key)
        assert part.proposal.lone.count == 3
        log_q = part.proposal.lone.log_density(part.laplace.order.places, picked)
        expected = KINDS[kind][1](picked) - log_q
        np.testing.assert_allclose(logs[part.blocks], expected, atol=1e-5)


def test_a_gaussian_stays_where_it_does_well():
    def build(s):
        u = pm.Normal("u", 0, s, shape=(20, 1))
        y = np.random.default_rng(0).integers(3, size=(20, 6))
        pm.OrderedLogistic("y", u, [-1, 1], observed=y, compute_p=False)

    subject = subject_of(build)
    subject.estimates(2, 1)
    assert subject.engine.analysis.leading.proposal.lone.count == 0


def test_the_search_does_not_stop_on_a_flank():
    subject = subject_and_answer("separated")[0]
    laplace = subject.engine.analysis.leading.laplace
    assert laplace.fit(subject.params["coefficients"], 0.3)
    modes = GRID[KINDS["separated"][1](GRID).argmax(axis=0), 0]
    np.testing.assert_allclose(laplace.gaussian.point[laplace.order.places], modes, atol=0.5)


def assert_posterior(draws, grid, log_density):
    cdf = np.cumsum(special.softmax(log_density))
    assert_uniform(np.interp(draws, grid + (grid[1] - grid[0]) / 2, cdf))


@pytest.mark.slow
def test_separated_groups_keep_the_tail_of_their_scale(said):
    with pm.Model():
        u = pm.Normal("u", 0, pm.LogNormal("s", 1, 1.5), shape=24)
        pm.Binomial("y", 4, logit_p=u, observed=np.repeat([0, 4], 12))
        idata = run(APM())
    u, log_s = np.linspace(-30, 30, 1201), np.linspace(0, 12, 2001)
    mixed = 1 - special.expit(u) ** 4 - special.expit(-u) ** 4
    chance = stats.norm.pdf(u, 0, np.exp(log_s)[:, None]) @ mixed * 0.05
    assert_posterior(
        np.log(flat(idata, "s")), log_s, normal(log_s, 1, 1.5) + 24 * np.log1p(-chance)
    )
    assert not said()


@pytest.mark.slow
def test_cauchy_effects_have_the_posterior_of_a_voigt_profile(said):
    rng = np.random.default_rng(12)
    y = 0.3 * rng.standard_cauchy(40) + rng.normal(size=40)
    with pm.Model():
        pm.Normal("y", pm.Cauchy("u", 0, pm.HalfNormal("s"), shape=40), 1, observed=y)
        idata = run(APM())
    s = np.linspace(0.001, 2, 2000)
    log_density = normal(s) + np.log(special.voigt_profile(y, 1, s[:, None])).sum(axis=1)
    assert_posterior(flat(idata, "s"), s, log_density)
    assert idata.sample_stats["n_particles"].max() <= 16 and not said()
