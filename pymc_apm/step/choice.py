"""Choosing what to integrate out, by counted cost and measured noise. No clock has a say.

`model.choice` lists the sets that the model's structure suggests, the most
promising first. Each is built, and its noise measured at its surrogate's mode, until one is good
enough. The last is the empty set, which leaves the model to NUTS.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymc import Model

from pymc_apm.arrays import Array
from pymc_apm.marginal.engine import DerivedEstimator, MarginalEngine
from pymc_apm.marginal.missed_mass import survey
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.messages import log
from pymc_apm.mcmc.optimal import DEFAULT_SIGMA
from pymc_apm.model import choice
from pymc_apm.model.terms import Refusal
from pymc_apm.step.core import Core
from pymc_apm.target.surrogate import STEP_COST
from pymc_apm.warmup.options import DEFAULTS

_NO_DATA = (
    "This model has no data: no observed variable and no Potential. Pass an estimator= for a "
    "likelihood that the model does not hold, or use pm.sample_prior_predictive."
)
_REPLICATES = 10
#: NUTS takes about so many gradients per effective draw, times the fourth root of the dimension:
#: on the whole of a hierarchical model, and on what is left once its effects are integrated out.
_JOINT_STEPS, _MARGINAL_STEPS = 60.0, 8.0
_BENEFIT_OF_DOUBT = 2.0  # for integrating, since it also removes the funnels that NUTS gets wrong
_HOPELESS = 100.0  # times the particles that it starts with
_MISLEADING, _MOST_PROBES = 2.0, 100  # a change in the surrogate's error
_MOST_MEASURED = 256  # particles, in a measurement of the missed mass
_WELL_KNOWN = 0.2  # the posterior standard deviation of the log of a scale
_FAR_FROM_GAUSSIAN = 0.5  # a noise at the first N


class Trial(NamedTuple):
    """A step's working part, with what an effective draw would cost."""

    core: Core
    cost: float
    sigma: float  # at the first N; NaN if it cannot be measured before the run


def _tried(core: Core) -> Trial:
    target, engine, surrogate = core.target, core.engine, core.target.surrogate
    if surrogate is None:
        return Trial(core, 0.0, math.nan)
    if not isinstance(engine, MarginalEngine):
        return Trial(core, _JOINT_STEPS * target.dimension**0.25 * surrogate.cost, 0.0)
    position, n = core.optimum().position, engine.costs.first_n
    log_prior, params = target.evaluate(position)
    if log_prior == -math.inf:
        return Trial(core, 0.0, math.nan)
    rng, sigma = np.random.default_rng(0), math.inf
    if surrogate(position)[0] > -math.inf:
        sigma = noise_level([core.estimator(params, n, rng) for _ in range(_REPLICATES)])
    elif engine.analysis.is_ruled_out(params["coefficients"]):
        return Trial(core, 0.0, math.nan)  # the run finds another start, or names the cause
    estimate = surrogate.estimate_cost(n * max((sigma / DEFAULT_SIGMA) ** 2, 1))
    if target.dimension <= DEFAULTS.few_parameters:
        return Trial(core, (5 + target.dimension / 2) * estimate, sigma)
    steps = (
        _MARGINAL_STEPS
        if target.dimension <= DEFAULTS.most_dense and not engine.only_sums
        else _JOINT_STEPS
    )
    return Trial(core, steps * target.dimension**0.25 * surrogate.cost + 3 * estimate, sigma)


def _has_huge_weights(trial: Trial) -> bool:
    """Whether much noise is left with 16 times the particles, which should leave a quarter."""
    core, rng = trial.core, np.random.default_rng(0)
    if not _FAR_FROM_GAUSSIAN < trial.sigma < math.inf:
        return False
    params, n = core.target.evaluate(core.optimum().position)[1], core.engine.costs.first_n
    few, many = (
        noise_level([core.estimator(params, count, rng) for _ in range(4 * _REPLICATES)])
        for count in (n, 16 * n)
    )
    return many > 0.55 * few


