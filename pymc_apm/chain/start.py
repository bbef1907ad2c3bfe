"""Finding a first state whose estimate is not zero."""

import math
from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import State, Tuning

_TRIES, _FEWEST_TRIES = 200, 20
_MOST_PARTICLES = 10_000


def find_start(sampler: Sampler, position: Array, settings: Settings) -> tuple[State, Tuning]:
    """Try ``position``, then points around it, then both again with more particles."""
    tuning, tries = sampler.tuning, _TRIES
    largest = min(settings.max_particles, _MOST_PARTICLES) if settings.learns_particles else 0
    while True:
        rng = sampler.stream.generator()
        for attempt, seed in enumerate(sampler.stream.seeds(2 * tries)):
            radius = 0.0 if attempt < tries else 0.1 * 30 ** (attempt / tries - 1)
            near = position + radius * rng.standard_normal(position.size)
            if (state := sampler.estimate(near, seed, tuning)).log_estimate > -math.inf:
                return state, tuning
        if tuning.n_particles >= largest:
            break
        tuning = replace(tuning, n_particles=min(8 * tuning.n_particles, largest))
        tries = max(tries // 3, _FEWEST_TRIES)
    log_prior, params = sampler.target.evaluate(position)
    outside, engine = log_prior == -np.inf, sampler.likelihood.engine
    reason = "" if outside else engine.explain_zero(params, tuning.n_particles)
    raise EstimatorError(
        "No finite estimate was found at or near the starting point "
        f"({sampler.target.describe(position)}), with up to N={tuning.n_particles}: "
        + ("the prior is zero there. " if outside else "the estimator returned -inf every time. ")
        + (reason and f"{reason} ")
        + engine.advice_on_zero
    )
