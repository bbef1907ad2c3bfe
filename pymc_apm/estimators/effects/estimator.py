"""A generalised linear mixed model's likelihood, with the random intercepts integrated out."""

from typing import Any, Literal

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.effects.engine import MODE_TOLERANCE, EffectsEngine
from pymc_apm.mcmc.engine import BuiltIn
from pymc_apm.mcmc.estimator import FromNormals, Values

_FAMILIES = ("bernoulli", "binomial", "poisson", "negative_binomial")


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

    _engine: EffectsEngine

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
        kind = str(family).lower().replace("-", "_").replace(" ", "_")
        if kind not in _FAMILIES:
            raise ValueError(f"family must be one of {_FAMILIES}, got {family!r}.")
        if importance not in MODE_TOLERANCE:
            raise ValueError(f'importance must be "stratified" or "paper", got {importance!r}.')
        for name, value, owner in (
            ("trials", trials, "binomial"),
            ("alpha", alpha, "negative_binomial"),
        ):
            if value is None and kind == owner:
                raise ValueError(f"The {owner} family needs {name}=.")
            if value is not None and kind != owner:
                raise ValueError(f"{name}= belongs to the {owner} family, not to {kind}.")
        inputs = {"eta": eta, "sd": sd} | ({} if alpha is None else {"alpha": alpha})
        self._engine = EffectsEngine(kind, importance, inputs, groups, observed, trials)

    def draw(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        """Draw the standard normals for ``n`` particles."""
        return self._engine.draw(n, rng)

    def estimate(self, params: Values, u: Array) -> float:
        """Return the log estimate that the normals ``u`` give at ``params``."""
        return self._engine.estimate(params, u)
