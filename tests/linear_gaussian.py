"""x[0] ~ N(level, 1), x[t] = level + 0.7 (x[t-1] - level) + N(0, 0.6²), y = x + N(0, 1)."""

import numpy as np
import pymc as pm

from pymc_apm import ParticleFilter

FULL = np.array([0.9, 1.7, 0.2, -0.6, 1.1, 2.0])
GAPS = np.array([np.nan, 1.7, 0.2, np.nan, 1.1, np.nan])
PRIOR_SD = 2.0


def initial(params, n, rng):
    return rng.normal(params["level"], 1.0, n)


def transition(params, t, x, rng):
    return rng.normal(params["level"] + 0.7 * (x - params["level"]), 0.6)


def log_observation(params, t, x, y):
    return -0.5 * ((y - x) ** 2 + np.log(2 * np.pi))


def make_filter(observed, **options):
    functions = {"initial": initial, "transition": transition, "log_observation": log_observation}
    return ParticleFilter(observed=observed, **functions | options)


def make_model():
    with pm.Model() as model:
        pm.Normal("level", 0, PRIOR_SD)
    return model


def kalman(level, observed):
    """Return the exact log-likelihood."""
    mean, variance, total = level, 1.0, 0.0
    for t, y in enumerate(observed):
        if t:
            mean, variance = level + 0.7 * (mean - level), 0.49 * variance + 0.36
        if not np.isnan(y):
            total -= 0.5 * (np.log(2 * np.pi * (variance + 1)) + (y - mean) ** 2 / (variance + 1))
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def smoother(observed):
    """Return the posterior mean and covariance of (level, x[0], x[1], ...), by conditioning."""
    times = np.arange(observed.size)
    paths = np.tril(0.7 ** np.abs(np.subtract.outer(times, times))) * np.where(times, 0.6, 1.0)
    cov = np.full((times.size + 1,) * 2, PRIOR_SD**2)
    cov[1:, 1:] += paths @ paths.T
    seen = 1 + times[~np.isnan(observed)]
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + np.eye(seen.size))
    return gain @ observed[seen - 1], cov - gain @ cov[seen]
