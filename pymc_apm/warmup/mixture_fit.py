"""Fitting a `Mixture` to weighted draws, with as many components as they can support.

The method is EM for Student-t mixtures (Peel and McLachlan 2000), and the number of components is
chosen by a penalised likelihood. Warm-up calls it on one thread, so it may use BLAS. Where that is
faster, draws are columns.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import Mixture, Skew, inverse_of, student, unskew
from pymc_apm.warmup.options import DEFAULTS, Options
from pymc_apm.warmup.sample import Sample

_DOFS = np.array([2.0, 3.0, 5.0, 9.0, 18.0, 40.0, 150.0])
_SKEWS = np.array([0.0, -0.12, 0.12, -0.25, 0.25, -0.45, 0.45, -0.7, 0.7])
_PRICE = 1.3  # of a parameter, in log-likelihood; 1 would be Akaike's
_MOST_POINTS, _MOST_DIMENSIONS = 1000, 25  # for several components
_WIDE_SCALE = 1.75  # of the component that guards the tails


def fit_student(sample: Sample, mean: Array, root: Array, is_guess: bool) -> tuple[Mixture, float]:
    """Fit one Student-t, leaning on a Gaussian guess; return it with its number of free parameters.

    The guess always counts as a few draws. If ``is_guess`` says that it was not made from these
    draws, it is kept as far as they differ from it only by chance (James and Stein's rule).
    """
    white, dimension = inverse_of(root) @ (sample.points - mean).T, mean.size
    count, identity = dimension * (dimension + 3) / 2, np.eye(dimension)
    trust = sample.size / (sample.size + dimension)
    weights, dof = sample.weights, _DOFS[-1]
    for step in range(5):  # EM: far points get less weight, so heavy tails do not inflate the fit
        centre = white @ weights / weights.sum()
        centred = white - centre[:, None]
        scatter = (centred * weights) @ centred.T / weights.sum()
        chance = (
            count / sample.size / (centre @ centre + ((scatter - identity) ** 2).sum() / 2 + 1e-300)
        )
        # A shape that the draws narrow a hundredfold must not be widened again by the guess.
        share = min(
            trust if chance > 0.05 or sample.size < 5 * dimension else 1.0,
            max(1 - chance, 0.0) if is_guess else 1.0,
        )
        centre, scatter = (
            share * centre,
            share * scatter + (1 - share + 1e-10 * np.trace(scatter)) * identity,
        )
        factor = np.linalg.cholesky(scatter)
        distances = ((inverse_of(factor) @ (white - centre[:, None])) ** 2).sum(axis=0)
        if trust > 0.5 and step % 2 == 0:
            dof = _best_dof(distances, sample.weights, dimension)
        weights = sample.weights * (dof + dimension) / (dof + distances)
    return student(mean + root @ centre, root @ factor, min(dof, 25 + 3 * dimension)), share * count


def _best_dof(distances: Array, weights: Array, dimension: int) -> float:
    """Return the best degrees of freedom for a Student-t scaled to the median squared distance."""
    order = np.argsort(distances)
    median = distances[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]] + 1e-300
    scales = _DOFS * median / (dimension * special.fdtri(dimension, _DOFS, 0.5))
    of_tails = special.gammaln((_DOFS + dimension) / 2) - special.gammaln(_DOFS / 2)
    misses = (_DOFS + dimension) / 2 * (np.log1p(distances / scales[:, None]) @ weights)
    return float(_DOFS[np.argmax(of_tails - dimension / 2 * np.log(scales) - misses)])


def _fit_skew(sample: Sample) -> Skew | None:
    """Choose each axis's skew by a penalised normal likelihood."""
    centre, spread = sample.centre_and_spread()
    z, scores = ((sample.points - centre) / spread).T.copy(), []
    radius = np.sqrt(1 + z * z)
    for amount in _SKEWS:
        symmetric, slopes = unskew(z, radius, amount)
        symmetric = np.clip(symmetric, -6, 6)
        variances = (symmetric - (symmetric @ sample.weights)[:, None]) ** 2 @ sample.weights
        scores.append(slopes @ sample.weights - 0.5 * np.log(variances + 1e-300))
    gains = sample.size * (np.array(scores) - scores[0]) - np.where(_SKEWS, 2.5, 0.0)[:, None]
    skews = _SKEWS[gains.argmax(axis=0)]
    return Skew(centre, spread, skews) if skews.any() else None


def _fit_several(sample: Sample, single: Mixture, count: int, rng: np.random.Generator) -> Mixture:
    """Fit ``count`` components by EM, from centres that k-means++ spreads over the draws."""
    root, dimension = single.roots[0], sample.points.shape[1]
    white = inverse_of(root) @ (sample.points - single.means[0]).T
    gaps, chances = [], sample.weights
    for _ in range(count):
        seed = rng.choice(chances.size, p=chances / chances.sum())
        gaps.append(((white - white[:, [seed]]) ** 2).sum(axis=0))
        chances = sample.weights * (np.minimum(np.min(gaps, axis=0), 30 * dimension) + 1e-12)
    shares = (np.argmin(gaps, axis=0) == np.arange(count)[:, None]) * sample.weights
    precisions, dof = np.ones(shares.shape), 5 + dimension
    for _ in range(14):
        alive = shares.sum(axis=1) * sample.size > 1.5
        shares, precisions = shares[alive], (shares * precisions)[alive]
        masses = shares.sum(axis=1)
        means = precisions @ white.T / precisions.sum(axis=1)[:, None]
        centred = white - means[..., None]
        scatters = (
            (centred * precisions[:, None]) @ centred.transpose(0, 2, 1) / masses[:, None, None]
        )
        # Each leans on the average of all, which keeps a small cluster from collapsing.
        average = np.einsum("k,kij->ij", masses, scatters) + 1e-9 * np.eye(dimension)
        lean = ((1 + dimension / 2) / (1 + dimension / 2 + masses * sample.size))[:, None, None]
        roots = np.linalg.cholesky((1 - lean) * scatters + lean * average)
        fit = Mixture(masses / masses.sum(), means, roots, np.full(masses.size, float(dof)))
        whitened = np.linalg.inv(roots) @ centred
        distances = np.einsum("kin,kin->kn", whitened, whitened)
        logs = fit.by_component(distances)
        shares = np.exp(logs - logs.max(axis=0))
        shares *= sample.weights / shares.sum(axis=0)
        precisions = (dof + dimension) / (dof + distances)
    return replace(fit, means=single.means[0] + means @ root.T, roots=1.08 * root @ roots)


def fit_mixture(
    sample: Sample,
    mean: Array,
    root: Array,
    is_guess: bool,
    near: int,
    rng: np.random.Generator,
    options: Options = DEFAULTS,
) -> tuple[Mixture, Mixture, float]:
    """Return the best mixture, a wide component to guard its tails, and its expected log density.

    It tries ``near`` components or a few more. The other arguments are those of `fit_student`.
    """
    dimension = mean.size

    def score(fit: Mixture, draws: Sample, parameters: float) -> float:
        logs = fit.log_density(draws.points)
        return float(draws.mean(logs)) - _PRICE * parameters / draws.size

    singles, fitted_skew = [], _fit_skew(sample) if options.fits_skew else None
    for skew in (None, fitted_skew) if fitted_skew else (None,):
        symmetric = replace(sample, points=skew.remove(sample.points)[0]) if skew else sample
        single, parameters = fit_student(symmetric, mean, root, is_guess)
        parameters += np.count_nonzero(skew.amounts) if skew else 0
        single = replace(single, skew=skew)
        singles.append((score(single, sample, parameters), single, symmetric))
    best_score, single, symmetric = max(singles, key=lambda scored: scored[0])

    best, few = single, symmetric.thinned(_MOST_POINTS)
    sizes = options.mixture_sizes if dimension <= _MOST_DIMENSIONS else ()
    affordable = [size for size in sizes if few.size >= size * (10 + 3 * dimension)]
    for size in [size for size in affordable if size >= near][:2] or affordable[-1:]:
        several = replace(_fit_several(few, single, size, rng), skew=single.skew)
        found = score(several, sample, several.weights.size * (dimension + 1) * (dimension + 2) / 2)
        if found > best_score + 0.01:
            best, best_score = several, found
    wide = student(single.means[0], _WIDE_SCALE * single.roots[0], min(single.dofs[0], 4))
    return best, wide, best_score
