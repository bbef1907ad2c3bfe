"""The marginal likelihood, by importance sampling from a mixture fitted to the posterior."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.positions import FOREIGN, core_of_result, particles_near, positions_of
from pymc_apm.diagnostics.probe import Seed
from pymc_apm.mcmc.estimator import Estimate, Estimator, Params, copy_params
from pymc_apm.mcmc.likelihood import Likelihood, noise_level
from pymc_apm.mcmc.messages import log
from pymc_apm.mcmc.mixture import Mixture
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import PRIOR_GUARD
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.model.distributions import is_simulator
from pymc_apm.model.normalisation import (
    UNVERIFIED,
    Unnormalised,
    Unverified,
    correction_of,
)
from pymc_apm.numerics.weights import log_mean, pareto_shape
from pymc_apm.results.provenance import check_provenance
from pymc_apm.step import groups
from pymc_apm.step.base import PseudoMarginalStep
from pymc_apm.step.core import Core
from pymc_apm.step.groups import Result
from pymc_apm.warmup.history import autocorrelation_times
from pymc_apm.warmup.mixture_fit import fit_mixture
from pymc_apm.warmup.sample import Sample
from pymc_apm.workers.estimates import Outcome, attempt
from pymc_apm.workers.pool import Workers

_FEWEST, _MOST = 4000, 20_000  # estimates
_AIM = 0.025  # standard error
_HEAVY = 0.7
_LOUDEST = 1.2
_BATCH = 1000  # params held at once


@dataclass(frozen=True)
class Evidence:
    """What `log_evidence` found.

    Attributes
    ----------
    estimate : float
        The log of the marginal likelihood.
    standard_error : float
        Its Monte Carlo standard error.
    pareto_k : float
        The shape of the weights' upper tail. Above 0.7, the standard error is not to be trusted.
    """

    estimate: float
    standard_error: float
    pareto_k: float


def log_evidence(
    idata: Result,
    step: PseudoMarginalStep,
    random_seed: Seed = None,
    *,
    cores: int | None = None,
    executor: Executor | None = None,
) -> Evidence:
    """Estimate the log of the marginal likelihood, for a Bayes factor between two models.

    It makes 4,000 to 20,000 new estimates. The estimator must keep all the constants of the
    likelihood, such as ``-log(y!)``, which sampling lets it drop; the built-in ones do. A
    ``pm.Potential`` counts as part of the likelihood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run.
    step : APM or PM
        The step of that run, or one built the same way.
    random_seed : int or numpy.random.Generator, optional
        The seed.
    cores : int, optional
        How many processes share the work, or tasks on ``executor``. The result is the same.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to compute, in place of local processes.

    Returns
    -------
    Evidence

    Raises
    ------
    ValueError
        If a prior is improper or does not integrate to one, or the result does not come
        from this step and its data.

    Notes
    -----
    A Pareto shape above 0.7 gives a warning. The priors are treated as follows.

    - ``Flat``, ``HalfFlat``, ``ICAR``, and ``ordered`` or another joint transform that is not the
      default, are refused.
    - ``CAR`` gets the constant that PyMC leaves out.
    - ``LKJCorr`` and ``LKJCholeskyCov`` get the true LKJ density, which PyMC's is not before
      version 6.4. There a random ``eta`` is refused.
    - Under a transform that cuts off a part, the prior counts as truncated. If the share cut off
      depends on other variables, it is refused; use ``pm.Truncated``.
    - An unknown distribution or transform must integrate to one for each value. A joint density of
      several values is taken to do so, with a warning.
    """
    core = core_of_result(idata, step).owning_all()
    correction = _correction(core)
    if len(groups.step_statistics(idata)) > 1:
        raise ValueError(
            "The evidence needs one step that holds the whole likelihood, and this run had several."
        )
    rng, positions = np.random.default_rng(random_seed), positions_of(idata, core)
    check_provenance(idata, core, positions)
    integers = list(core.target.integers)
    positions[..., integers] += rng.uniform(-0.5, 0.5, positions[..., integers].shape)
    fit = _fit(positions, rng)
    proposal = Proposal(fit.means[-1], np.diag(positions.std(axis=(0, 1))), 1.0, fit)

    growth = _growth(core, positions, idata, rng)

    def log_weights(count: int) -> Array:
        points = fit.draw(count, rng)
        sizes = growth * particles_near(points, positions, idata)
        targets = _log_targets(core, workers, points, sizes, positions, proposal, rng)
        for row in np.flatnonzero(targets > -np.inf):
            targets[row] += correction(points[row])
        return targets - fit.log_density(points)

    with Workers(cores, executor) as workers:
        logs = log_weights(_FEWEST)
        if logs.max() == -np.inf:
            raise ValueError(FOREIGN.format("its likelihood is zero wherever the draws lie"))
        wanted = min(math.ceil(_FEWEST * (_summarise(logs).standard_error / _AIM) ** 2), _MOST)
        if wanted > _FEWEST:
            logs = np.concatenate([logs, log_weights(wanted - _FEWEST)])
    evidence = _summarise(logs)
    if evidence.pareto_k > _HEAVY:
        log.warning(
            "The evidence is unreliable: its weights have a Pareto shape of %.2f, above %.1f, so "
            "the estimate may be off by far more than its standard error. Check that the run "
            "converged and belongs to this step, and sample longer or with a target_sigma below "
            "the run's sigma_hat.",
            *(evidence.pareto_k, _HEAVY),
        )
    return evidence


def _correction(core: Core) -> Callable[[Array], float]:
    """Return what must be added to the model's log density at a position, to normalise it."""
    constant, varying, reasons = 0.0, [], []
    drawn = set(core.part.latent if core.part.is_filter else ())  # whatever their density says
    for rv in (rv for rv in core.model.basic_RVs if rv not in drawn and not is_simulator(rv)):
        try:
            correction = correction_of(core.model, rv, is_sampled=rv in core.target.variables)
        except Unverified:
            log.warning(UNVERIFIED, rv.name)
            continue
        except Unnormalised as reason:
            reasons.append(f"{rv.name!r} ({reason})")
            continue
        if callable(correction):
            varying.append(correction)
        else:
            constant += correction
    if reasons:
        raise ValueError(
            "The evidence needs priors that integrate to one, and these do not: "
            f"{', '.join(reasons)}. Give them proper priors, or compare the models by "
            "add_log_likelihood and az.loo."
        )
    return lambda at: constant + sum(part(core.target.full_point(at)) for part in varying)


