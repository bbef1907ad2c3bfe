"""The PyMC models of the benchmarks, as written and in the forms that an expert would give NUTS."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from examples import ordinary_models
from examples.benchmarks import hard_models, job, outside_models, outside_states


def poisson_series(length=10_000):
    """A stationary AR(1) log rate under Poisson counts."""
    rng, x = np.random.default_rng(length), np.zeros(length)
    for t in range(1, length):
        x[t] = 0.9 * x[t - 1] + 0.3 * rng.normal()
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu", 0, 2), pm.Beta("rho", 9, 1), pm.HalfNormal("sigma")
        first = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - rho**2))
        state = pm.AR("x", rho=[rho], sigma=sigma, init_dist=first, ar_order=1, shape=length)
        pm.Poisson("y", pm.math.exp(mu + state), observed=rng.poisson(np.exp(1 + x)))
    return model


def other_model():
    """What PyTensor's cache has seen before each fit: common distributions and operations."""
    rng, groups = np.random.default_rng(0), np.arange(60) % 12
    x = rng.normal(size=(60, 2))
    with pm.Model() as model:
        sd, noise, share = pm.HalfNormal("sd"), pm.Exponential("noise", 1), pm.Beta("share", 2, 2)
        u = pm.Deterministic("u", sd * pm.Normal("z", shape=12))
        eta = x @ pm.Normal("beta", shape=2) + u[groups]
        pm.Normal("size", share * eta, noise, observed=rng.normal(size=60))
        pm.Poisson("count", pm.math.exp(eta), observed=rng.poisson(1, 60))
        pm.Bernoulli("found", logit_p=eta, observed=rng.integers(2, size=60))
    return model


def _volatility_by_shocks():
    y = job.returns()
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu", 0, 2), pm.Beta("rho", 9, 1), pm.Gamma("sigma", 2, 2)
        z = pm.Normal("z", shape=y.size)
        first = z[0] / pt.sqrt(1 - rho**2)
        rest = pytensor.scan(
            lambda shock, last, rho: rho * last + shock,
            sequences=z[1:],
            outputs_info=first,
            non_sequences=rho,
            return_updates=False,
        )
        x = pm.Deterministic("x", sigma * pt.concatenate([first[None], rest]))
        pm.Normal("y", 0, pt.exp((mu + x) / 2), observed=y)
    return model


def _summed_counts():
    d = pd.read_csv(ordinary_models.DATA / "counts.csv")
    seen = d.filter(like="visit").to_numpy()
    n = seen.max(1) + np.arange(60)[:, None]
    ways = np.log(special.comb(n[..., None], seen)).sum(2) - special.gammaln(n + 1)
    with pm.Model() as model:
        beta, p = pm.Normal("beta", 0, 2, shape=2), pm.Beta("p", 2, 2)
        log_rate = beta[0] + beta[1] * d.cover.to_numpy()
        terms = ways + n * (log_rate + seen.shape[1] * pt.log1p(-p))
        pm.Potential(
            "y", pt.logsumexp(terms, 0) - pt.exp(log_rate) + seen.sum(1) * pm.math.logit(p)
        )
    return model


def _non_centred(name, mu=0, sigma=None, *, tau=None, normal=pm.Normal, **options):
    """Stand in for pm.Normal, and write effects with a random scale as mean + scale × z."""
    scale = sigma if tau is None else tau**-0.5
    if "observed" in options or not isinstance(scale, pt.TensorVariable):
        return normal(name, mu, sigma, tau=tau, **options)
    return pm.Deterministic(name, mu + scale * normal(f"standard_{name}", **options))


def build(name, form):
    """Return a model "as written", "non-centred", or with its discrete states "summed"."""
    folder = Path(os.environ["POSTERIORDB"])
    by_hand = {
        ("volatility", "non-centred"): _volatility_by_shocks,
        ("counts", "summed"): _summed_counts,
    }
    if (name, form) in by_hand:
        return by_hand[name, form]()
    if form == "non-centred":
        with mock.patch.object(pm, "Normal", _non_centred):
            return build(name, "as written")
    if hasattr(outside_states, name):
        return getattr(outside_states, name)(folder, summed=form == "summed")
    if hasattr(outside_models, name):
        return getattr(outside_models, name)(folder)
    if hasattr(hard_models, name):
        return getattr(hard_models, name)()
    simulated = {"poisson_series": poisson_series, "other_model": other_model}
    return simulated[name]() if name in simulated else getattr(ordinary_models, name)()[0]


def continuous(model):
    """Return the names of a model's continuous unknowns."""
    return [rv.name for rv in model.free_RVs if "float" in rv.dtype]
