"""A particle filter as a likelihood estimator for state-space models."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_apm.estimators.filter.engine import FilterEngine
from pymc_apm.estimators.filter.loop import ARGUMENTS, ROLES
from pymc_apm.mcmc.engine import BuiltIn
from pymc_apm.mcmc.estimator import Values, check_signature


class ParticleFilter(BuiltIn):
    """Estimator for a state-space model: a bootstrap filter with systematic resampling.

    The states ``x`` are an array of real numbers or integers with the particles on the first
    axis. Time ``t`` counts the rows of ``observed`` from 0.

    Parameters
    ----------
    initial : callable
        ``initial(params, n, rng)`` draws ``n`` states at the first observation.
    transition : callable
        ``transition(params, t, x, rng)`` draws the states at ``t`` from those at ``t - 1``.
    log_observation : callable
        ``log_observation(params, t, x, y)`` returns the log density of ``y = observed[t]`` for
        each particle. It must not change ``x``.
    observed : array_like
        One row per time, in time order. A row that is wholly missing (NaN, None, NA or masked) is
        skipped; a partly missing one reaches the functions with its NaNs.
    inputs : dict, optional
        What ``params`` holds, as for `APM`.
    proposal : callable, optional
        A guided move, used in place of ``transition`` wherever there is an observation.
        ``proposal(params, t, x, y, rng)`` returns the new states and, for each, the log of its
        transition density over its proposal density.
    initial_proposal : callable, optional
        The same for the first time: ``initial_proposal(params, n, y, rng)``.
    ess_threshold : float, default 0.8
        Resample when the effective sample size falls below this share of N. 0 is never, 1 always.
    compile : bool, optional
        By default the filter is compiled with Numba if the functions allow it and give there what
        they give in NumPy. Otherwise it says why and runs in NumPy. True makes that an error; False
        does not try.
    states : sequence of str, optional
        Names for the columns of ``x``, used by `sample_latent` and in plots.
    simulate_observation : callable, optional
        ``simulate_observation(params, t, x, rng)`` draws one ``y`` per particle, for
        `sample_predictive`.

    Notes
    -----
    Memory does not grow with the length of the series. Compiled draws have the law of NumPy's, but
    a seed gives other numbers, and counts may be whole numbers held as floats. These compile:

    - NumPy as far as Numba knows it; also ``np.tile``, ``np.c_``, lists in ``np.array`` and
      ``np.stack``, ``@`` on integers, ``.astype(int)``, ``.clip``, ``.round``, and ``axis=`` and
      ``keepdims=`` in reductions;
    - a variable that is a number on one path and an array on another;
    - plain or decorated helpers, ``functools.partial``, and the filter's own other functions;
    - ``logsumexp``, ``softmax``, ``comb``, ``factorial`` and the elementwise ``scipy.special``;
    - from ``scipy.stats``, frozen or not, ``logpmf`` and ``pmf`` of poisson, binom, nbinom,
      betabinom, bernoulli and geom; ``logpdf`` and ``pdf`` of norm, halfnorm, lognorm, t, cauchy,
      laplace, logistic, uniform, expon, gamma, invgamma, chi2, weibull_min and beta; and the tails
      of norm.
    """

    _engine: FilterEngine

    def __init__(
        self,
        *,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        log_observation: Callable[..., Any],
        observed: Any,
        inputs: Values | None = None,
        proposal: Callable[..., Any] | None = None,
        initial_proposal: Callable[..., Any] | None = None,
        ess_threshold: float = 0.8,
        compile: bool | None = None,
        states: Sequence[str] | None = None,
        simulate_observation: Callable[..., Any] | None = None,
    ) -> None:
        given = (initial, transition, log_observation, proposal, initial_proposal)
        functions: dict[str, Any] = {
            role: function
            for role, function in zip(ROLES, given, strict=True)
            if function is not None or "proposal" not in role
        }
        for role, function in functions.items():
            check_signature(function, role, ARGUMENTS[role])
        if not isinstance(ess_threshold, int | float | np.number) or not 0 <= ess_threshold <= 1:
            raise ValueError(
                f"ess_threshold is a share of N, from 0 (never resample) to 1 (always), "
                f"got {ess_threshold!r}."
            )
        threshold = math.inf if ess_threshold == 1 else float(ess_threshold)
        if simulate_observation is not None:
            check_signature(simulate_observation, "simulate_observation", ARGUMENTS["transition"])
        names = None if states is None else (states,) if isinstance(states, str) else tuple(states)
        if names is not None and (not names or len(set(names)) < len(names)):
            raise ValueError(f"states must name each component of the state once, got {states!r}.")
        self._engine = FilterEngine(
            functions, observed, inputs, threshold, compile, names, simulate_observation
        )

    def __call__(self, params: Values, n: int, rng: np.random.Generator) -> float:
        """Return the log of an unbiased likelihood estimate from ``n`` particles."""
        return self._engine.run(params, n, rng).log_estimate
