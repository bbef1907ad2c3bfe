"""Repeated estimates at one point, outside any chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.units import axis_labels
from pymc_apm.mcmc.estimator import Estimator, Values, check_signature, copy_params
from pymc_apm.mcmc.likelihood import Likelihood, format_values, noise_level
from pymc_apm.mcmc.particles import Particles
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.step.base import PseudoMarginalStep
from pymc_apm.step.core import core_of

Seed = int | np.random.Generator | None
#: An estimator, or a step that holds one.
Subject = Estimator | PseudoMarginalStep


def estimator_and_params(subject: Subject, params: Values | None) -> tuple[Estimator, Values]:
    """Accept an estimator with its params, or a step with values of its variables."""
    if core := core_of(subject):
        return core.estimator, core.params_at(params)
    check_signature(subject, "estimator", ("params", "n", "rng"))
    if params is None:
        raise TypeError("Pass the params to run the estimator at, such as {'theta': 0.5}.")
    return subject, copy_params(params)


class Probe:
    """Draws log estimates at fixed params."""

    def __init__(self, subject: Subject, params: Values | None, rng: Seed) -> None:
        estimator, self._params = estimator_and_params(subject, params)
        core, self._shown = core_of(subject), self._params
        self._model = core.model if core else None
        if core and core.part.is_derived:  # its coefficients would tell the user nothing
            self._shown = {**core.default_values(), **(params or {})}
        self._likelihood = Likelihood(estimator, format_values)
        self._rng = np.random.default_rng(rng)

    @property
    def where(self) -> str:
        return format_values(self._shown)

    def explain_zero(self, n: int) -> str:
        return self._likelihood.engine.explain_zero(self._params, n)

    def seeds(self, count: int) -> list[int]:
        return self._rng.integers(SEED_LIMIT, size=count).tolist()

    def at_seeds(self, n: int, seeds: list[int]) -> Array:
        estimate, params = self._likelihood.estimate, self._params
        return np.array([estimate(copy_params(params), n, seed, self._shown) for seed in seeds])

    def particles(self, n: int, count: int) -> tuple[list[Particles], Sequence[Any]]:
        """Return repeated `Particles` and the labels of their units; none if it gives numbers."""
        estimator, generator = self._likelihood.estimator, self._likelihood.generator
        found = (estimator(copy_params(self._params), n, generator(s)) for s in self.seeds(count))
        # A function may return a bare -inf where some unit has no weight.
        repeats = (value for value in found if isinstance(value, Particles) or value > -np.inf)
        if not isinstance(first := next(repeats, None), Particles):
            return [], ()
        return [first, *repeats], next(iter(axis_labels(first, self._model, estimator).values()))

    def __call__(self, n: int, count: int) -> Array:
        return self.at_seeds(n, self.seeds(count))


def particles_for(target: float, noise: dict[int, float]) -> int | None:
    """Return the N at which σ crosses ``target``, interpolating in logs; None if it never does."""
    previous = None
    for n, sigma in sorted(noise.items()):
        if sigma <= target:
            if previous is None:  # below the smallest N tried, assume σ² ∝ 1 / N
                return max(1, round(n * (sigma / target) ** 2))
            if not np.isfinite(previous[1]) or sigma == 0:
                return n
            share = np.log(previous[1] / target) / np.log(previous[1] / sigma)
            return round(previous[0] * (n / previous[0]) ** share)
        previous = (n, sigma)
    return None


def climb(probe: Probe, target: float, max_particles: int, count: int) -> dict[int, Array]:
    """Return log estimates at N = 2, 8, 32, ... until the noise is well below ``target``."""
    samples, n = {}, min(2, max_particles)
    while True:
        samples[n] = probe(n, count)
        if n == max_particles or (len(samples) >= 3 and noise_level(samples[n]) < 0.75 * target):
            return samples
        n = min(4 * n, max_particles)
