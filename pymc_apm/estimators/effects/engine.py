"""From the parameters of a random-intercept model to its particles and their weights."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.estimators import columns
from pymc_apm.estimators.effects import kernel, odds
from pymc_apm.estimators.effects.data import GroupedData, check_length
from pymc_apm.estimators.effects.laplace import laplace
from pymc_apm.mcmc.engine import Approximating, Costs, Replayable
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.likelihood import EstimatorError, format_values
from pymc_apm.mcmc.messages import Warnings

# Any centre gives an unbiased estimate, so the default settles for a rough mode.
MODE_TOLERANCE = {"stratified": 0.3, "paper": 1e-7}
_SMOOTH = 1e-4  # for the Laplace approximation
_QUADRATURE_NODES = 96
_SMALLEST, _LARGEST = 1e-300, 1e50


class EffectsEngine(Replayable, Approximating):
    """The working part of `RandomEffects`."""

    name = "RandomEffects"

    def __init__(
        self, family: str, importance: str, inputs: Values, groups: Any, observed: Any, trials: Any
    ) -> None:
        self.warned = Warnings()
        self._family = family
        self._importance = importance
        self.inputs, eta = inputs, inputs["eta"]
        self._read(groups, observed, trials)
        self._watch = columns.Watch(groups, observed, trials)
        shape = getattr(eta.type, "shape", ()) if hasattr(eta, "owner") else np.shape(eta)
        if None not in shape and math.prod(shape) != 1:
            check_length(
                "eta", columns.one_column(np.broadcast_to(0, shape)).shape, self._data.length
            )

    def _read(self, groups: Any, observed: Any, trials: Any) -> None:
        self._data = GroupedData(self._family, groups, observed, trials)
        particle = 3.0 * self._data.length + 10.0 * self._data.present.size
        self.costs = Costs(particle, approximation=40_000 + 25 * particle)
        if self._importance == "stratified":
            self.costs = replace(self.costs, first_n=4, least_n=4)

    def approximate(self, params: Values) -> tuple[float, Values]:
        data, sd, is_poisson = self._data, _scalar(params, "sd"), self._family == "poisson"
        eta, y, size = self._checked_eta(params)[data.rows], data.response, data.size
        if is_overdispersed := self._family == "negative_binomial":
            alpha = max(_scalar(params, "alpha"), _SMALLEST)
            eta, size = eta - math.log(alpha), y + alpha
        size = np.ones(y.size) if is_poisson else size
        model = (eta, size, data.group, data.totals, sd, is_poisson, odds.NO_TABLE)
        mode = kernel.find_modes(*model, _SMOOTH)[0]
        found, by_row = (
            laplace(eta, y, size, data.group, sd, mode, is_poisson),
            np.zeros(data.length),
        )
        by_row[data.rows] = found.by_eta
        gradient = {
            "eta": by_row if np.size(params["eta"]) > 1 else by_row.sum(),
            "sd": found.by_sd,
        }
        constants = data.negative_binomial_constants(alpha) if is_overdispersed else data.constants
        if is_overdispersed:
            of_constants = (special.psi(size) - special.psi(alpha)).sum()
            gradient["alpha"] = found.by_size.sum() - found.by_eta.sum() / alpha + of_constants
        shaped = {
            name: np.reshape(slope, np.shape(params[name])) for name, slope in gradient.items()
        }
        return found.value + constants.sum(), shaped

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
        self.hear(params)
        return float(self._weigh(params, u)[0].sum())

    def _weigh(self, params: Values, normals: Array | None) -> tuple[Array, Array, Array]:
        """Return each group's log estimate, and the particles' effects and log weights.

        Without ``normals``, the particles are the nodes of a quadrature rule.
        """
        self._watch.follow(self._read)
        data, groups = self._data, self._data.present.size
        sd, offset, size = _scalar(params, "sd"), 0.0, data.size
        poisson, group = self._family == "poisson", data.group
        if self._family == "negative_binomial":
            # At zero all counts are zero, which the smallest shape gives too.
            alpha = max(_scalar(params, "alpha"), _SMALLEST)
            offset, size = math.log(alpha), data.response + alpha
            constants = data.negative_binomial_constants(alpha)
        else:
            constants = data.constants
        given = self._checked_eta(params)
        eta, linear = kernel.gather(
            given, data.rows, offset, data.response, size, poisson, group, groups
        )
        if math.isnan(linear.sum()):
            row = columns.row_name(data.source, data.rows[np.isnan(eta)].min())
            raise EstimatorError(
                f"was given an eta that is NaN in {row}. "
                "Fill in that row's covariates, or mark its response as missing."
            )
        # The limits on sd and alpha, and a tiny alpha lost in `size`, would hide a zero.
        if sd == _LARGEST or offset < -20:
            linear[group[self._impossible_rows(params)]] = -np.inf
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

    def _impossible_rows(self, params: Values) -> Array:
        """Return which of the sorted rows have a likelihood of zero, whatever their effect."""
        data = self._data
        eta, y = self._checked_eta(params)[data.rows], data.response
        bounded = self._family in ("bernoulli", "binomial")
        no_mean = eta == -np.inf
        if self._family == "negative_binomial":
            no_mean |= _scalar(params, "alpha") == 0
        no_law = np.asarray(params["sd"]).item() == np.inf
        return (no_mean & (y > 0)) | ((eta == np.inf) & ((y < data.size) | (not bounded))) | no_law

    def explain_zero(self, params: Values, n: int) -> str:
        """Name the first row that the model rules out."""
        impossible = np.flatnonzero(self._impossible_rows(params))
        if not impossible.size:
            return ""
        data = self._data
        first = impossible[data.rows[impossible].argmin()]
        row = data.rows[first]
        scalars = {name: params[name] for name in ("sd", "alpha") if name in params}
        return (
            f"The response of {data.response[first]:g} in {columns.row_name(data.source, row)} is "
            f"impossible with eta={self._checked_eta(params)[row]:g}, {format_values(scalars)} "
            f"({impossible.size} such rows in all). If an exposure is zero there, correct it or "
            "drop the row."
        )

    def responses(self) -> list[Array]:
        """Return the responses; with trials, also the failures and the proportions."""
        self._watch.follow(self._read)
        data, order = self._data, np.argsort(self._data.rows)
        y, size = data.response[order], data.size[order]
        if self._family in ("bernoulli", "binomial"):
            return [y, size - y, y / np.maximum(size, 1)]
        return [y]

    def contents(self) -> dict[str, Any]:
        """Return the sorted data."""
        self._watch.follow(self._read)
        return {
            "observed": self._data.response,
            "trials": self._data.size,
            "groups": self._data.group,
        }

    def _checked_eta(self, params: Values) -> Array:
        eta = columns.one_column(np.ascontiguousarray(params["eta"], dtype=float))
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

    def latent_coords(self) -> dict[str, Any]:
        return {"group": self._data.labels}

    def observations(self) -> tuple[Array, dict[str, Any]]:
        data = self._data
        rows = data.source.index if hasattr(data.source.index, "equals") else range(data.length)
        return data.given["observed"], {"row": rows}

    def predict(self, params: Values, latent: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row, given its group's effect; NaN where eta or trials are."""
        given = self._data.given
        eta = self._checked_eta(params) + latent[:, given["groups"]]
        is_known = ~np.isnan(eta + given["trials"])
        eta = np.where(is_known, eta, 0.0)
        if self._family in ("bernoulli", "binomial"):
            draws = rng.binomial(np.nan_to_num(given["trials"]).astype(int), special.expit(eta))
        elif self._family == "poisson":
            draws = rng.poisson(np.exp(eta))
        else:
            alpha = _scalar(params, "alpha")
            draws = rng.poisson(np.exp(eta) * rng.gamma(alpha, 1 / alpha, eta.shape))
        return draws if is_known.all() else np.where(is_known, draws, np.nan)

    def draw_from_prior(self, params: Values, count: int, rng: np.random.Generator) -> Array:
        self._watch.follow(self._read)
        return _scalar(params, "sd") * rng.standard_normal((count, len(self._data.labels)))

    def pointwise(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        return self.group_log_likelihoods(params)

    def pointwise_coords(self) -> tuple[str, dict[str, Any]]:
        return "groups", {"group": [self._data.labels[g] for g in self._data.present]}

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
    return min(number, _LARGEST)
