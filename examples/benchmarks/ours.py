"""pymc_apm's side of each benchmark."""

import logging
import sys
from pathlib import Path

import job
import numpy as np
import pymc as pm
import simulators

sys.path.insert(0, str(Path(__file__).parents[2]))

from examples import influenza, models, seir
from examples.benchmarks import catalogue
from examples.paper import respiratory as paper
from pymc_apm import APM, EpochAdaptation

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
logging.getLogger("pymc").setLevel(logging.WARNING)


def measure(
    build, seed, draws=1000, tune=1000, chains=2, initvals=None, is_default=False, **options
):
    """Return a run's draws, the CPU seconds of its kept draws, and those of all the rest."""
    started, stamps = job.cpu(), []

    def stamp(trace, draw):  # reading the clock at each draw would add a quarter to a cheap one
        if draw.draw_idx + 1 in (tune, tune + draws):
            stamps.append(job.cpu())

    model, estimator = build()
    step = None if is_default else APM(estimator=estimator, model=model, **options)
    idata = pm.sample(
        draws,
        tune=tune,
        chains=chains,
        step=step,
        model=model,
        initvals=initvals,
        random_seed=seed,
        callback=stamp,
        **QUIET,
    )
    whole, stats = job.cpu() - started, idata.sample_stats
    sampling = np.diff(np.reshape(stamps, (chains, 2))).sum()
    return {
        "draws": job.columns(idata.posterior, catalogue.continuous(model)),
        "before": whole - sampling,
        "sampling": sampling,
        "calls": 0 if is_default else int((stats.gradient_calls + stats.estimator_calls).sum()),
    }


def fit(seed, name):
    return measure(lambda: (catalogue.build(name, "as written"), None), seed)


def by_default(seed, name):
    """PyMC's own choice of steps, for a model with discrete variables."""
    return measure(lambda: (catalogue.build(name, "as written"), None), seed, is_default=True)


def respiratory(seed, importance):
    return measure(lambda: models.respiratory(importance), seed)


def algorithm_1(seed):
    """With the paper's settings, start and covariance."""
    options = {"adaptation": EpochAdaptation(), "proposal": paper.WALK, "n_particles": 10}
    return measure(
        lambda: models.respiratory("paper", default_transform=None),
        seed,
        draws=3000,
        initvals=paper.START,
        steps_per_draw=10,  # spares it PyMC's cost per draw
        target_sigma=1.44,
        **options,
    )


def synthetic(seed, kind):
    options = {"correlation": "auto"} if kind == "correlated" else {}
    return measure(lambda: models.synthetic(500), seed, **options)


def flu(seed):
    return measure(influenza.build, seed)


def three_towns(seed):
    return measure(lambda: seir.build(seir.simulate(), shared=False), seed)


def first_use(seed):
    """The runner has emptied the compilers' caches, and times the whole process."""
    with catalogue.build("grouse", "as written"):
        pm.sample(step=APM(), chains=2, random_seed=seed, **QUIET | {"cores": 2})
    return {}


def filter_pass(seed):
    estimator, rng = models.volatility()[1], np.random.default_rng(seed)
    return {"seconds": job.median_seconds(lambda: estimator(job.VOLATILITY_MEAN, 100, rng), 300)}


def transition(seed, kind):
    """The step's own cost: a standard normal prior, and an estimator that does nothing."""
    with pm.Model() as model:
        pm.Normal("x")
        free = APM(estimator=lambda params, n, rng: 0.0, rng=seed)
        step = pm.Metropolis(rng=seed) if kind == "metropolis" else free
    point, stats = model.initial_point(), [{}]

    def draws():
        nonlocal point, stats
        for _ in range(1000):
            point, stats = step.step(point)

    draws()
    step.stop_tuning()
    return {"seconds": job.median_seconds(draws, 20) / 1000 / stats[0].get("steps_per_draw", 1)}


if __name__ == "__main__":
    jobs = (fit, respiratory, algorithm_1, synthetic, first_use, filter_pass, transition)
    jobs += (flu, three_towns, by_default)
    jobs += (simulators.seir_pass, simulators.draws_pass, simulators.spread, simulators.rounds)
    job.serve(
        {function.__name__: function for function in jobs}
        | {"volatility": lambda seed: measure(models.volatility, seed)}
    )
