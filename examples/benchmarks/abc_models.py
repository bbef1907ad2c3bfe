"""Two models with ``pm.Simulator``, on simulated data."""

import numpy as np
import pymc as pm

from examples.benchmarks.own_estimators import g_and_k_sample, octile_summaries


def g_and_k(count=lambda: None):
    """A distribution that has a quantile function and no density. ``count`` hears of each call."""

    def simulate(rng, a, b, g, k, size=None):
        count()
        return g_and_k_sample(rng.normal(size=size), a, b, g, k)

    seen = simulate(np.random.default_rng(0), 0.5, 0.4, 0.8, 0.3, 500)
    with pm.Model() as model:
        shape = [pm.HalfNormal(name) for name in "abgk"]
        pm.Simulator("y", simulate, *shape, sum_stat=octile_summaries, epsilon=0.1, observed=seen)
    return model


def lotka_volterra(count=lambda: None):
    """Prey and predators at 30 times, by Euler steps with noise in the growth of the prey."""

    def simulate(rng, birth, predation, size=None):
        count()
        prey, predators, path = 10.0, 5.0, []
        birth, predation = birth.item(), predation.item()
        for shock in rng.normal(0, 0.01, 150).tolist():
            prey = min(prey * max(1 + 0.05 * (birth - predation * predators) + shock, 0), 1e6)
            predators = min(predators * (1 + 0.05 * (0.75 * predation * prey - 1.5)), 1e6)
            path.append((prey, predators))
        return np.array(path[4::5])

    rng = np.random.default_rng(0)
    seen = simulate(rng, np.array(1.0), np.array(0.1)) + rng.normal(size=(30, 2))
    with pm.Model() as model:
        rates = pm.HalfNormal("birth"), pm.HalfNormal("predation")
        pm.Simulator("y", simulate, *rates, epsilon=10, observed=seen)
    return model
