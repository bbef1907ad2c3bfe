"""A model's likelihood from PyMC's own joint density. Nothing here imports pymc_apm."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import FunctionGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from scipy import special, stats


class BruteForce:
    """The joint density of a model, with all but the named variables fixed at ``point``."""

    def __init__(self, model, names, point):
        values = [model.rvs_to_values[model[name]] for name in names]
        self.start = np.concatenate([point[value.name].ravel() for value in values], dtype=float)
        flat, replacements, start = pt.vector(shape=self.start.shape), {}, 0
        for value in model.value_vars:
            example = point[value.name]
            piece = pt.as_tensor(example)
            if value in values:
                piece = flat[start : (start := start + example.size)].reshape(example.shape)
            replacements[value] = value.type.filter_variable(piece.astype(value.dtype))
        # Vectorised as they are, PyMC's checks would fail for all rows if they do for one.
        joint = FunctionGraph(
            outputs=[clone_replace(model.logp(), replacements)], copy_inputs=False
        )
        in2out(local_check_parameter_to_ninf_switch).rewrite(joint)
        graph = joint.outputs[0]
        self._flat, self._graph, self._functions = flat, graph, {}

    def log_density(self, rows):
        """Return the log joint density for each row of latent values; a NaN counts as zero."""
        flat, graph = self._flat, self._graph
        by_row = len(rows) < 50 or any(
            "sparse" in type(v.type).__module__
            or (v.owner and type(v.owner.op).__name__ == "IfElse")  # cannot be run in batches
            for v in ancestors([graph])
        )
        if by_row not in self._functions:
            given = flat if by_row else pt.matrix(shape=(None, self.start.size))
            graph = graph if by_row else vectorize_graph(graph, {flat: given})
            self._functions[by_row] = compile_graph([given], graph, mode="FAST_COMPILE")
        function = self._functions[by_row]
        with np.errstate(all="ignore"):
            logs = np.array([function(row) for row in rows]) if by_row else function(rows)
        return np.where(np.isnan(logs), -np.inf, logs)

    def on_grid(self, *axes):
        """Return the log of the sum over a grid, with its points and their chances."""
        rows = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        logs = self.log_density(rows.astype(float))
        cell = np.prod([axis[1] - axis[0] for axis in axes])
        return special.logsumexp(logs) + np.log(cell), rows, special.softmax(logs)

    def by_sampling(self, count):
        """Return the log of the integral, and its error, by adaptive importance sampling."""
        rng, settled = np.random.default_rng(0), 0
        mean, cov = self.start, np.eye(self.start.size)
        for _ in range(60):
            size = count if settled == 2 else 1000
            wide = stats.multivariate_t(mean, cov, df=6, seed=rng)
            rows = wide.rvs(size).reshape(size, -1)
            logs, power = self.log_density(rows) - wide.logpdf(rows), 1.0
            weights = special.softmax(logs)
            if settled == 2:
                return special.logsumexp(logs) - np.log(count), weights.std() * count**0.5
            while 1 / (weights**2).sum() < min(80, np.isfinite(logs).sum() / 2):
                power *= 0.8
                weights = special.softmax(power * logs)
            settled += power > 0.6
            mean, cov = weights @ rows, np.cov(rows.T, aweights=weights)
        raise AssertionError("The reference has not settled.")


def z_of_mean(logs, exact, error=0.0):
    """Return how many standard errors the mean estimate lies from the exact likelihood."""
    ratios = np.exp(logs - exact)
    return abs(ratios.mean() - 1) / np.sqrt(ratios.var() / ratios.size + error**2 + 1e-12)
