"""A derived estimator at one value of the parameters, beside the brute force for the same model."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_apm.marginal.engine import MarginalEngine
from pymc_apm.model.concrete import Function
from tests.marginal.brute_force import BruteForce


class Subject:
    """By default the parameters are a little away from their start.

    The brute force's results have the estimator's own share of the prior taken off, so a term that
    the estimator leaves out of both shows.
    """

    def __init__(self, model, names, **at):
        self.engine = engine = MarginalEngine(model, [model[name] for name in names])
        rng, self.point = np.random.default_rng(0), model.initial_point(0)
        for value in model.value_vars:
            if "float" in value.dtype and value not in engine.values:
                self.point[value.name] += rng.uniform(-0.3, 0.3, self.point[value.name].shape)
        self.point |= {name: np.asarray(value, float) for name, value in at.items()}
        self._model, self._names = model, names
        self._outputs = Function(
            model.value_vars, [pt.sum(engine.prior_terms(model)), *engine.graphs.values()]
        )
        self._log_prior, self.params = self._evaluated(self.point)[0], self.at()

    def _evaluated(self, point):
        return self._outputs(*(np.asarray(point[v.name]) for v in self._model.value_vars))

    def at(self, **values):
        """Return the estimator's params with some values changed."""
        return dict(zip(self.engine.graphs, self._evaluated(self.point | values)[1:], strict=True))

    @functools.cached_property
    def _brute_force(self):
        return BruteForce(self._model, self._names, self.point)

    def estimates(self, n, count, seed=0):
        """Return log estimates, and the latent values picked from each."""
        rng = np.random.default_rng(seed)
        logs = [self.engine.estimate(self.params, n, rng) for _ in range(count)]
        return np.array(logs), np.array([log.latent for log in logs])

    def log_density(self, rows):
        return self._brute_force.log_density(rows) - self._log_prior

    def on_grid(self, *axes):
        total, *law = self._brute_force.on_grid(*axes)
        return total - self._log_prior, *law

    def by_sampling(self, count):
        total, error = self._brute_force.by_sampling(count)
        return total - self._log_prior, error


def subject_of(build, **at):
    """Build a model on a positive parameter ``s``, with all its other variables latent."""
    with pm.Model() as model:
        build(pm.HalfNormal("s"))
    return Subject(model, [rv.name for rv in model.free_RVs[1:]], **at)