def _fit(positions: Array, rng: np.random.Generator) -> Mixture:
    rows = positions.reshape(-1, positions.shape[2])
    if len(rows) < 50 or not np.ptp(rows, axis=0).all():
        raise ValueError(
            "The result has too few distinct draws to fit a proposal to. Sample longer."
        )
    size = len(rows) / autocorrelation_times(rows).max()
    sample = Sample(rows, np.full(len(rows), 1 / len(rows)), size).with_heavier_tails().enough()
    guess = rows.mean(axis=0), np.diag(rows.std(axis=0))
    main, wide, _ = max(
        (fit_mixture(sample, *guess, False, near, rng) for near in (1, 7)), key=lambda fit: fit[2]
    )
    return main.joined(wide, 0.15)


def _growth(core: Core, positions: Array, idata: Result, rng: np.random.Generator) -> int:
    """Return the factor on a correlated run's N that makes independent estimates quiet enough."""
    if core.settings.correlation is None:
        return 1
    at, likelihood = positions[0, -1], Likelihood(core.estimator, core.target.describe)
    n, growth = int(particles_near(at[None], positions, idata)[0]), 1
    params = core.target.evaluate(at)[1]
    while 2 * growth * n <= Settings.max_particles:
        seeds = rng.integers(SEED_LIMIT, size=30).tolist()
        logs = [likelihood.estimate(copy_params(params), growth * n, s, at) for s in seeds]
        if noise_level(logs) < _LOUDEST:
            break
        growth *= 2
    return growth


def _log_targets(
    core: Core,
    workers: Workers,
    points: Array,
    sizes: Array,
    positions: Array,
    proposal: Proposal,
    rng: np.random.Generator,
) -> Array:
    target, logs = core.target, np.full(len(points), -np.inf)
    likelihood = Likelihood(core.estimator, target.describe)
    some = positions[0, :: max(1, positions.shape[1] // 50)]
    floor = min(target.evaluate(row)[0] for row in some) - PRIOR_GUARD
    seeds = rng.integers(SEED_LIMIT, size=len(points)).tolist()
    for first in range(0, len(points), _BATCH):
        calls = {}
        for row in range(first, min(first + _BATCH, len(points))):
            log_prior, params = target.evaluate(points[row])
            if log_prior > floor and (np.abs(points[row, target.angles]) <= math.pi).all():
                logs[row], calls[row] = log_prior, (params, int(sizes[row]), seeds[row])
        outcomes = workers.map(core.estimator, _attempt, list(calls.values()))
        for (row, (_, n, _)), outcome in zip(calls.items(), outcomes, strict=True):
            likelihood.forgives = proposal.is_remote(points[row])  # as the chain does
            logs[row] += likelihood.judge(outcome, n, points[row])
    return logs


def _attempt(estimator: Estimator, params: Params, n: int, seed: int) -> Outcome:
    (outcome,) = attempt(estimator, [(params, n, seed)])
    if isinstance(outcome.value, Estimate):  # its latent values are not needed
        outcome.value = float(outcome.value)
    return outcome


def _summarise(logs: Array) -> Evidence:
    estimate = log_mean(logs)
    weights = np.sort(np.exp(logs - estimate))
    tail = weights[-round(3 * math.sqrt(logs.size)) :]
    excess = tail[1:] - tail[0]
    shape = 0.0 if excess.max() < 1e-9 else math.inf
    if np.median(excess) > 1e-12:
        shape = pareto_shape(excess)
    return Evidence(estimate, float(weights.std(ddof=1) / math.sqrt(logs.size)), float(shape))
