"""Why short runs of Algorithm 1 can miss the respiratory reference by five standard errors.

Each sampler repeats the benchmark's run over many seeds, with the paper's random walk. Judged by
its own error estimate, a run may be far off. Judged by the spread between runs, which needs no
such estimate, an exact sampler must agree with the reference.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples import models
from examples.paper import respiratory as paper
from examples.validation import harness
from pymc_apm import APM, PM, EpochAdaptation

ALGORITHM_1 = {"adaptation": EpochAdaptation(), "n_particles": 10, "target_sigma": 1.44}
SAMPLERS = {
    "Algorithm 1, the paper's estimator": (APM, "paper", ALGORITHM_1),
    "the same with N fixed at 5": (PM, "paper", {"n_particles": 5}),
    "the same walk with next to no noise": (PM, "stratified", {"n_particles": 12}),
}


def runs(kind, importance, options, seeds):
    model, estimator = models.respiratory(importance, default_transform=None)
    step = kind(estimator=estimator, proposal=paper.WALK, steps_per_draw=10, model=model, **options)
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    for seed in range(1, seeds + 1):
        idata = pm.sample(
            3000, chains=2, step=step, model=model, initvals=paper.START, random_seed=seed, **quiet
        )
        yield harness.flat(idata, "beta", "tau")


def report(name, draws):
    exact = models.reference("respiratory")
    mean, sd = np.array(exact["mean"]), np.array(exact["sd"])
    own = np.array([harness.worst_z(run, mean, sd, exact["reference_ess"]) for run in draws])
    standard = (draws - mean) / sd
    errors = np.hstack([standard.mean(axis=(1, 2)), (standard**2).mean(axis=(1, 2)) - 1])
    of_reference = np.repeat([1, 4], mean.size) / exact["reference_ess"]
    pooled = errors.mean(axis=0) / np.sqrt(errors.var(axis=0, ddof=1) / len(draws) + of_reference)
    worst = errors[own.argmax()]
    print(
        f"| {name} | {np.median(own):.1f} | {own.max():.1f} | {np.sum(own > 3.5)} "
        f"| {worst[-1] + 1:.2f} | {np.abs(pooled).max():.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=24)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(
        "| sampler | median z | largest z | runs above 3.5 | variance of τ in the worst run, "
        "over the true one | largest z of all runs pooled |\n| --- |" + " ---: |" * 5
    )
    for name, recipe in SAMPLERS.items():
        report(name, np.array(list(runs(*recipe, arguments.seeds))))
