"""Estimates just beyond the last draws, on each side of each axis.

A chain never enters a region that is too noisy or that is never proposed, so its states cannot show
one. These measure both the noise and the height of the posterior there.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.weights import log_mean
from pymc_apm.warmup.sample import Sample

_EDGE, _FLANK = 0.006, 0.1  # quantiles
_BEYOND, _FURTHER, _FAR = 0.3, 1.0, 2.0  # standard deviations past the edge
#: Estimates at a point: if the centre is quiet, otherwise, and where those look noisy.
_FEWEST, _FEW, _MANY = 2, 3, 14


class Probes(NamedTuple):
    """An entry for each point, in the order of `edge_points`."""

    points: Array
    particles: Array
    log_targets: Array  # the log of the mean estimate of the posterior
    sigmas: Array  # NaN where all estimates are zero
    counts: Array


def probe(sampler: Sampler, tuning: Tuning, sample: Sample, with_noise: bool = True) -> Probes:
    """Measure around the edges of ``sample``. ``with_noise``, noisy points take more calls."""
    points = edge_points(sample, flanks=tuning.rule is not None)
    few = _FEWEST if tuning.sigma_hat < 0.4 * tuning.target_sigma else _FEW
    results = _measure(sampler, tuning, points, few)
    results[-2 * points.shape[1] :, 1] = np.nan  # so far out, only the height matters
    is_noisy = results[:, 1] > (1.4 * tuning.target_sigma if with_noise else math.inf)
    results[is_noisy] = _measure(sampler, tuning, points[is_noisy], _MANY)
    particles = np.array([tuning.particles_at(point) for point in points])
    return Probes(points, particles, results[:, 0], results[:, 1], np.where(is_noisy, _MANY, few))


def edge_points(sample: Sample, flanks: bool) -> Array:
    """Return a point beyond the low and the high end of each axis, further ones, and inner ones.

    The last keep the other coordinates as they are, as the tail of a scale near zero does.
    """
    centre, spread = sample.centre_and_spread()
    z = np.clip((sample.points - centre) / spread, -4, 4)
    z -= sample.mean(z)
    moments = np.einsum("ni,nj->ij", z * sample.weights[:, None], z)
    slopes = spread * moments / (np.diag(moments)[:, None] + 1e-300)  # of all on each coordinate
    edges, outward = sample.at_quantiles([_EDGE, 1 - _EDGE]), np.array([-slopes, slopes])
    points = np.vstack([edges + _BEYOND * outward, edges + _FURTHER * outward])
    if flanks:
        points = np.vstack([points, sample.at_quantiles([_FLANK, 1 - _FLANK])])
    far = edges + _FAR * np.array([-np.diag(spread), np.diag(spread)])
    return np.vstack([points, far]).reshape(-1, centre.size)


def _measure(sampler: Sampler, tuning: Tuning, points: Array, count: int) -> Array:
    with sampler.likelihood.forgiving():
        rows = sampler.log_targets(np.repeat(points, count, axis=0), tuning).reshape(-1, count)
    results = np.tile([-np.inf, np.nan], (len(points), 1))
    for result, logs in zip(results, rows, strict=True):
        if alive := np.isfinite(logs).sum():
            result[0] = log_mean(logs)
            result[1] = noise_level(logs) if alive > 1 else math.sqrt(math.log(count))
    return results
