"""What a user's own estimator costs. Each part prints a table of docs/benchmarks.md.

particles   particles per effective draw, warm-up included: APM against PM at its best fixed N
warm        the calls of a warm-up from an earlier run, over those of a cold one
wrapper     the time of a call that returns Particles, over that of one that returns a number
abc         pm.Simulator models, against pm.sample_smc
"""

import argparse
import logging
import sys
import time
import timeit
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples.benchmarks import abc_models, own_estimators
from examples.validation.harness import flat
from pymc_apm import APM, PM, Particles

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def particles_per_draw(name, n, seed):
    """A call counts as one particle more. The ESS is the least in the bulk and the 5% tails."""
    with pm.Model():
        estimator = own_estimators.CASES[name][0]()
        step = PM(estimator=estimator, n_particles=n) if n else APM(estimator=estimator)
        idata = pm.sample(step=step, random_seed=seed, discard_tuned_samples=False, **QUIET)
    groups = idata.warmup_sample_stats, idata.sample_stats
    spent = sum(
        int((stats["particles_spent"] + stats["estimator_calls"]).sum()) for stats in groups
    )
    columns = np.moveaxis(flat(idata, *idata.posterior.data_vars), 2, 0)
    tails = [az.ess(column, method="tail", prob=(0.05, 0.95)) for column in columns]
    return spent / float(min(*tails, *map(az.ess, columns)))


def particles(names, seeds):
    print("| estimator | best fixed N | `PM` there | `APM` | ratio |\n| --- |" + " ---: |" * 4)
    for name in names or own_estimators.CASES:
        fixed = own_estimators.CASES[name][1]
        costs = {n: [particles_per_draw(name, n, seed) for seed in seeds] for n in (None, *fixed)}
        print(name, {n: np.round(found).tolist() for n, found in costs.items()}, file=sys.stderr)
        ours, best = np.median(costs[None]), min(fixed, key=lambda n: np.median(costs[n]))
        theirs = np.median(costs[best])
        print(
            f"| `{name}` | {best} | {theirs:.0f} | {ours:.0f} | {ours / theirs:.2f} |", flush=True
        )


def fit(name, factor, seed, draws, **options):
    """Scaling the parameters moves the posterior a little, as a few more data would."""
    with pm.Model():
        estimator = own_estimators.CASES[name][0]()

        def moved(params, n, rng):
            return estimator({key: factor * value for key, value in params.items()}, n, rng)

        return pm.sample(draws, step=APM(estimator=moved, **options), random_seed=seed, **QUIET)


def warmup_calls(idata):
    first = idata.sample_stats.isel(draw=0)
    return (first["calls_so_far"] - first["estimator_calls"]).values


def warm(names, seeds):
    print("| estimator | cold | warm | ratio |\n| --- |" + " ---: |" * 3)
    for name in names or own_estimators.CASES:
        earlier = fit(name, 1.0, 0, 1000)
        cold, again = (
            np.median([warmup_calls(fit(name, 1.03, seed, 2, **options)) for seed in seeds])
            for options in ({}, {"warm_start": earlier})
        )
        print(f"| `{name}` | {cold:,.0f} | {again:,.0f} | {again / cold:.2f} |", flush=True)


def wrapper(names, seeds):
    rng = np.random.default_rng(0)

    def timed(finish):
        def call():
            effects = rng.normal(size=(100, 100))
            return finish(-0.5 * (effects - 1) ** 2, effects)

        return timeit.timeit(call, number=300, timer=time.process_time)

    ratios = [
        timed(Particles) / timed(lambda logs, _: own_estimators.log_mean(logs)) for _ in range(15)
    ]
    print(f"With Particles a call takes {np.median(ratios):.2f} times as long.")


def abc_run(name, sampler, seed):
    """Return the draws, the seconds and the simulations of one default run."""
    calls, started = [], time.process_time()
    with getattr(abc_models, name)(lambda: calls.append(None)) as model:
        if sampler == "APM":
            idata = pm.sample(step=APM(), random_seed=seed, **QUIET)
        else:
            idata = pm.sample_smc(random_seed=seed, **QUIET)
    draws = flat(idata, *(rv.name for rv in model.free_RVs))
    return draws.reshape(-1, draws.shape[2]), time.process_time() - started, len(calls)


def abc(names, seeds):
    """The error is that of five quantiles of each parameter, in sds, against all runs together."""
    print("| model | sampler | s | simulations | error | s at an error of 0.03 |")
    print("| --- | --- |" + " ---: |" * 4)
    for name in names or ("g_and_k", "lotka_volterra"):
        runs = {key: [abc_run(name, key, seed) for seed in seeds] for key in ("APM", "sample_smc")}
        pooled = np.vstack([draws for found in runs.values() for draws, _, _ in found])
        truth, sds = np.quantile(pooled, LEVELS, axis=0), pooled.std(axis=0)
        for sampler, found in runs.items():
            draws, seconds, calls = zip(*found, strict=True)
            errors = [(np.quantile(rows, LEVELS, axis=0) - truth) / sds for rows in draws]
            error, seconds = np.sqrt(np.mean(np.square(errors))), np.median(seconds)
            figures = f"{seconds:.1f} | {np.median(calls):,.0f} | {error:.3f}"
            scaled = seconds * (error / 0.03) ** 2
            print(f"| `{name}` | `{sampler}` | {figures} | {scaled:.0f} |", flush=True)


def main():
    parts = {part.__name__: part for part in (particles, warm, wrapper, abc)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=7)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parts[arguments.part](arguments.names, range(1, arguments.seeds + 1))


if __name__ == "__main__":
    main()
