"""Learning the random walk: the posterior's shape, at the length that moves the chain furthest.

Noise lowers acceptance at any length, so there is no fixed rate to aim for. The rate is matched to
that of the limiting chain of `optimal`, at the same noise.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.mixture import inverse_of
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.warmup.history import Tally
from pymc_apm.warmup.mixture_fit import fit_student
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.sample import Sample

_SCALES = np.geomspace(0.05, 50, 60)
_LEAST_STRETCH, _MOST_STRETCH = 0.1, 3.0  # in one window
_HALF_TRUSTED = 10  # expected acceptances, at which half of a stretch is believed
_LONGEST = 1.25  # of the steps, over the best length for a normal posterior


def _stretch(walks: Tally, sigma: float, dimension: int) -> float:
    """Return the factor that would bring a window's steps to their best length."""
    best, rates = optimal.walk_scale(dimension), optimal.walk_acceptance(_SCALES, sigma, dimension)
    actual = np.interp(-walks.acceptance / (walks.count or 1), -rates, _SCALES)
    expected = walks.count * np.interp(best, _SCALES, rates)
    trust = expected / (expected + _HALF_TRUSTED)
    return float(np.clip(best / actual, _LEAST_STRETCH, _MOST_STRETCH) ** trust)


def refitted(run: Run, walks: Tally, sigma: float, sample: Sample) -> Proposal:
    """Fit the walk to ``sample``, leaning on the stretched old one while that is small."""
    old, dimension, sample = run.sampler.tuning.proposal, run.dimension, sample.enough()
    best = optimal.walk_scale(dimension)
    stretch = _stretch(walks, sigma, dimension) if run.options.tunes_walk else 1.0
    steps = old.root * old.scale * stretch / best
    single, _ = fit_student(sample, sample.mean(sample.points), steps, is_guess=False)
    mean, root = single.means[0], np.ascontiguousarray(single.roots[0])
    # Keeps the steps as long, measured by the new fit, as those known to be accepted.
    length = math.sqrt(((inverse_of(root) @ steps) ** 2).sum() / dimension)
    fixed = run.settings.walk and run.settings.walk.scale
    return replace(old, mean=mean, root=root, scale=fixed or best * min(length, _LONGEST))