def _missed_mass(trial: Trial) -> survey.Finding | None:
    """Look for mass that the particles miss, at the surrogate's mode and in its first tails."""
    engine, target = trial.core.engine, trial.core.target
    if not isinstance(engine, MarginalEngine) or engine.only_sums or not trial.sigma < math.inf:
        return None
    centre, mode = trial.core.optimum().position, trial.core.optimum().mode
    tails = survey.tails(engine, target, centre, mode.root, range(2)) if mode else []
    n = math.ceil(engine.costs.first_n * max((trial.sigma / DEFAULT_SIGMA) ** 2, 1))
    n, rng = min(n, _MOST_MEASURED), np.random.default_rng(0)
    return survey.first_finding(engine, target, centre, [centre, *tails], lambda _: n, rng)


def _is_needless(trial: Trial) -> bool:
    """Whether it integrates effects under unbounded counts although their scale is well known.

    That takes a window of states in every formula, and pays only by removing a funnel.
    """
    core, engine = trial.core, trial.core.engine
    if not (
        isinstance(engine, MarginalEngine) and engine.analysis.is_mixed and core.target.surrogate
    ):
        return False
    if not engine.analysis.leading.has_windows or not (mode := core.optimum().mode):
        return False
    scales = choice.scales_of(core.model, list(engine.latent))
    parts = zip(core.target.variables, core.target.parts, strict=True)
    return all(mode.sds[part].max() < _WELL_KNOWN for rv, part in parts if rv in scales)


def _has_misleading_surrogate(trial: Trial) -> bool:
    """Whether a sum over discrete values leaves a surrogate that misleads.

    With a few parameters the chain does not follow the surrogate, so that matters only with many.
    """
    core, engine = trial.core, trial.core.engine
    if not (
        isinstance(engine, MarginalEngine) and engine.analysis.is_mixed and trial.sigma < math.inf
    ):
        return False
    rng = np.random.default_rng(0)
    centre, mode = core.optimum().position, core.optimum().mode
    if centre.size <= DEFAULTS.few_parameters or mode is None:
        return centre.size > DEFAULTS.few_parameters

    def error(position: Array) -> float:
        log_prior, params = core.target.evaluate(position)
        is_possible = log_prior > -math.inf
        return is_possible and engine.estimate(params, 32, rng) - engine.approximate(params)[0]

    # The bias changes most with the scales, so each parameter goes out to its tails in turn.
    moves = 3 * (mode.root @ mode.root.T / mode.sds).T
    moves = moves[np.argsort(-mode.sds)[:_MOST_PROBES]]
    errors = np.array([error(centre + move) for move in (*moves, *-moves)])
    return not np.abs(errors - error(centre)).max() < _MISLEADING


def _is_good_enough(trial: Trial) -> bool:
    """Whether it beats what NUTS on the whole model would probably cost."""
    target, engine = trial.core.target, trial.core.engine
    if not isinstance(engine, MarginalEngine) or engine.only_sums or math.isnan(trial.sigma):
        return True
    assert target.surrogate is not None
    gradient = STEP_COST + 2.5 * (target.surrogate.graph_cost + engine.density_cost)
    size = target.dimension + sum(value.size for value in engine.start.values())
    return trial.cost < _BENEFIT_OF_DOUBT * _JOINT_STEPS * size**0.25 * gradient


