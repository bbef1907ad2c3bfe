"""A model's likelihood from PyMC's own log density, with nothing of the derived estimator."""

import itertools

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import special, stats

from pymc_apm.marginal.engine import MarginalEngine


class Subject:
    """A model at one value of its parameters, away from the start."""

    def __init__(self, model, names):
        self.model = model
        self.engine = MarginalEngine(model, [model[name] for name in names])
        density = self.engine.analysis.density
        self.point, coefficients = density.points[1], density.trial_inputs[1]
        self.params = {"coefficients": coefficients}
        self.values = self.engine.values

    def estimates(self, n, count, seed=0):
        """Return log estimates, and the latent values picked from each."""
        rng, analysis = np.random.default_rng(seed), self.engine.analysis
        logs = [self.engine.estimate(self.params, n, rng) for _ in range(count)]
        picks = [analysis.values(log.latent, self.params["coefficients"]) for log in logs]
        return np.array(logs), np.array(picks)

    def log_density(self, rows):
        """Return, for each row of latent values, the sum of the model's terms that read any."""
        flat, replacements, start = pt.vector(shape=(rows.shape[1],)), {}, 0
        for value in self.model.value_vars:
            example = self.point[value.name]
            piece = pt.as_tensor(example)
            if value in self.values:
                piece = flat[start : (start := start + example.size)].reshape(example.shape)
            replacements[value] = value.type.filter_variable(piece.astype(value.dtype))
        density = self.engine.analysis.density
        terms = itertools.compress(self.model.logp(sum=False), self._involved(density))
        graph = clone_replace(sum(term.sum() for term in terms), replacements)
        if len(rows) < 50 or any("sparse" in type(v.type).__module__ for v in ancestors([graph])):
            function = compile_graph([flat], graph, mode="FAST_COMPILE")
            return np.array([function(row) for row in rows])
        many = pt.matrix(shape=rows.shape)
        with np.errstate(all="ignore"):
            return compile_graph([many], vectorize_graph(graph, {flat: many}), mode="FAST_COMPILE")(
                rows
            )

    def _involved(self, density):
        sources = [*self.model.basic_RVs, *self.model.potentials]
        listed = [*self.model.free_RVs, *self.model.observed_RVs, *self.model.potentials]
        return [density.involved[sources.index(rv)] for rv in listed]

    def on_grid(self, *axes):
        """Return the log-likelihood by summing over a grid, with its points and their chances."""
        rows = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        logs = np.nan_to_num(self.log_density(rows.astype(float)), nan=-np.inf, neginf=-np.inf)
        cell = np.prod([axis[1] - axis[0] for axis in axes])
        return special.logsumexp(logs) + np.log(cell), rows, special.softmax(logs)

    def by_sampling(self, count=20_000):
        """Return the log-likelihood by importance sampling from a wide Student-t, and its error."""
        picks = self.estimates(32, 500)[1]
        wide = stats.multivariate_t(picks.mean(axis=0), 1.2 * np.cov(picks.T), df=6, seed=0)
        rows = wide.rvs(count).reshape(count, -1)
        logs = np.nan_to_num(self.log_density(rows), nan=-np.inf, neginf=-np.inf) - wide.logpdf(
            rows
        )
        weights = np.exp(logs - logs.max())
        return logs.max() + np.log(weights.mean()), weights.std() / weights.mean() / count**0.5


def z_of_mean(logs, exact, error=0.0):
    """Return how many standard errors the mean estimate lies from the exact likelihood."""
    ratios = np.exp(logs - exact)
    return abs(ratios.mean() - 1) / np.sqrt(ratios.var() / ratios.size + error**2 + 1e-12)
