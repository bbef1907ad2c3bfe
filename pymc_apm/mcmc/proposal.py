"""Proposals: a random walk, mixed with independent draws from a fitted mixture."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pymc_apm.arrays import Array
from pymc_apm.mcmc.checks import positive_number
from pymc_apm.mcmc.mixture import Mixture, inverse_of, multiply_rows
from pymc_apm.mcmc.streams import SEED_LIMIT

#: (vector, log density of the fit there, log uniform, seed of the estimate). The vector is the
#: proposed position, or a random-walk increment when the density is None.
Move = tuple[Array, float | None, float, int]

BLOCK = 256
_REMOTE = 10.0  # posterior standard deviations


class RandomWalk:
    """A Gaussian random-walk proposal with covariance ``scale**2 * cov / d``.

    It moves the d values of the step's variables, flattened in the order of ``vars``, on the
    sampler's scale: a positive variable is moved as its log unless it has
    ``default_transform=None``.

    Parameters
    ----------
    cov : array_like, optional
        A d × d positive definite matrix (a number will do for d = 1), best the posterior
        covariance. It is never adapted. By default it is learnt in warm-up.
    scale : float, optional
        Never adapted when given. The default is the optimum for d dimensions (2.0 to 2.56),
        which warm-up corrects when it also learns ``cov``.
    """

    def __init__(self, cov: ArrayLike | None = None, scale: float | None = None) -> None:
        self.scale = None if scale is None else positive_number("scale", scale)
        self.cov = None if cov is None else _checked_covariance(cov)

    def __repr__(self) -> str:
        cov = None if self.cov is None else self.cov.tolist()
        return f"RandomWalk(cov={cov}, scale={self.scale})"


def _checked_covariance(cov: ArrayLike) -> Array:
    matrix = np.atleast_2d(np.array(cov, dtype=float))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"cov must be a square matrix, got shape {np.shape(cov)}. "
            "For a vector of variances, pass np.diag(variances)."
        )
    advice = "Pass a posterior covariance, or leave cov out to have it learnt."
    if not np.isfinite(matrix).all():
        raise ValueError(f"cov holds NaN or infinite values. {advice}")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(spread, spread)).any():
        raise ValueError(f"cov must be symmetric and positive definite. {advice}")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"cov must be positive definite. {advice}") from None
    return matrix


@dataclass(frozen=True)
class Proposal:
    """With probability ``fit_share`` a draw from ``fit``, otherwise a random-walk step.

    Each of the two moves leaves the posterior invariant by itself, so each is accepted by its
    own ratio. ``mean`` and ``root``, a Cholesky factor, are the posterior's centre and spread.
    """

    mean: Array
    root: Array
    scale: float
    fit: Mixture | None = None
    fit_share: float = 0.0

    @cached_property
    def inverse_root(self) -> Array:
        return inverse_of(self.root)

    def squared_length(self, difference: Array) -> float:
        """Return the squared length of ``difference`` in posterior standard deviations."""
        white = self.inverse_root.dot(difference)
        return float(white.dot(white))

    def is_remote(self, position: Array) -> bool:
        """Whether only the fit's heavy tails come here, where a probability may round to one."""
        reach = _REMOTE + 2 * math.sqrt(position.size)
        return self.fit is not None and self.squared_length(position - self.mean) > reach**2

    def log_fit(self, position: Array) -> float:
        """Return the log density of ``fit``."""
        assert self.fit is not None
        return float(self.fit.log_density(position[None])[0])

    def draw_moves(self, rng: np.random.Generator) -> list[Move]:
        """Draw all that a block of transitions needs; one by one it would dominate their cost."""
        dimension = self.mean.size
        normals = rng.standard_normal((BLOCK, dimension))
        log_uniforms = (-rng.standard_exponential(BLOCK)).tolist()
        seeds = rng.integers(SEED_LIMIT, size=BLOCK).tolist()
        vectors = multiply_rows(self.root, normals * (self.scale / math.sqrt(dimension)))
        densities = np.full(BLOCK, None)
        if self.fit is not None and self.fit_share:
            uniforms = rng.random(BLOCK) / self.fit_share
            from_fit = uniforms < 1
            vectors[from_fit] = self.fit.transform(normals, uniforms, rng)[from_fit]
            densities[from_fit] = self.fit.log_density(vectors[from_fit])
        return list(zip(vectors, densities.tolist(), log_uniforms, seeds, strict=True))