def chosen_core(model: Model, build: Callable[[Any], Core]) -> Core:
    """Return the core with the best set of latent variables, and say which that is."""
    if not model.observed_RVs and not model.potentials:
        raise ValueError(_NO_DATA)
    options, reasons = choice.candidates(model)
    trials: list[Trial] = []
    refusals: list[Refusal] = []
    attempted: set[str] = set()
    with_modes: list[str] = []
    while options and not (trials and _is_good_enough(trials[-1])):
        latent = options.pop(0)
        try:
            trial = _tried(build(DerivedEstimator(model, latent)))
            # Variables that scale each other may be far from any Gaussian, as two GPs for the
            # mean and the spread are. Their weights can be in reach, and yet need a huge N.
            is_risky = any(rv.name in reasons for rv in latent) and _has_huge_weights(trial)
            if found := _missed_mass(trial):
                reasons |= dict.fromkeys(
                    found.names, "particles would miss part of their posterior"
                )
                with_modes += found.names if found.missed.has_other_modes else []
            is_risky = is_risky or bool(found) or _is_needless(trial)
            is_risky = is_risky or _has_misleading_surrogate(trial)
            trials.append(trial._replace(cost=trial.cost * _HOPELESS) if is_risky else trial)
        except Refusal as refusal:
            refusals.append(refusal)
            rest = choice.without_term(model, latent, refusal.name)
            attempted |= {rv.name for rv in latent}
            reasons |= {
                rv.name: f"{refusal.name!r} cannot be analysed" for rv in latent if rv not in rest
            }
            if rest and rest != latent and rest not in options and choice.is_movable(model, rest):
                options.insert(0, rest)
    if not trials:
        raise refusals[0]
    best = min(trials, key=lambda t: t.cost * (_BENEFIT_OF_DOUBT if t.core.part.only_sums else 1))
    costlier = attempted | {rv.name for trial in trials for rv in trial.core.part.latent}
    log.info(
        _announcement(best, dict.fromkeys(costlier, "too costly or noisy to integrate") | reasons)
    )
    if with_modes:  # which trajectories do not cross either
        best.core.engine.warned.warn("latent_modes", names=list(dict.fromkeys(with_modes)))
    best.core.is_chosen = True
    return best.core


def _briefly(names: list[str]) -> str:
    return str(names) if len(names) <= 8 else f"{names[:5]} and {len(names) - 5} more"


def _announcement(trial: Trial, reasons: dict[str, str]) -> str:
    engine = trial.core.engine
    by_reason: dict[str, list[str]] = {}
    names = [rv.name for rv in trial.core.part.latent]
    for rv in trial.core.model.free_RVs:
        if rv.name in reasons and rv.name not in names:
            by_reason.setdefault(reasons[rv.name], []).append(rv.name)
    kept = [f"{_briefly(group)} stay parameters ({why})" for why, group in by_reason.items()]
    if names:
        noise = f", with a noise of {trial.sigma:.2f} at N={engine.costs.first_n}"
        if trial.sigma == math.inf:
            noise = ", though they have no joint mode or the first estimates are zero"
        first = f"Integrating out {_briefly(names)}{noise if trial.sigma >= 0 else ''}"
    else:
        first = "Integrating out nothing, and sampling with NUTS"
    because = kept or ([] if names else ["no variable looks latent"])
    return "; ".join([first, *because]) + ". To choose, pass marginalize=[...]."


def named_core(model: Model, marginalize: Any, build: Callable[[Any], Core]) -> Core:
    """Return the core for the variables that the user names, with a warning if it is hopeless."""
    core = build(DerivedEstimator(model, choice.named(model, marginalize)))
    sigma, names = _tried(core).sigma, [rv.name for rv in core.part.latent]
    if sigma == math.inf:
        core.engine.warned.warn("hopeless", names=names, reason="they have no joint mode")
    elif (sigma / DEFAULT_SIGMA) ** 2 > _HOPELESS:
        reason = f"the noise is {sigma:.1f} at N={core.engine.costs.first_n}"
        core.engine.warned.warn("hopeless", names=names, reason=reason)
    elif sigma > _FAR_FROM_GAUSSIAN and choice.multiply(model, list(core.part.latent)):
        reason = "they multiply each other, which gives the estimate rare, huge weights"
        core.engine.warned.warn("hopeless", names=names, reason=reason)
    return core
