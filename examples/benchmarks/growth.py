"""How the cost of APM() on a logistic mixed model grows with its covariates, and with its rows."""

import functools
import logging
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from examples.benchmarks import outside, tables
from examples.benchmarks.outside_models import many_covariates
from pymc_apm import APM
from pymc_apm.step.core import core_of


def by_covariates(count):
    found, figures = outside.ours(functools.partial(many_covariates, None, count), seed=1)
    ess = outside.least_ess(found)
    return [str(count), tables.number(ess), tables.number(figures["calls"] / ess)]


def by_rows(groups):
    model = many_covariates(None, 5, groups)
    started = time.process_time()
    core = core_of(APM(model=model))
    building, position = time.process_time() - started, core.optimum().position
    params, rng = core.target.evaluate(position)[1], np.random.default_rng(0)
    started = time.process_time()
    for _ in range(5):
        core.target.surrogate(position)
        core.estimator(params, 4, rng)
    pair = (time.process_time() - started) / 5
    tracemalloc.start()
    APM(model=model)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return [f"{10 * groups:,}", *map(tables.duration, (building, pair)), tables.number(megabytes)]


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.WARNING)
    headings = ["covariates", "least ESS", "gradients and estimates per effective draw"]
    print(tables.table(headings, list(map(by_covariates, (50, 200)))), flush=True)
    headings = ["rows", "building the step", "a gradient and an estimate", "peak memory, MB"]
    print(tables.table(headings, list(map(by_rows, (1000, 10_000, 100_000)))))
