"""From the parameters of a random-intercept model to its particles and their weights."""

import math
from typing import Any

import numpy as np
from scipy import special

from pymc_apm.estimators import columns
from pymc_apm.estimators.effects import kernel, odds
from pymc_apm.estimators.effects.data import GroupedData, check_length
from pymc_apm.mcmc.engine import Engine
from pymc_apm.mcmc.estimator import Array, Values
from pymc_apm.mcmc.likelihood import EstimatorError

# Any centre gives an unbiased estimate, so the default settles for a rough mode.
MODE_TOLERANCE = {"stratified": 0.3, "paper": 1e-7}
_QUADRATURE_NODES = 96


class EffectsEngine(Engine):
    """The working part of `RandomEffects`."""

    name = "RandomEffects"

    def __init__(
        self, family: str, importance: str, inputs: Values, groups: Any, observed: Any, trials: Any
    ) -> None:
        self._family = family
        self._importance = importance
        self.least_particles = 4 if importance == "stratified" else 1
        self.inputs, eta = inputs, inputs["eta"]
        self._read(groups, observed, trials)
        self._watch = columns.Watch(groups, observed, trials)
        shape = getattr(eta.type, "shape", ()) if hasattr(eta, "owner") else np.shape(eta)
        if None not in shape and math.prod(shape) != 1:
            check_length("eta", shape, self._data.length)

    def _read(self, groups: Any, observed: Any, trials: Any) -> None:
        self._data = GroupedData(self._family, groups, observed, trials)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the standard normals for ``n`` particles."""
        self._watch.follow(self._read)
        groups = self._data.present.size
        if self._importance == "paper":
            return rng.standard_normal((n, groups))
        # One normal places all of a group's particles. The array must still tell n, so it has
        # n - 1 more entries.
        return rng.standard_normal(groups + n - 1)

    def estimate(self, params: Values, u: Array) -> float:
        """Return the log estimate that the normals ``u`` give at ``params``."""
        return float(self._weigh(params, u)[0].sum())

    def _weigh(self, params: Values, normals: Array | None) -> tuple[Array, Array, Array]:
        """Return each group's log estimate, and the particles' effects and log weights.

        Without ``normals``, the particles are the nodes of a quadrature rule.
        """
        self._watch.follow(self._read)
        data, groups = self._data, self._data.present.size
        sd, offset, size = _scalar(params, "sd"), 0.0, data.size
        if self._family == "negative_binomial":
            alpha = max(_scalar(params, "alpha"), 1e-100)
            offset, size = math.log(alpha), data.response + alpha
            constants = data.negative_binomial_constants(alpha)
        else:
            constants = data.constants
        eta, linear = kernel.gather(
            self._checked_eta(params), data.rows, offset, data.response, data.group, groups
        )
        if math.isnan(linear.sum()):
            row = columns.row_name(data.source, data.rows[np.isnan(eta)].min())
            raise EstimatorError(
                f"was given an eta that is NaN in {row}. "
                "Fill in that row's covariates, or mark its response as missing."
            )
        poisson, group = self._family == "poisson", data.group
        if poisson:
            eta, group = kernel.pool_rates(eta, data.starts), np.arange(groups, dtype=np.uint32)
        table = odds.NO_TABLE
        if self._family == "bernoulli":
            table = odds.tabulate(eta, group, data.starts)
        model = (eta, size, group, data.totals, sd, poisson, table)

        mode, curvature = kernel.find_modes(*model, MODE_TOLERANCE[self._importance])
        if normals is None:
            middle = np.full(groups, 0.5)
            particles = kernel.logistic_particles(mode, curvature, middle, _QUADRATURE_NODES)
        elif self._importance == "paper":
            particles = kernel.normal_particles(mode, normals)
        else:
            shift, n = special.ndtr(normals[:groups]), normals.size - groups + 1
            particles = kernel.logistic_particles(mode, curvature, shift, n)
        kernel.add_log_likelihood(*model, *particles)
        return kernel.log_mean_weights(particles[1]) + linear + constants, *particles

    def _checked_eta(self, params: Values) -> Array:
        eta = np.ascontiguousarray(params["eta"], dtype=float)
        if eta.size == 1:
            return np.full(self._data.length, eta.item())
        check_length("eta", eta.shape, self._data.length)
        return eta

    def prepare(self, params: Values) -> None:
        try:
            self.estimate(params, self.draw(1, np.random.default_rng(0)))
        except EstimatorError as error:
            raise ValueError(f"RandomEffects {error}") from None

    def draw_latent(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        count: int,
        choice: np.random.Generator,
    ) -> tuple[float, Array]:
        estimates, effects, log_weights = self._weigh(params, self.draw(n, rng))
        data, draws = self._data, []
        for _ in range(count):
            picked = (log_weights + choice.gumbel(size=log_weights.shape)).argmax(axis=0)
            draw = choice.standard_normal(len(data.labels))  # kept by groups with no response
            draw[data.present] = effects[picked, np.arange(picked.size)]
            draws.append(_scalar(params, "sd") * draw)
        return float(estimates.sum()), np.array(draws)

    def latent_coords(self, only_observed: bool = False) -> dict[str, Any]:
        labels = self._data.labels
        return {"group": [labels[g] for g in self._data.present] if only_observed else labels}

    def group_log_likelihoods(self, params: Values) -> Array:
        """Return the log-likelihood, by quadrature, of each group that has a response."""
        return self._weigh(params, None)[0]


def _scalar(params: Values, name: str) -> float:
    value = np.asarray(params[name])
    if value.size != 1:
        raise ValueError(f"{name} must be one number for all groups, got shape {value.shape}.")
    number = float(value.item())
    if not number >= 0:
        raise EstimatorError(
            f"was given {name}={number}. Give it a prior on positive values, such as pm.HalfNormal."
        )
    return min(number, 1e50)
