"""Simulated models on which integrating everything out is impossible, or far too slow."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, sparse


def indicators(count, rows=100):
    """Variable selection, in which the first three covariates matter."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(rows, count))
    y = x[:, :3] @ [1, -0.6, 0.3] + rng.normal(size=rows)
    with pm.Model() as model:
        is_in = pm.Bernoulli("g", min(0.2, 10 / count), shape=count)
        beta = is_in * pm.Normal("w", shape=count)
        pm.Normal("y", x @ beta, pm.HalfNormal("s", 2), observed=y)
    return model


def twenty_indicators():
    return indicators(20)


def fifty_indicators():
    return indicators(50)


def five_hundred_indicators():
    return indicators(500, rows=200)


def spatial_recapture():
    """Ninety possible animals, with their home ranges, and five nights at 16 traps."""
    rng = np.random.default_rng(6)
    traps = np.array(list(itertools.product(np.arange(2, 6.0), repeat=2)))
    homes = rng.uniform(0, 7, (40, 2))
    caught = rng.binomial(5, 0.3 * np.exp(-((homes[:, None] - traps) ** 2).sum(-1) / 0.72))
    caught = caught[caught.any(1)]
    caught = np.r_[caught, np.zeros((90 - len(caught), 16), int)]
    with pm.Model() as model:
        exists = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=90, initval=np.ones(90, int))
        squares = ((pm.Uniform("s", 0, 7, shape=(90, 2))[:, None] - traps) ** 2).sum(-1)
        chance = pm.Beta("p0", 1, 1) * pt.exp(-squares / (2 * pm.Uniform("sigma", 0.1, 2) ** 2))
        pm.Binomial("y", 5, exists[:, None] * chance, observed=caught)
    return model


def shares_by_plot():
    """A Dirichlet for each of ten plots, with one rare class."""
    rng = np.random.default_rng(0)
    counts = rng.multinomial(50, rng.dirichlet([2, 2, 1, 1, 0.03], 10))
    with pm.Model() as model:
        centre, size = pm.Dirichlet("centre", np.ones(5)), pm.LogNormal("size", 1, 1)
        shares = pm.Dirichlet("p", centre * size, shape=(10, 5))
        pm.Multinomial("counts", 50, shares, observed=counts)
    return model


def large_field(side=100):
    """Counts on a grid under a proper CAR field, as a Potential so that it stays sparse."""
    rng, size = np.random.default_rng(0), side * side
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(side, side))
    near = (sparse.kron(line, sparse.eye(side)) + sparse.kron(sparse.eye(side), line)).tocsr()
    degree, (i, j) = np.asarray(near.sum(1)).ravel(), sparse.triu(near).nonzero()
    band = np.zeros((side + 1, size))
    band[0], band[1, :-1] = degree, -0.95 * near.diagonal(-1)
    band[side, :-side] = -0.95 * near.diagonal(-side)
    root = linalg.cholesky_banded(band, lower=True)
    truth = linalg.lapack.dtbtrs(root, rng.normal(size=size), uplo="L", trans="T")[0]
    with pm.Model() as model:
        log_tau, u = pm.Normal("log_tau", 0, 3), pm.Flat("u", shape=size)
        gap = u - pm.Normal("mean", 0, 3)
        squares = (degree * gap**2).sum() - 1.9 * (gap[i] * gap[j]).sum()
        pm.Potential("field", size * log_tau / 2 - pt.exp(log_tau) * squares / 2)
        pm.Poisson("y", pt.exp(u), observed=rng.poisson(2 * np.exp(truth)))
    return model
