"""Models with discrete latent states, as their users write them.

The first three are posteriors of posteriordb, like those of outside_models.py. With ``summed=True``
the states are summed out by hand, as users of NUTS have to do.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from examples.benchmarks.outside_models import load


def mh(folder, summed=False):
    d = load(folder, "Mh_data")
    with pm.Model() as model:
        omega, mean_p, sigma = pm.Uniform("omega"), pm.Uniform("mean_p"), pm.Uniform("sigma", 0, 5)
        p = pm.math.invlogit(pm.math.logit(mean_p) + sigma * pm.Normal("eps", shape=d.M))
        if summed:
            pm.ZeroInflatedBinomial("y", psi=omega, n=d.T, p=p, observed=d.y)
        else:
            z = pm.Bernoulli("z", omega, shape=d.M, initval=np.ones(d.M, int))
            pm.Binomial("y", d.T, z * p, observed=d.y)
    return model


def multi_occupancy(folder, summed=False):
    d = load(folder, "butterfly")
    seen = np.vstack([d.X, np.zeros((d.S - d.n, d.J), int)])
    with pm.Model() as model:
        mean, omega = pm.Cauchy("mean", 0, 2.5, shape=2), pm.Beta("omega", 2, 2)
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfCauchy.dist(2.5))
        uv = pm.MvNormal("uv", mean, chol=chol, shape=(d.S, 2))
        psi, p = pm.math.invlogit(uv[:, :1]), pm.math.invlogit(uv[:, 1:])
        if summed:
            counts = pm.ZeroInflatedBinomial.dist(psi, d.K, p, shape=seen.shape)
            real = pt.log(omega) + pm.logp(counts, seen).sum(1)
            pm.Potential("y", pt.where(seen.any(1), real, pt.logaddexp(real, pt.log1p(-omega))))
        else:
            w = pm.Bernoulli("w", omega, shape=d.S, initval=np.ones(d.S, int))
            z = pm.Bernoulli("z", w[:, None] * psi, shape=seen.shape, initval=np.ones_like(seen))
            pm.Binomial("y", d.K, z * p, observed=seen)
    return model


def hmm_example(folder, summed=False):
    """Two hidden states, from a scan."""
    d = load(folder, "hmm_example")

    def chain(first, P, size):
        def step(state, P):
            new = pm.Categorical.dist(p=P[state])
            return new, pm.pytensorf.collect_default_updates([new])

        return pytensor.scan(step, outputs_info=[first], non_sequences=[P], n_steps=d.N - 1)[0]

    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones((2, 2)))
        mu = pm.Normal(
            "mu", [3, 10], 1, transform=pm.distributions.transforms.ordered, initval=[3, 10]
        )
        if summed:
            looks = pm.logp(pm.Normal.dist(mu, 1), d.y[:, None])
            forward = pytensor.scan(
                lambda look, before, P: look + pt.logsumexp(before[:, None] + pt.log(P), 0),
                sequences=looks[1:],
                outputs_info=looks[0],
                non_sequences=P,
                return_updates=False,
            )
            pm.Potential("y", pt.logsumexp(forward[-1]))
        else:
            first = pm.Categorical("first", [0.5, 0.5])
            rest = pm.CustomDist("states", first, P, dist=chain, dtype="int64")
            pm.Normal("y", mu[pt.concatenate([first[None], rest])], 1, observed=d.y)
    return model


def spatial_occupancy(folder, summed=False):
    """Simulated: three visits to a 20 x 20 grid of sites, with a CAR field in the occupancy."""
    rng, line = np.random.default_rng(1), np.eye(20, k=1) + np.eye(20, k=-1)
    W = np.kron(line, np.eye(20)) + np.kron(np.eye(20), line)
    truth = rng.multivariate_normal(
        np.zeros(400), np.linalg.inv(0.3 * (np.diag(W.sum(1)) - 0.95 * W)), method="cholesky"
    )
    cover = rng.normal(size=400)
    y = rng.binomial(3, 0.45 * rng.binomial(1, special.expit(0.3 + cover + truth)))
    with pm.Model() as model:
        beta, p = pm.Normal("beta", 0, 1.5, shape=2), pm.Beta("p", 2, 2)
        field = pm.HalfNormal("sd", 2) * pm.CAR("field", np.zeros(400), W, 0.95, 1)
        psi = pm.math.invlogit(beta[0] + beta[1] * cover + field)
        if summed:
            pm.ZeroInflatedBinomial("y", psi=psi, n=3, p=p, observed=y)
        else:
            pm.Binomial("y", 3, pm.Bernoulli("z", psi, initval=np.ones(400, int)) * p, observed=y)
    return model


def observers():
    """Return who made each visit of `overdispersed_counts`, and the generator for its counts."""
    rng = np.random.default_rng(2)
    return rng.integers(10, size=(120, 4)), rng


def overdispersed_counts(folder, summed=False):
    """Simulated: an N-mixture of 120 sites, with site effects and observer effects."""
    observer, rng = observers()
    truth = rng.poisson(np.exp(rng.normal(1.5, 0.6, (120, 1))))
    y = rng.binomial(truth, special.expit(rng.normal(0, 0.5, 10))[observer])
    with pm.Model() as model:
        rate = pt.exp(
            pm.Normal("site", pm.Normal("mean", 0, 2), pm.HalfNormal("sd_site"), shape=120)
        )
        skill = pm.Normal("skill", 0, 1.5) + pm.HalfNormal("sd_observer") * pm.Normal("z", shape=10)
        p = pm.math.invlogit(skill)[observer]
        if summed:
            n = y.max(1) + np.arange(80)[:, None]
            ways = np.log(special.comb(n[..., None], y)).sum(2) - special.gammaln(n + 1)
            terms = (
                ways
                + n * (pt.log(rate) + pt.log1p(-p).sum(1))
                - rate
                + (y * pm.math.logit(p)).sum(1)
            )
            pm.Potential("y", pt.logsumexp(terms, 0))
        else:
            pm.Binomial("y", pm.Poisson("n", rate, initval=y.max(1))[:, None], p, observed=y)
    return model
