"""Where a chain compares its compiled filters with NumPy. `estimators/filter` says how."""

import contextlib

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.engine import Filtering
from pymc_apm.mcmc.estimator import Params
from pymc_apm.mcmc.sampler import Sampler

_TAIL = 2.5  # posterior standard deviations
_PAIRS = 2


def around(sampler: Sampler, is_learnt: bool, rng: np.random.Generator) -> list[Array]:
    """Return the chain's position, and pairs of points in both tails of every parameter."""
    proposal, position = sampler.tuning.proposal, sampler.state.position
    centre, root = proposal.mean if is_learnt else position, proposal.root
    sds = root if root.ndim == 1 else np.linalg.norm(root, axis=1)
    signs = np.unique(rng.choice([-1.0, 1.0], (_PAIRS, position.size)), axis=0)
    signs = np.unique(np.vstack([signs, -signs]), axis=0)
    return [position, *(centre + _TAIL * sds * signs)]


def find_difference(sampler: Sampler, positions: list[Array], rng: np.random.Generator) -> str:
    """Say how a compiled filter differs from NumPy at one of these positions, if any does."""
    for position in positions if sampler.filters else ():
        log_prior, params = sampler.target.evaluate(position)
        if log_prior == -np.inf:
            continue
        n = sampler.tuning.particles_at(position)
        for engine, given in _calls(sampler, params, n, rng):
            if difference := engine.compare_with_numpy(given, n, rng):
                return difference
    return ""


def _calls(
    sampler: Sampler, params: Params, n: int, rng: np.random.Generator
) -> list[tuple[Filtering, Params]]:
    """Return the params that each engine gets in one estimate. A user's function may alter them."""
    engines = sampler.filters
    if sampler.likelihood.engine is engines[0]:
        return [(engines[0], params)]
    for engine in engines:
        engine.heard = []
    try:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
            sampler.likelihood.estimator(params, n, rng)
        return [(engine, given) for engine in engines for given in engine.heard or ()]
    finally:
        for engine in engines:
            engine.heard = None
