"""The paper's non-adaptive method: a pilot run, a search for N, and a final run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_apm.diagnostics.probe import Probe, Seed, Subject
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.estimator import Estimator, Values
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.proposal import RandomWalk
from pymc_apm.step.core import core_of
from pymc_apm.step.groups import Result
from pymc_apm.step.methods import PM


@dataclass(frozen=True)
class ParticleSearch:
    """What `find_n_particles` found.

    Attributes
    ----------
    n_particles : int
        The N tried whose σ̂ is nearest the target.
    noise : dict
        σ̂ for each N, in the order tried.
    bracketed : bool
        Whether the target lay between the σ̂ of the two bounds.
    """

    n_particles: int
    noise: dict[int, float]
    bracketed: bool


@dataclass(frozen=True)
class ThreeStepResult:
    """The outcome of each step of `sample_three_step`.

    Attributes
    ----------
    pilot : InferenceData or DataTree
        The pilot run.
    search : ParticleSearch
        The search for N at the pilot's mean.
    idata : InferenceData or DataTree
        The final run.
    """

    pilot: Result
    search: ParticleSearch
    idata: Result


def _checked_bounds(bounds: Sequence[int]) -> tuple[int, int]:
    if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError(f"bounds must be (lowest N, highest N), in that order, got {bounds!r}.")
    return whole_number("The lower bound", bounds[0]), whole_number("The upper bound", bounds[1])


def find_n_particles(
    estimator: Subject,
    params: Values,
    *,
    target_sigma: float,
    bounds: tuple[int, int],
    rng: Seed = None,
    replicates: int = 10_000,
    precision: int = 1,
) -> ParticleSearch:
    """Find the N that gives a target noise at one point, by the paper's dichotomic search.

    Parameters
    ----------
    estimator, params
        As for `check_estimator`.
    target_sigma : float
        The standard deviation of the log estimate to aim for.
    bounds : (int, int)
        The interval to search. If it does not bracket the target, a warning says so and the
        nearer bound is returned.
    rng : int or numpy.random.Generator, optional
        The seed.
    replicates : int, default 10,000
        Estimates at each N.
    precision : int, default 1
        The search stops when the interval is this short.

    Returns
    -------
    ParticleSearch
    """
    target_sigma = positive_number("target_sigma", target_sigma)
    low, high = _checked_bounds(bounds)
    replicates = whole_number("replicates", replicates, least=2)
    precision = whole_number("precision", precision)
    probe = Probe(estimator, params, rng)
    noise = {n: noise_level(probe(n, replicates)) for n in (low, high)}
    if not noise[high] <= target_sigma <= noise[low]:
        too_noisy = noise[high] > target_sigma
        warnings.warn(
            f"The bounds do not bracket target_sigma={target_sigma:g}: the noise is "
            f"{noise[low]:.2f} at N={low} and {noise[high]:.2f} at N={high}. "
            + ("Raise the upper bound." if too_noisy else "Lower the lower bound, if you can."),
            stacklevel=2,
        )
        return ParticleSearch(high if too_noisy else low, noise, bracketed=False)
    while high - low > precision:
        middle = (low + high + 1) // 2
        noise[middle] = noise_level(probe(middle, replicates))
        low, high = (middle, high) if noise[middle] > target_sigma else (low, middle)
    return ParticleSearch(min(noise, key=lambda n: abs(noise[n] - target_sigma)), noise, True)


def sample_three_step(
    draws: int = 10_000,
    *,
    estimator: Estimator,
    pilot_particles: int,
    bounds: tuple[int, int],
    inputs: Values | None = None,
    tune: int = 1000,
    pilot_draws: int = 10_000,
    pilot_tune: int = 1000,
    pilot_proposal: RandomWalk | None = None,
    target_sigma: float | None = None,
    replicates: int = 10_000,
    initvals: Values | None = None,
    chains: int = 1,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> ThreeStepResult:
    """Sample by the non-adaptive method that the paper compares APM with.

    A pilot chain estimates the posterior's mean and covariance. `find_n_particles` chooses N at
    that mean. The final chains start there (``pymc.dims`` variables at their default), with that N
    and a random walk of that covariance. Each draw is one iteration.

    Parameters
    ----------
    draws, tune : int, default 10,000 and 1000
        The kept and the discarded iterations of each final chain.
    estimator, inputs, model
        As for `APM`. The step owns every free variable.
    pilot_particles : int
        The pilot's N.
    bounds, replicates
        As for `find_n_particles`.
    pilot_draws, pilot_tune : int, default 10,000 and 1000
        The kept and the discarded iterations of the pilot.
    pilot_proposal : RandomWalk, optional
        By default its covariance is learnt during ``pilot_tune``.
    target_sigma : float, optional
        By default the optimum for a random walk in this dimension.
    initvals : dict, optional
        Where the pilot starts.
    chains, cores, random_seed, progressbar
        As for ``pm.sample``.

    Returns
    -------
    ThreeStepResult
    """
    _checked_bounds(bounds)
    whole_number("draws", draws)
    whole_number("replicates", replicates, least=2)
    if target_sigma is not None:
        positive_number("target_sigma", target_sigma)
    model = pm.modelcontext(model)
    pilot_rng, search_rng, final_rng = np.random.default_rng(random_seed).spawn(3)
    common = {"model": model, "progressbar": progressbar}

    def make_step(n: int, walk: RandomWalk) -> PM:
        options = {"estimator": estimator, "inputs": inputs, "model": model, "steps_per_draw": 1}
        return PM(model.free_RVs, n_particles=n, proposal=walk, **options)

    step = make_step(pilot_particles, pilot_proposal or RandomWalk())
    points: list[Values] = []  # the result holds only the natural scale
    pilot = pm.sample(
        pilot_draws,
        tune=pilot_tune,
        step=step,
        chains=1,
        initvals=initvals,
        random_seed=pilot_rng,
        callback=lambda trace, draw: points.append(draw.point),
        compute_convergence_checks=False,
        **common,
    )
    target = core_of(step).target
    rows = np.array([target.flatten(point) for point in points[pilot_tune:]])
    try:
        walk = RandomWalk(cov=np.cov(rows, rowvar=False))
    except ValueError:
        raise ValueError(
            "The pilot moved too little to estimate a covariance. Increase pilot_particles, "
            "pilot_tune or pilot_draws."
        ) from None

    mean = target.natural.values(rows.mean(axis=0))
    search = find_n_particles(
        step,
        mean,
        target_sigma=target_sigma or optimal.walk_sigma(rows.shape[1]),
        bounds=bounds,
        rng=search_rng,
        replicates=replicates,
    )
    idata = pm.sample(
        draws,
        tune=tune,
        step=make_step(search.n_particles, walk),
        chains=chains,
        cores=cores,
        # PyMC takes no initvals for a pymc.dims variable.
        initvals={name: at for name, at in mean.items() if not hasattr(model[name].type, "dims")},
        random_seed=final_rng,
        **common,
    )
    return ThreeStepResult(pilot, search, idata)
