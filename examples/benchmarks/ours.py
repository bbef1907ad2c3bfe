"""pymc_apm's side of each benchmark."""

import logging
import sys
import time
import tracemalloc
from pathlib import Path

import job
import numpy as np
import pymc as pm
import simulators

sys.path.insert(0, str(Path(__file__).parents[2]))

from examples import models
from examples.paper import respiratory as paper
from examples.validation import cases, costs
from examples.validation.harness import flat
from pymc_apm import APM, PM, EpochAdaptation, RandomEffects
from pymc_apm.mcmc.adaptation.curvature import Curvature
from pymc_apm.mcmc.adaptation.independence import IndependenceFit
from pymc_apm.mcmc.adaptation.tails import TailNoise
from pymc_apm.mcmc.adaptation.windows import Windows
from pymc_apm.step.core import core_of

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
logging.getLogger("pymc").setLevel(logging.WARNING)


def measure(
    build, seed, draws, kind=APM, tune=1000, chains=2, initvals=None, names=None, **options
):
    """Time the stages of a run. Whatever is neither warm-up nor sampling counts as compiling."""
    started, stamps = time.perf_counter(), []
    model, estimator = build()
    idata = pm.sample(
        draws,
        tune=tune,
        chains=chains,
        step=kind(estimator=estimator, model=model, **options),
        model=model,
        initvals=initvals,
        random_seed=seed,
        callback=lambda trace, draw: stamps.append(time.perf_counter()),
        **QUIET,
    )
    whole, running = time.perf_counter() - started, idata.posterior.attrs["sampling_time"]
    stamps = np.reshape(stamps, (chains, -1))
    sampling = (stamps[:, -1] - stamps[:, tune - 1]).sum()
    return {
        "draws": flat(idata, *(names or [rv.name for rv in model.free_RVs])),
        "compile": whole - running,
        "warmup": running - sampling,
        "sampling": sampling,
    }


def respiratory(seed, importance):
    return measure(lambda: models.respiratory(importance), seed, 3000)


def ordinary(seed, name):
    model, names = job.ordinary(name)
    return measure(lambda: (model, None), seed, 1000, names=names)


def pymc_default(seed, name):
    model, names = job.ordinary(name)
    return measure(lambda: (model, None), seed, 3000, kind=lambda **_: None, names=names)


def derive(seed, caches):
    """From a model to its first draws."""
    model = job.ordinary("grouse")[0]
    return {
        "seconds": job.timed(
            lambda: pm.sample(2, tune=2, chains=1, step=APM(model=model), model=model, **QUIET)
        )[1]
    }


def algorithm_1(seed, importance):
    """With the paper's settings, start and covariance."""
    options = {"adaptation": EpochAdaptation(), "proposal": paper.WALK, "n_particles": 10}
    return measure(
        lambda: models.respiratory(importance, default_transform=None),
        seed,
        draws=3000,
        initvals=paper.START,
        steps_per_draw=10,  # spares it PyMC's cost per draw
        target_sigma=1.44,
        **options,
    )


def long_synthetic(seed, kind):
    def build():
        return models.synthetic(2000)

    if kind == "correlated":
        return measure(build, seed, 1000, tune=500, correlation="auto")
    # An estimate takes a tenth of a second, so this run is short and starts from a good N.
    return measure(build, seed, 200, tune=100, chains=1, n_particles=2500)


def default_run(seed, caches):
    def fit():
        model, estimator = models.respiratory()
        with model:
            pm.sample(
                step=APM(estimator=estimator),
                chains=2,
                cores=1,
                random_seed=seed,
                progressbar=False,
            )

    return {"seconds": job.timed(fit)[1]}


