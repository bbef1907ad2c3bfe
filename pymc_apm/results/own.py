"""A user's function that returns `Particles`, as an estimator whose estimates can be repeated."""

import math
from typing import Any

import numpy as np
from pymc import Model

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.units import axis_labels
from pymc_apm.mcmc.engine import BuiltIn, Replayable
from pymc_apm.mcmc.estimator import Estimator, Values, copy_params
from pymc_apm.mcmc.particles import Particles, log_means, pick
from pymc_apm.numerics.weights import log_sum_exp

_MOST_WEIGHTS = 2_000_000  # in one call, unless the run itself had more
NO_SIMULATION = (
    "Your own estimator gives the likelihood of the data, and cannot draw new ones. Take "
    "sample_latent(idata, step), and simulate from those values and the posterior."
)


def _by_unit(found: float) -> Array:
    if not isinstance(found, Particles):
        raise ValueError(
            f"The estimator returned {found} in place of Particles. Return them even if some "
            "weights are zero, as the other units' estimates are needed."
        )
    return log_means(found.log_weights)


class WithParticles(BuiltIn):
    """``example`` is what the function has returned at some draw of the run."""

    def __init__(self, function: Estimator, example: object, model: Model, most_n: int) -> None:
        if not isinstance(example, Particles):
            raise TypeError(
                "This needs an estimator's weights, and yours returns only their total. Have it "
                "return pymc_apm.Particles(log_weights, latent), and build the step again: the run "
                "stays valid. log_evidence works as it is."
            )
        self._function = function
        self._engine = ParticlesEngine(function, example, model, most_n)

    def __call__(self, params: Values, n: int, rng: np.random.Generator) -> float:
        return float(self._function(params, n, rng))


class ParticlesEngine(Replayable):
    """The working part of `WithParticles`."""

    name = "function of your own"

    def __init__(self, function: Estimator, example: Particles, model: Model, most_n: int) -> None:
        super().__init__()
        self._function, self._coords = function, axis_labels(example, model, function)
        self._most_n = max(most_n, _MOST_WEIGHTS // len(example.log_weights))

    def draw_latent(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        count: int,
        choice: np.random.Generator,
    ) -> tuple[float, Array]:
        particles = self._function(params, n, rng)
        if not isinstance(particles, Particles):  # as with other data, which the caller reports
            return float(particles), np.empty(0)
        if particles.latent is None:
            raise ValueError(
                "The estimator's Particles hold no latent values. Pass them as latent=, in one "
                "shape for all units of a Panel, and build the step again: the run stays valid."
            )
        return float(particles), pick(particles, count, choice)

    def latent_coords(self) -> dict[str, Any]:
        return self._coords

    def observations(self) -> tuple[Array, dict[str, Any]]:
        raise TypeError(NO_SIMULATION)

    def predict(self, params: Values, latent: Array, rng: np.random.Generator) -> Array:
        raise TypeError(NO_SIMULATION)

    def draw_from_prior(self, params: Values, count: int, rng: np.random.Generator) -> Array:
        raise TypeError(NO_SIMULATION)

    def pointwise(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        """Average several calls where one would take too much memory; each is unbiased."""
        calls = math.ceil(n / self._most_n)
        found = (self._function(copy_params(params), n // calls, rng) for _ in range(calls))
        logs = np.array(list(map(_by_unit, found)))
        return logs[0] if calls == 1 else log_sum_exp(logs) - math.log(calls)

    def pointwise_coords(self) -> tuple[str, dict[str, Any]]:
        name, labels = next(iter(self._coords.items()))
        return "units", {name: labels}
