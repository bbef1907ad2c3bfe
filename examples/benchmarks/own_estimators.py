"""Estimators as users write them, on simulated data.

Each function is called inside a model. It adds the priors, and returns the estimator.
"""

import numpy as np
import pymc as pm

#: By name: the function, and fixed values of N around the best.
CASES = {}


def case(*fixed):
    def register(function):
        CASES[function.__name__] = function, fixed
        return function

    return register


def log_mean(logs):
    """Return the sum, over any units, of the log of the mean along the last axis."""
    top = logs.max(axis=-1, keepdims=True)
    return (top + np.log(np.exp(logs - top).mean(axis=-1, keepdims=True))).sum()


def g_and_k_sample(normals, a, b, g, k):
    return a + b * (1 + 0.8 * np.tanh(g * normals / 2)) * (1 + normals**2) ** k * normals


def octile_summaries(sample):
    """Return robust measures of location, scale, skewness and kurtosis."""
    size = sample.shape[-1]
    octiles = np.sort(sample)[..., np.arange(1, 8) * size // 8]
    e1, e2, e3, e4, e5, e6, e7 = np.moveaxis(octiles, -1, 0)
    width = e6 - e2
    return np.stack([e4, width, (e6 + e2 - 2 * e4) / width, (e7 - e5 + e3 - e1) / width], -1)


@case(2, 4, 8)
def abc_g_and_k():
    """A Gaussian kernel on four summaries."""
    seen = octile_summaries(
        g_and_k_sample(np.random.default_rng(0).normal(size=200), 0.5, 0.4, 0.8, 0.3)
    )
    for name in "abgk":
        pm.HalfNormal(name)

    def estimator(params, n, rng):
        made = g_and_k_sample(rng.normal(size=(n, 200)), *(params[name] for name in "abgk"))
        return log_mean(-0.5 * (((octile_summaries(made) - seen) / 0.1) ** 2).sum(axis=1))

    return estimator


@case(6, 20, 60)
def abc_moving_average():
    """The share of series whose two autocovariances lie near the data's; often zero."""

    def summaries(shocks, first, second):
        x = shocks[:, 2:] + first * shocks[:, 1:-1] + second * shocks[:, :-2]
        return np.array([(x[:, lag:] * x[:, :-lag]).mean(axis=1) for lag in (1, 2)])

    seen = summaries(np.random.default_rng(3).normal(size=(1, 102)), 0.6, 0.2)
    pm.Uniform("first", 0, 1), pm.Uniform("second", -0.5, 0.8)

    def estimator(params, n, rng):
        made = summaries(rng.normal(size=(n, 102)), params["first"], params["second"])
        hits = np.count_nonzero(np.hypot(*(made - seen)) < 0.06)
        return np.log(hits / n) if hits else -np.inf

    return estimator


@case(25, 50, 100)
def three_outbreaks():
    """The chances of three small outbreaks' sizes, each by its own simulations."""
    sizes = np.array([[7], [12], [9]])
    pm.LogNormal("r0", -0.5, 0.5)

    def estimator(params, n, rng):
        total = cases = np.full((3, n), 3)
        for _ in range(4):
            cases = rng.poisson(min(params["r0"], 20) * cases)
            total = total + cases
        hits = np.count_nonzero(total == sizes, axis=1)
        return np.log(hits / n).sum() if hits.all() else -np.inf

    return estimator


@case(30, 60, 120)
def random_intercepts():
    """Forty Poisson groups, by sampling from the prior."""
    rng = np.random.default_rng(1)
    totals = rng.poisson(4 * np.exp(rng.normal(0.5, 0.6, (40, 1))))
    pm.Normal("mean"), pm.HalfNormal("sd")

    def estimator(params, n, rng):
        effects = rng.normal(params["mean"], params["sd"], (40, n))
        return log_mean(totals * effects - 4 * np.exp(effects))

    return estimator


@case(20, 40, 80)
def mixed_logit():
    """Thirty people make eight choices each, with two random coefficients."""
    rng = np.random.default_rng(4)
    x = rng.normal(size=(30, 8, 2))
    utility = x @ rng.normal([1.0, -0.5], [0.9, 0.6], (30, 2))[..., None]
    signed = np.sign(utility + rng.logistic(size=utility.shape)) * x
    pm.Normal("mean", 0, 2, shape=2), pm.HalfNormal("sd", shape=2)

    def estimator(params, n, rng):
        tastes = params["mean"][:, None] + params["sd"][:, None] * rng.normal(size=(30, 2, n))
        with np.errstate(over="ignore"):
            return log_mean(-np.log1p(np.exp(np.minimum(-signed @ tastes, 700))).sum(axis=1))

    return estimator


@case(8, 15, 30)
def local_level():
    """A bootstrap filter for a noisy random walk."""
    rng = np.random.default_rng(2)
    series = rng.normal(0, 0.5, 30).cumsum() + rng.normal(size=30)
    pm.HalfNormal("step"), pm.HalfNormal("noise")

    def estimator(params, n, rng):
        states, total = np.zeros(n), -series.size * np.log(n * params["noise"])
        steps, grid = rng.normal(0, params["step"], (series.size, n)), np.arange(n) / n
        for y, step, shift in zip(series, steps, rng.random(series.size) / n, strict=True):
            logs = -0.5 * ((y - (states := states + step)) / params["noise"]) ** 2
            sums = np.exp(logs - (top := logs.max())).cumsum()
            total += top + np.log(sums[-1])
            states = states[sums.searchsorted((grid + shift) * sums[-1])]
        return total

    return estimator
