"""A generalised linear mixed model's likelihood, with the random intercepts integrated out."""

import math
from typing import Any, Literal

import numpy as np
from scipy import special

from pymc_apm.estimators import columns, odds_kernel
from pymc_apm.estimators import effects_kernel as kernel
from pymc_apm.estimators.grouped_data import GroupedData, check_length
from pymc_apm.mcmc.estimator import Array, BuiltIn, FromNormals, Values
from pymc_apm.mcmc.likelihood import EstimatorError

_FAMILIES = ("bernoulli", "binomial", "poisson", "negative_binomial")
# Any centre gives an unbiased estimate, so the default settles for a rough mode.
_MODE_TOLERANCE = {"stratified": 0.3, "paper": 1e-7}
_QUADRATURE_NODES = 96


class RandomEffects(BuiltIn, FromNormals):
    """Estimator for a model with one normal random intercept per group.

    The linear predictor of a row is ``eta + u[group]``, with ``u ~ Normal(0, sd)``. Each ``u`` is
    integrated out by importance sampling around its mode.

    Parameters
    ----------
    family : {"bernoulli", "binomial", "poisson", "negative_binomial"}
        The first two use the logit link, the others the log link.
    eta : tensor_like
        The predictor without the random intercept, offsets included: one value per row, or one
        for all rows.
    sd : tensor_like
        The standard deviation of the random intercepts.
    groups : array_like
        Each row's group: labels of any type, in any order.
    observed : array_like
        Each row's response. Rows where it is missing (NaN, None, NA or masked) are skipped.
    trials : array_like, optional
        For the binomial family: the number of trials, per row or one for all.
    alpha : tensor_like, optional
        For the negative binomial: the shape, as in PyMC. The variance is ``mu + mu**2 / alpha``.
    importance : {"stratified", "paper"}, default "stratified"
        ``"stratified"`` takes evenly spaced, randomly shifted quantiles of a logistic fitted at
        the mode. ``"paper"`` takes independent normal draws at the mode with the prior's
        variance, which is far noisier.

    Examples
    --------
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 5, shape=X.shape[1])
    ...     sd = pm.HalfNormal("sd", 2)
    ...     effects = RandomEffects("poisson", eta=X @ beta, sd=sd, groups=site, observed=count)
    ...     idata = pm.sample(step=APM(estimator=effects))
    """

    def __init__(
        self,
        family: str,
        *,
        eta: Any,
        sd: Any,
        groups: Any,
        observed: Any,
        trials: Any = None,
        alpha: Any = None,
        importance: Literal["stratified", "paper"] = "stratified",
    ) -> None:
        self._family = str(family).lower().replace("-", "_").replace(" ", "_")
        if self._family not in _FAMILIES:
            raise ValueError(f"family must be one of {_FAMILIES}, got {family!r}.")
        if importance not in _MODE_TOLERANCE:
            raise ValueError(f'importance must be "stratified" or "paper", got {importance!r}.')
        for name, value, owner in (
            ("trials", trials, "binomial"),
            ("alpha", alpha, "negative_binomial"),
        ):
            if value is None and self._family == owner:
                raise ValueError(f"The {owner} family needs {name}=.")
            if value is not None and self._family != owner:
                raise ValueError(f"{name}= belongs to the {owner} family, not to {self._family}.")
        self._importance = importance
        self._least_particles = 4 if importance == "stratified" else 1
        self._inputs = {"eta": eta, "sd": sd} | ({} if alpha is None else {"alpha": alpha})
        self._read(groups, observed, trials)
        self._watch = columns.Watch(groups, observed, trials)
        shape = getattr(eta.type, "shape", ()) if hasattr(eta, "owner") else np.shape(eta)
        if None not in shape and math.prod(shape) != 1:
            check_length("eta", shape, self._data.length)

    def _read(self, groups: Any, observed: Any, trials: Any) -> None:
        self._data = GroupedData(self._family, groups, observed, trials)

    def draw(self, params: Values, n: int, rng: np.random.Generator) -> Array:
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
        table = odds_kernel.NO_TABLE
        if self._family == "bernoulli":
            table = odds_kernel.tabulate(eta, group, data.starts)
        model = (eta, size, group, data.totals, sd, poisson, table)

        mode, curvature = kernel.find_modes(*model, _MODE_TOLERANCE[self._importance])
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

    def _prepare(self, params: Values) -> None:
        try:
            self(params, 1, np.random.default_rng(0))
        except EstimatorError as error:
            raise ValueError(f"RandomEffects {error}") from None

    def _draw_latent(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        count: int,
        choice: np.random.Generator,
    ) -> tuple[float, Array]:
        estimates, effects, log_weights = self._weigh(params, self.draw(params, n, rng))
        data, draws = self._data, []
        for _ in range(count):
            picked = (log_weights + choice.gumbel(size=log_weights.shape)).argmax(axis=0)
            draw = choice.standard_normal(len(data.labels))  # kept by groups with no response
            draw[data.present] = effects[picked, np.arange(picked.size)]
            draws.append(_scalar(params, "sd") * draw)
        return float(estimates.sum()), np.array(draws)

    def _latent_coords(self, only_observed: bool = False) -> dict[str, Any]:
        labels = self._data.labels
        return {"group": [labels[g] for g in self._data.present] if only_observed else labels}

    def _group_log_likelihoods(self, params: Values) -> Array:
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
