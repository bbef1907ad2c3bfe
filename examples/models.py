"""The data sets and models that the studies, benchmarks and tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from examples.respiratory import build as respiratory  # noqa: F401
from examples.volatility import build as volatility  # noqa: F401
from pymc_apm import FromNormals

DATA = Path(__file__).parent / "data"


def reference(study):
    """Return the posterior means and standard deviations found by quadrature."""
    return json.loads((DATA / "reference.json").read_text())[study]


def synthetic_data(length=200):
    """Return the stored 200 observations, or any other number drawn at θ = 0."""
    if length == 200:
        return pd.read_csv(DATA / "synthetic.csv")["y"].to_numpy()
    return np.random.default_rng(length).normal(0, np.sqrt(2), length)


def synthetic_log_likelihood(theta, y):
    """Return the exact log-likelihood of the paper's synthetic model."""
    variance = 1 + 1 / (theta**2 + 1)
    return -0.5 * (y.size * np.log(2 * np.pi * variance) + ((y - theta) ** 2).sum() / variance)


def synthetic(length=200):
    """Return the paper's synthetic model, and its estimator: draws of U from the prior."""
    y = synthetic_data(length)

    def log_mean_weights(params, z):
        theta = params["theta"]
        weights = z * (theta**2 + 1) ** -0.5
        weights += (theta - y)[:, None]
        weights *= weights
        nearest = weights.min(axis=1, keepdims=True)
        weights -= nearest
        weights *= -0.5
        means = np.exp(weights, out=weights).mean(axis=1)
        return np.log(means).sum() - 0.5 * (nearest.sum() + y.size * np.log(2 * np.pi))

    with pm.Model() as model:
        pm.Normal("theta", 0, 1e5)
    return model, FromNormals(log_mean_weights, shape=lambda n: (y.size, n))
