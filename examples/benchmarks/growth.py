"""How the cost of APM() grows: with a mixed model's covariates and rows, and with hidden states."""

import logging
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from examples.benchmarks import ours, tables
from examples.benchmarks.outside_models import many_covariates
from pymc_apm import APM
from pymc_apm.step.core import core_of


def by_covariates(count):
    figures = ours.measure(lambda: (many_covariates(None, count), None), seed=1)
    ess = tables.least_ess(figures["draws"])
    return [str(count), tables.number(ess), tables.number(figures["calls"] / ess)]


def hidden_markov(length, count=5):
    rng = np.random.default_rng(0)
    y = rng.normal(2.0 * np.repeat(rng.integers(count, size=length // 5), 5))

    def step(state, table):
        new = pm.Categorical.dist(p=table[state])
        return new, pm.pytensorf.collect_default_updates([new])

    def chain(table, size):
        return pytensor.scan(step, None, np.int64(0), table, n_steps=length)[0]

    with pm.Model() as model:
        table = pm.Dirichlet("P", np.ones((count, count)))
        states = pm.CustomDist("states", table, dist=chain, dtype="int64")
        pm.Normal("y", pm.Normal("mu", 2.0 * np.arange(count), 0.3)[states], observed=y)
    return model


def occupancy(sites):
    rng = np.random.default_rng(0)
    present = rng.binomial(1, 0.6, sites)
    y = rng.binomial(5, present / (1 + np.exp(rng.normal(0, 1, sites))))
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=sites)
        logit = pm.Normal("site", pm.Normal("mean"), pm.HalfNormal("sd"), shape=sites)
        pm.Binomial("y", 5, z * pm.math.invlogit(logit), observed=y)
    return model


SIZES = {
    "mixed model, {:,} rows": (
        lambda rows: many_covariates(None, 5, rows // 10),
        (10_000, 100_000, 1_000_000),
        ["z"],
    ),
    "hidden Markov model, {:,} steps": (hidden_markov, (10_000, 100_000), ["states"]),
    "occupancy, {:,} sites": (occupancy, (1000, 10_000), ["z", "site"]),
}


def by_size(label, make, size, latent):
    """The latent variables are named, as a race would add a whole warm-up to the building."""
    model = make(size)
    tracemalloc.start()  # and the caches are filled
    APM(marginalize=latent, model=model)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    started = time.process_time()
    core = core_of(APM(marginalize=latent, model=model))
    building, position = time.process_time() - started, core.optimum().position
    params, rng = core.target.evaluate(position)[1], np.random.default_rng(0)
    started = time.process_time()
    for _ in range(5):
        core.target.surrogate(position)
        core.estimator(params, 4, rng)
    pair = (time.process_time() - started) / 5
    return [label.format(size), *map(tables.duration, (building, pair)), tables.number(megabytes)]


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.WARNING)
    headings = ["covariates", "least ESS", "gradients and estimates per effective draw"]
    print(tables.table(headings, list(map(by_covariates, (50, 200)))), flush=True)
    headings = ["model", "building the step", "a gradient and an estimate", "peak memory, MB"]
    rows = [
        by_size(label, make, n, latent)
        for label, (make, sizes, latent) in SIZES.items()
        for n in sizes
    ]
    print(tables.table(headings, rows))
