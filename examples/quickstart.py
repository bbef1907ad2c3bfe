"""A hand-written estimator: Poisson counts whose log rates are normal, integrated by simulation."""

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import logsumexp

from pymc_apm import APM, summary

counts = np.array([3, 0, 7, 2, 1, 12, 4, 0, 5, 2, 9, 1])[:, None]


def estimator(params, n, rng):
    log_rates = rng.normal(params["mu"], params["sd"], size=(len(counts), n))
    log_weights = counts * log_rates - np.exp(log_rates)
    return np.sum(logsumexp(log_weights, axis=1) - np.log(n))


if __name__ == "__main__":
    with pm.Model():
        pm.Normal("mu", 0, 2)
        pm.HalfNormal("sd", 1)
        idata = pm.sample(step=APM(estimator=estimator), random_seed=1)
    print(az.summary(idata))
    print(summary(idata).to_string())
