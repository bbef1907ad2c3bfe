"""The two ways to a maximum: with a Laplace approximation, and from estimates alone."""

from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.fits import laplace, monte_carlo
from pymc_apm.fits.irregular import Irregularity, Kind, Maximum
from pymc_apm.fits.monte_carlo import Estimates
from pymc_apm.fits.objective import Objective
from pymc_apm.mcmc.messages import log
from pymc_apm.mcmc.streams import draw_key
from pymc_apm.model.variables import start_of
from pymc_apm.step.core import Core

_FEWEST_DRAWS, _MOST_DRAWS = 50, 1000  # of a warm-up
#: What a warm-up may find that also spoils a fit.
_FAULTS = ("biased", "max_particles", "flat_noise", "global_randomness")


class Search(NamedTuple):
    """A maximum, and how it was found."""

    maximum: Maximum
    method: str
    n_particles: int
    uncorrected: Array | None = None  # Laplace's position, if that has been corrected
    posterior: Maximum | None = None  # a Gaussian on the sampler's scale, if a chain has learnt one


def by_laplace(objective: Objective, correct: bool, rng: np.random.Generator) -> Search:
    """Climb the approximation, and correct it unless it is exact."""
    if (rough := laplace.maximum(objective)) is None:
        raise ValueError(
            "The model's density, or its Laplace approximation, fails at the initial point. Check "
            "that model.point_logps() is finite, or give initvals nearer the data. If the latent "
            "values have no joint mode, use pm.sample."
        )
    part, n = objective.target.part, objective.target.engine.costs.first_n
    estimates = Estimates(objective, rng, n)
    if part.is_derived and not part.latent:
        return Search(rough, "", n)
    if not correct or rough.has(Kind.UNBOUNDED):
        return Search(rough, "Laplace", n)
    if np.abs(estimates.differences([rough.position], estimates.seeds(4))).max() < 1e-6:
        return Search(rough, "exactly", n)
    found = monte_carlo.refined(estimates, rough)
    return Search(found, "Laplace, corrected by importance sampling", n, rough.position)


def by_estimates(objective: Objective, core: Core, rng: np.random.Generator) -> Search:
    """A chain's warm-up finds the posterior from any start, and the climb begins there."""
    chain = core.new_chain(point := start_of(objective.model))
    core.start(chain, point, draw_key(rng))
    for _ in range(_MOST_DRAWS):
        chain.draw()
        if chain.draws >= _FEWEST_DRAWS and not (chain.warmup and chain.warmup.is_learning):
            break
    for message, text in chain.messages.waiting:
        if message in _FAULTS:
            log.warning(text)
    tuning = chain.sampler.tuning
    mean, root = tuning.proposal.mean, tuning.proposal.root
    posterior = Maximum(mean, 0.0, root if root.ndim == 2 else np.diag(root))
    estimates = Estimates(objective, rng, tuning.n_particles)
    found = monte_carlo.refined(estimates, monte_carlo.climbed(estimates, mean, posterior.root))
    modes = chain.warmup.learnt.modes.found if chain.warmup else []
    for mode in (mode for mode in modes if len(modes) > 1 and not mode.covers(found.position)):
        if (gap := found.value - estimates.value(mode.mean)[0]) < laplace.NEGLIGIBLE:
            kind = Kind.MODE if gap < laplace.AS_HIGH else Kind.LOWER_MODE
            found.irregularities.append(Irregularity(kind, mode.mean - found.position, gap))
    method = f"from noisy estimates with N={estimates.n}"
    return Search(found, method, tuning.n_particles, posterior=posterior)