def fitting(seed):
    """The most time that a default run spends fitting proposals and N(θ), over four targets."""
    spent = []

    def timing(function):
        def timed(*arguments):
            result, seconds = job.timed(lambda: function(*arguments))
            spent[-1] += seconds
            return result

        return timed

    def log_gammas():
        pm.Flat("x", shape=10)
        return cases.noisy(lambda params: (2 * params["x"] - np.exp(params["x"])).sum())

    for owner, name in (
        (Windows, "_learn_proposal"),
        (IndependenceFit, "aimed_at_tails"),
        (TailNoise, "update"),
        (Curvature, "_end_round"),
    ):
        setattr(owner, name, timing(getattr(owner, name)))
    for make in (
        costs.normal(10, True),
        log_gammas,
        lambda: cases.banana()[0],
        lambda: cases.funnel()[0],
    ):
        spent.append(0.0)
        with pm.Model():
            pm.sample(step=APM(estimator=make()), chains=2, random_seed=seed, **QUIET)
    return {"seconds": max(spent), "each": spent}


def filter_pass(seed):
    estimator, rng = models.volatility()[1], np.random.default_rng(seed)
    return {"seconds": job.median_seconds(lambda: estimator(job.VOLATILITY_MEAN, 100, rng), 300)}


def transition(seed, kind):
    """The step's own cost: a standard normal prior, and an estimator that does nothing."""
    with pm.Model() as model:
        pm.Normal("x")
        steps = 1 if kind == "single" else None
        free = APM(estimator=lambda params, n, rng: 0.0, steps_per_draw=steps, rng=seed)
        step = pm.Metropolis(rng=seed) if kind == "metropolis" else free
    point, stats = model.initial_point(), [{}]

    def draws():
        nonlocal point, stats
        for _ in range(1000):
            point, stats = step.step(point)

    draws()
    step.stop_tuning()
    return {"seconds": job.median_seconds(draws, 20) / 1000 / stats[0].get("steps_per_draw", 1)}


def scaling(seed, what):
    """Return the factors by which time and peak memory grow at ten times the size."""
    rng = np.random.default_rng(seed)

    def many_blocks(count):
        group, x = np.repeat(np.arange(count), 10), rng.normal(size=10 * count)
        with pm.Model() as model:
            eta = (
                pm.Normal("slope") * x + pm.Normal("u", 0, pm.HalfNormal("sd"), shape=count)[group]
            )
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(1.0, x.size))
        return model

    def derived(model):
        core = core_of(APM(model=model))
        params = core.params_at(None)
        return lambda: core.estimator(params, 8, rng)

    def work(size):
        if what == "groups":
            groups, params = np.repeat(np.arange(1000 * size), 4), {"sd": 1.0}
            data = {"groups": groups, "observed": rng.integers(2, size=groups.size)}
            params["eta"] = rng.normal(size=groups.size)
            estimator = RandomEffects("bernoulli", eta=0, sd=1, **data)
            return lambda: estimator(params, 8, rng)
        if what == "time steps":
            estimator = models.volatility(np.tile(job.returns(), size))[1]
            return lambda: estimator(job.VOLATILITY_MEAN, 100, rng)
        if what == "latent series":
            return derived(job.poisson_series(1000 * size)[0])
        if what == "rows":
            return derived(many_blocks(1000 * size))
        if what == "rows, analysis":
            return lambda: derived(many_blocks(1000 * size))
        model, estimator = models.synthetic()
        step = PM(estimator=estimator, n_particles=50, steps_per_draw=1, model=model)
        return lambda: pm.sample(2000 * size, tune=0, chains=1, step=step, model=model, **QUIET)

    figures = []
    for function in map(work, (1, 10)):
        seconds = job.median_seconds(function, 1 if what in ("draws", "rows, analysis") else 50)
        tracemalloc.start()
        function()
        figures.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    return dict(zip(("time", "memory"), np.divide(figures[1], figures[0]), strict=True))


if __name__ == "__main__":
    job.serve(
        {
            "seir_pass": simulators.seir_pass,
            "draws_pass": simulators.draws_pass,
            "spread": simulators.spread,
            "rounds": simulators.rounds,
            "volatility": lambda seed: measure(models.volatility, seed, 1500),
            **{f.__name__: f for f in (respiratory, algorithm_1, long_synthetic, default_run)},
            **{
                f.__name__: f
                for f in (fitting, filter_pass, transition, scaling, ordinary, pymc_default, derive)
            },
        }
    )
