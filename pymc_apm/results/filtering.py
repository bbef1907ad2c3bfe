"""Filtered and predicted states, from new passes at each posterior draw of θ.

    filtered:   ∫ p(x_t | y_1..t, θ) p(θ | y_1..T) dθ        predicted:   the same with y_1..t-1

A pick from N particles is biased by about v posterior standard deviations, where v is the variance
of the particles' mean over the posterior variance (both are of order 1/N; Del Moral 2004, chapter
9). So N is raised until v is a quarter of the Monte Carlo error 1/√draws, at every time.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.probe import Seed
from pymc_apm.mcmc.engine import Filtering, engine_as
from pymc_apm.mcmc.estimator import Estimator, Params
from pymc_apm.mcmc.messages import log
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.results.provenance import NOT_REPEATED
from pymc_apm.results.replay import Replay
from pymc_apm.workers.pool import Workers

_PLACES, _REPEATS = 8, 4  # of the pilot passes
_SHARE, _MOST_PARTICLES = 0.25, 50_000


def draws_by_time(replay: Replay, workers: Workers, is_filtered: bool, random_seed: Seed) -> Array:
    """Return the states as (chain, draw, ...)."""
    if not isinstance(replay.engine, Filtering):
        raise TypeError(
            f"A {replay.engine.name} has no order in time, so its latent values are neither "
            "filtered nor predicted. Leave kind= out."
        )
    stays, rng = list(replay.stays()), np.random.default_rng(random_seed)
    params = [replay.params(chain, draws[0]) for chain, draws in stays]
    _draw(replay.estimator, params[0], 100, 0, 1, is_filtered)  # so that an error comes early
    if not replay.repeats(0, 0):
        raise ValueError(NOT_REPEATED)
    shape = replay.column("estimate_seed").shape
    some = params[:: len(params) // _PLACES + 1]
    n = _enough_particles(replay, workers, some, is_filtered, _SHARE / math.sqrt(math.prod(shape)))
    seeds = rng.integers(SEED_LIMIT, size=len(stays)).tolist()
    calls = [
        (at, n, seed, len(draws), is_filtered)
        for at, seed, (_, draws) in zip(params, seeds, stays, strict=True)
    ]
    values = np.concatenate(workers.map(replay.estimator, _draw, calls))
    return values.reshape(*shape, *values.shape[1:])


def _draw(
    estimator: Estimator, params: Params, n: int, seed: int, count: int, is_filtered: bool
) -> Array:
    rng = np.random.default_rng(seed)
    return engine_as(estimator, Filtering).draw_by_time(params, n, rng, count, is_filtered)


def _moments(estimator: Estimator, params: Params, n: int, seed: int, is_filtered: bool) -> Array:
    states = _draw(estimator, params, n, seed, n, is_filtered)
    return np.array([states.mean(axis=0), states.var(axis=0)])


def _enough_particles(
    replay: Replay, workers: Workers, some: list[Params], is_filtered: bool, aim: float
) -> int:
    n = max(int(replay.column("estimate_particles").mean()), 100)
    most = max(_MOST_PARTICLES, n)
    while True:
        calls = [(params, n, 2**40 + k, is_filtered) for k, params in enumerate(some * _REPEATS)]
        found = np.array(workers.map(replay.estimator, _moments, calls))
        means, variances = found[:, 0], found[:, 1]
        noise = means.reshape(_REPEATS, len(some), -1).var(axis=0, ddof=1).mean(axis=0)
        spread = (variances.mean(axis=0) + means.var(axis=0)).ravel()
        varies = spread > 1e-20 * (means**2).mean(axis=0).ravel()
        bias = (noise[varies] / spread[varies]).max(initial=0)
        if bias <= aim or n >= most:
            break
        n = min(math.ceil(1.2 * n * bias / aim), 20 * n, most)
    if bias > aim / _SHARE:
        log.warning(
            "Even with N=%d, the states at some times may be off by %.2f standard deviations. "
            "check_filter shows where the filter is weakest.",
            *(n, bias),
        )
    return n
