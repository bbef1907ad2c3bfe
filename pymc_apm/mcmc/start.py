"""Finding a first state whose estimate is not zero."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import State, Walker

_TRIES = 200
_FEWEST_TRIES = 20
_MOST_PARTICLES = 10_000
_CHECK_THE_DATA = (
    "Look in that row for a missing covariate or a response that the model rules out. If the data "
    "are right, pass initvals where they are plausible."
)
_CHECK_THE_ESTIMATOR = (
    "Pass initvals where the data are plausible or a larger n_particles, and check that the "
    "estimator works in log space, so that small weights do not round to zero."
)


def find_start(walker: Walker, position: Array, settings: Settings) -> State:
    """Try ``position``, then points around it, then both again with more particles."""
    tuning = walker.tuning
    largest = min(settings.max_particles, _MOST_PARTICLES) if settings.learns_particles else 0
    tries = _TRIES
    while True:
        rng = walker.stream.generator()
        for attempt, seed in enumerate(walker.stream.seeds(2 * tries)):
            radius = 0.0 if attempt < tries else 0.1 * 30 ** (attempt / tries - 1)
            state = walker.visit(position + radius * rng.standard_normal(position.size), seed)
            if state.log_estimate > -math.inf:
                return state
        if tuning.n_particles >= largest:
            break
        tuning.n_particles = min(8 * tuning.n_particles, largest)
        tries = max(tries // 3, _FEWEST_TRIES)
    log_prior, params = walker.target.evaluate(position)
    outside, engine = log_prior == -np.inf, engine_of(walker.likelihood.estimator)
    reason = engine.explain_zero(params, tuning.n_particles) if engine and not outside else ""
    raise EstimatorError(
        "No finite estimate was found at or near the starting point "
        f"({walker.target.describe(position)}), with up to N={tuning.n_particles}: "
        + ("the prior is zero there. " if outside else "the estimator returned -inf every time. ")
        + (reason and f"{reason} ")
        + (_CHECK_THE_DATA if reason and engine.is_derived else _CHECK_THE_ESTIMATOR)
    )
