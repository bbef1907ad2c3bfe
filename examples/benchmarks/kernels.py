"""Compile pymc_apm's kernels, which a user does once after installing, on models of each kind."""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[2]))
from pymc_apm import APM, RandomEffects

Y, PAIRS = np.array([0, 5, 2, 0, 5, 1]), np.arange(6) // 2


def nested(s):
    eta = pm.Normal("u", 0, s, shape=3)[PAIRS] + pm.Normal("v", shape=6)
    pm.Poisson("y", pm.math.exp(eta), observed=Y)


def separated(s):
    pm.Binomial("y", 5, logit_p=pm.Normal("u", 0, 50 * s, shape=6), observed=Y)


def counts(s):
    rate = 9 * pm.math.exp(pm.Normal("u", 0, s, shape=6))
    pm.Binomial("y", pm.Poisson("n", rate, initval=Y + 5), 0.3, observed=Y)


def repeated_rows(s):
    pm.Bernoulli(
        "y", logit_p=pm.Normal("u", 0, s, shape=3)[PAIRS.repeat(200)], observed=np.arange(1200) % 2
    )


def plain(s):
    pm.Normal("y", 0, s, observed=Y)


def effects(s):
    return RandomEffects("bernoulli", eta=0.0, sd=s, groups=PAIRS, observed=Y > 1)


for build in (nested, separated, counts, repeated_rows, plain, effects):
    with pm.Model() as model:
        estimator = build(pm.HalfNormal("s"))
        step = APM(estimator=estimator, marginalize=model.free_RVs[1:] or None)
        pm.sample(5, tune=60, chains=1, step=step, quiet=True, compute_convergence_checks=False)
