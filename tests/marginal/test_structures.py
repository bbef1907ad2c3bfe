"""Ways of writing a model. The terms must give PyMC's density, and the estimate its integral."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse

from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import Subject

GROUP = np.array([0, 1, 2, 0, 2, 2])
COUNTS = np.array([0, 3, 1, 2, 0, 7])
REALS = np.array([0.3, 1.9, 0.8, 1.1, 0.2, 2.0])
LEVELS = np.array([0, 2, 1, 1, 0, 2])
TIME = np.linspace(-1, 1, 6)
RING = np.roll(np.eye(6, dtype=int), 1, axis=0) + np.roll(np.eye(6, dtype=int), -1, axis=0)
START = {"init_dist": pm.Normal.dist(0.2, 1.0), "shape": 6}

#: Each takes a linear predictor and a positive parameter.
RESPONSES = {
    "binomial": lambda e, s: pm.Binomial("y", 7, pm.math.invprobit(e), observed=COUNTS),
    "negative binomial": lambda e, s: pm.NegativeBinomial(
        "y", mu=pt.exp(e), alpha=s, observed=COUNTS
    ),
    "beta": lambda e, s: pm.Beta("y", mu=pm.math.invlogit(e), nu=5 * s, observed=REALS / 2.1),
    "gamma": lambda e, s: pm.Gamma("y", 2 * s, s / pt.exp(e), observed=REALS),
    "student": lambda e, s: pm.StudentT("y", 3, mu=e, sigma=s, observed=REALS),
    "mixture as a potential": lambda e, s: pm.Potential(
        "y", pm.logp(pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(e), pm.Normal.dist(e, s)]), REALS)
    ),
    "laplace": lambda e, s: pm.Laplace("y", e, s, observed=REALS),
    "ordered logistic": lambda e, s: pm.OrderedLogistic("y", e, pt.stack([-s, s]), observed=LEVELS),
    "ordered probit": lambda e, s: pm.OrderedProbit("y", e, pt.stack([-s, s]), observed=LEVELS),
    "categorical": lambda e, s: pm.Categorical(
        "y", logit_p=e[:, None] * np.arange(3.0) * s, observed=LEVELS
    ),
    "multinomial": lambda e, s: pm.Multinomial(
        "y",
        3,
        pt.special.softmax(pt.stack([e, 0 * e + s], axis=1), axis=1),
        observed=np.c_[LEVELS, 3 - LEVELS],
    ),
    "censored normal": lambda e, s: pm.Censored(
        "y", pm.Normal.dist(e, s), 0.2, 2.0, observed=REALS
    ),
    "censored weibull": lambda e, s: pm.Censored(
        "y", pm.Weibull.dist(s, pt.exp(e)), None, 2.0, observed=REALS
    ),
    "censored gamma": lambda e, s: pm.Censored(
        "y", pm.Gamma.dist(s, pt.exp(e)), None, 2.0, observed=REALS
    ),
    "truncated": lambda e, s: pm.TruncatedNormal("y", e, s, lower=0, upper=3, observed=REALS),
    "zero-inflated": lambda e, s: pm.ZeroInflatedPoisson(
        "y", s / (1 + s), pt.exp(e), observed=COUNTS
    ),
    "hurdle": lambda e, s: pm.HurdlePoisson(
        "y", pm.math.invlogit(e), s * pt.exp(e), observed=COUNTS
    ),
    "mixture": lambda e, s: pm.NormalMixture(
        "y", [0.7, 0.3], mu=e[:, None], sigma=pt.stack([s, 3 * s]), observed=REALS
    ),
    "von mises": lambda e, s: pm.VonMises("y", 0.3 * e, s, observed=REALS),
    "skew normal": lambda e, s: pm.SkewNormal("y", mu=e, sigma=s, alpha=2, observed=REALS),
    "potential": lambda e, s: pm.Potential("y", s * (COUNTS * e - pt.exp(e)).sum()),
    "behind a switch": lambda e, s: pm.Potential(
        "y", pt.switch(s > 0.01, -pt.sum(pt.diff(e) ** 4), 0)
    ),
    "conditional logit": lambda e, s: pm.Potential(
        "y", e[0] - pm.math.logsumexp(s * e[:3], keepdims=False)
    ),
    "multivariate": lambda e, s: pm.MvStudentT(
        "y", nu=4, mu=e.reshape((3, 2)), scale=s * np.eye(2) + 0.3, observed=REALS.reshape(3, 2)
    ),
    "no exposure": lambda e, s: pm.Poisson("y", np.minimum(COUNTS, 1) * pt.exp(e), observed=COUNTS),
}


def by_scan(step, state, *sequences, given, **options):
    return pytensor.scan(step, sequences, state, [given], return_updates=False, **options)


def custom_walk(s):
    def dist(s, size):
        def step(x, rng, s):
            rng, new = pm.Normal.dist(0.8 * pt.tanh(x), s, rng=rng).owner.outputs
            return new, rng

        rng = pytensor.shared(np.random.default_rng(0))
        return by_scan(step, [pt.zeros(()), rng], given=s, n_steps=6)[0]

    return pm.CustomDist("u", s, dist=dist, shape=6)


def trend_by_scan(s):
    def step(z, w, level, slope, s):
        return level + slope + s * z, slope + 0.3 * w

    z = pm.Normal("u", shape=(6, 2))
    return by_scan(step, [pt.zeros(()), pt.zeros(())], z[:, 0], z[:, 1], given=s)[0]


def two_sums(u, v):
    both = pt.stack([u, v])
    return (
        pt.sin(both[np.array([[0, 0], [1, 1]])].sum(1))
        - pt.sin(both[np.array([[0, 1], [1, 1]])].sum(1)) / 2
    )


def latent_process(s):
    kernel = pm.gp.cov.Matern32(1, s)
    return pm.gp.Latent(cov_func=kernel).prior("f", TIME[:, None], reparameterize=False)


#: Each takes a positive parameter, and returns a linear predictor.
EFFECTS = {
    "student": lambda s: pm.StudentT("u", 4, sigma=s, shape=3)[GROUP],
    "gamma": lambda s: pt.log(pm.Gamma("u", s, s, shape=3))[GROUP],
    "beta": lambda s: pt.log(5 * pm.Beta("u", s, 2, shape=3)[GROUP]),
    "log-normal": lambda s: pt.log(pm.LogNormal("u", 0, s, shape=3)[GROUP] + 0.1),
    "uniform": lambda s: pm.Uniform("u", -s, 2 * s, shape=3)[GROUP],
    "half-normal, untransformed": lambda s: pm.HalfNormal("u", s, shape=3, default_transform=None)[
        GROUP
    ],
    "laplace": lambda s: pm.Laplace("u", 0, s, shape=3)[GROUP],
    "dirichlet": lambda s: pt.log(pm.Dirichlet("u", s * np.ones(3), shape=(2, 3)).ravel()) + 1,
    "rows": lambda s: (
        pm.MvNormal("u", np.zeros(2), s * np.eye(2) + 0.3, shape=(3, 2))[GROUP]
        * np.c_[np.ones(6), TIME]
    ).sum(axis=1),
    "precision": lambda s: pm.MvNormal("u", np.zeros(3), tau=s * np.eye(3) + 0.3)[GROUP],
    "nested": lambda s: pm.Normal("v", pm.Normal("u", 0, s, shape=3)[GROUP], 0.5),
    "scale mixture": lambda s: (
        pm.Normal("v", shape=3) * pt.sqrt(pm.InverseGamma("u", 3, s, shape=3))
    )[GROUP],
    "broadcast": lambda s: (pm.Normal("u", 0, s, shape=(3, 1)) + pm.Normal("v", shape=2)).T.ravel(),
    "design matrix": lambda s: np.eye(3)[GROUP] @ pm.Normal("u", 0, s, shape=3),
    "sparse design": lambda s: pytensor.sparse.structured_dot(
        pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.eye(3)[GROUP])),
        pm.Normal("u", 0, s, shape=(3, 1)),
    )[:, 0],
    "scattered": lambda s: pt.zeros(6)[[0, 2, 2, 5]].inc(pm.Normal("u", 0, s, shape=4))[1:3].set(s),
    "einsum": lambda s: pt.einsum("ij,j->i", np.eye(3)[GROUP], pm.Normal("u", 0, s, shape=3)),
    "repeated": lambda s: (
        pt.repeat(pm.Normal("u", 0, s, shape=3), 2) + pt.tile(pm.Normal("v", shape=2), 3)
    ),
    "autoregression": lambda s: pm.AR("u", rho=[0.1, 0.5, 0.2], sigma=s, constant=True, **START),
    "random walk": lambda s: pm.GaussianRandomWalk("u", sigma=s, **START),
    "two walks": lambda s: pm.MvGaussianRandomWalk(
        "u",
        mu=np.zeros(2),
        cov=s * np.eye(2) + 0.2,
        init_dist=pm.MvNormal.dist(np.zeros(2), np.eye(2)),
        shape=(3, 2),
    ).ravel(),
    "diffusion": lambda s: pm.EulerMaruyama("u", 0.5, lambda x, s: (-pt.sin(x), s), (s,), **START),
    "custom scan": custom_walk,
    "cumulative sum": lambda s: pt.cumsum(0.1 + s * pm.Normal("u", shape=6)),
    "steps with a pause": lambda s: pt.cumsum(
        s * np.array([1, 1, 0, 2, 1, 0]) * pm.Normal("u", shape=6)
    ),
    "from a first value": lambda s: pt.concatenate(
        [pm.Normal("v", shape=1), s * pm.StudentT("u", 5, shape=5)]
    ).cumsum(),
    "from zero": lambda s: pt.concatenate([[0.0], s * pm.Normal("u", shape=5)]).cumsum(),
    "until a change": lambda s: (pm.Normal("u", shape=6) * (np.arange(6) < 9 * s - 4)).cumsum(),
    "jumps": lambda s: (s * pm.Normal("u", shape=6) * (pm.Normal("v", 1) > -9)).cumsum(),
    "fading steps": lambda s: (pm.Normal("u", shape=6) * pt.exp(-9 * s * np.arange(6))).cumsum(),
    "filled in": lambda s: pt.switch(COUNTS / 3, COUNTS / 3, pm.Normal("u", 0, s, shape=6)),
    "two sums": lambda s: pt.tile(two_sums(pm.Normal("u", 0, s), pm.Normal("v")), 3),
    "smooth trend": lambda s: (0.3 * s * pm.Normal("u", shape=6)).cumsum().cumsum(),
    "correlated steps": lambda s: (
        (pm.Normal("u", shape=(6, 2)) @ (s * np.array([[0.5, 0.2], [0, 0.4]])))
        .cumsum(axis=0)
        .sum(axis=1)
    ),
    "growth": lambda s: pt.log(pt.cumprod(pt.exp(s * pm.Normal("u", shape=6)))),
    "non-centred scan": lambda s: by_scan(
        lambda z, x, s: 0.7 * pt.sin(x) + s * z, pt.zeros(()), pm.Normal("u", shape=6), given=s
    ),
    "two lags": lambda s: by_scan(
        lambda z, a, b, s: 0.2 * a + 0.5 * b + s * z,
        {"initial": pm.Normal("v", shape=2), "taps": [-2, -1]},
        pm.Normal("u", shape=6),
        given=s,
    ),
    "trend by scan": trend_by_scan,
    "CAR": lambda s: pm.CAR("u", np.zeros(6), RING, 0.7, s),
    "ICAR": lambda s: s * pm.ICAR("u", W=RING),
    "zero sum": lambda s: pm.ZeroSumNormal("u", s, shape=3)[GROUP],
    "process": lambda s: pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, s)).prior("f", TIME[:, None]),
    "centred process": latent_process,
}


def spread_of_unbiased_estimates(model):
    subject = Subject(model, [rv.name for rv in model.free_RVs if rv.name != "s"])
    analysis, coefficients = subject.engine.analysis, subject.params["coefficients"]
    points = [analysis.integrate(coefficients, 2, key << 40)[1] for key in range(3)]
    ours = [sum(rows.sum() for _, rows in analysis.by_term(coefficients, at)) for at in points]
    theirs = subject.log_density(np.array([analysis.values(at, coefficients) for at in points]))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    logs = subject.estimates(4, 3000)[0]
    assert z_of_mean(logs, *subject.by_sampling(10_000)) < 4.5
    return np.std(np.exp(logs - np.median(logs)))


def assert_integrates(model):
    assert spread_of_unbiased_estimates(model) < 2


@pytest.mark.slow
@pytest.mark.parametrize("name", RESPONSES)
def test_response(name):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        RESPONSES[name](pm.Normal("u", 0, s, shape=3)[GROUP] + 0.3 * TIME, s)
    assert_integrates(model)


@pytest.mark.slow
@pytest.mark.parametrize("name", EFFECTS)
def test_latent_variable(name):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(EFFECTS[name](pm.HalfNormal("s"))), observed=COUNTS)
    assert_integrates(model)
