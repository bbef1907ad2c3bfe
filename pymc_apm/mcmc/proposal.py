"""Proposals: a random walk, mixed with draws from a fitted mixture and with trajectories."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_apm.arrays import Array
from pymc_apm.mcmc.checks import positive_number
from pymc_apm.mcmc.hamiltonian import Hamiltonian
from pymc_apm.mcmc.mixture import Mixture, inverse_of, multiply_rows
from pymc_apm.mcmc.streams import SEED_LIMIT

#: The kinds of move.
WALK, FIT, TRAJECTORY = range(3)
#: The random numbers of a transition, which are drawn before its state is known, and its outcome.
MOVE = np.dtype(
    [
        ("kind", np.int64),
        ("seed", np.int64),  # of the estimate, and of a trajectory
        ("log_uniform", np.float64),
        ("log_alpha", np.float64),
        ("log_target", np.float64),  # of the candidate
    ]
)
BLOCK = 256
_REMOTE = 10.0  # posterior standard deviations


class Moves(NamedTuple):
    """A block of moves. A vector is a walk's increment, or the position drawn from the fit.

    Once a move has been made, its vector is the position that it proposed.
    """

    table: Array
    vectors: Array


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


def along_parameter(root: Array, place: int) -> Array:
    """Return the move of one parameter by its sd, with the others at their conditional means."""
    if root.ndim == 1:
        return np.where(np.arange(root.size) == place, root, 0.0)
    return (root * root[place]).sum(axis=1) / math.sqrt((root[place] ** 2).sum())


@dataclass(frozen=True)
class Proposal:
    """A trajectory, or else with probability ``fit_share`` a draw from ``fit``, or else a walk.

    Each kind of move leaves the posterior invariant by itself, so each is accepted by its own
    ratio. ``mean`` and ``root``, a Cholesky factor or its diagonal, describe the posterior.
    """

    mean: Array
    root: Array
    scale: float
    fit: Mixture | None = None
    fit_share: float = 0.0
    hamiltonian: Hamiltonian | None = None
    hamiltonian_share: float = 0.0

    def with_hamiltonian(self, hamiltonian: Hamiltonian, share: float) -> "Proposal":
        """Return the same, with trajectories for a share of the moves."""
        return replace(self, hamiltonian=hamiltonian, hamiltonian_share=share)

    @cached_property
    def inverse_root(self) -> Array:
        return inverse_of(self.root)

    def squared_length(self, difference: Array) -> float:
        """Return the squared length of ``difference`` in posterior standard deviations."""
        inverse = self.inverse_root
        white = inverse * difference if inverse.ndim == 1 else inverse.dot(difference)
        return float(white.dot(white))

    def is_remote(self, position: Array) -> bool:
        """Whether only the fit's heavy tails come here, where a probability may round to one."""
        reach = _REMOTE + 2 * math.sqrt(position.size)
        return self.fit is not None and self.squared_length(position - self.mean) > reach**2

    def draw_moves(self, rng: np.random.Generator) -> Moves:
        """Draw all that a block of transitions needs; one by one it would dominate their cost."""
        table, dimension = np.zeros(BLOCK, (np.record, MOVE)), self.mean.size
        others, vectors = np.arange(BLOCK), np.zeros((BLOCK, dimension))
        if self.hamiltonian:
            others = others[rng.random(BLOCK) >= self.hamiltonian_share]
        normals = rng.standard_normal((others.size, dimension))
        table["log_uniform"] = -rng.standard_exponential(BLOCK)
        table["seed"] = rng.integers(SEED_LIMIT, size=BLOCK)
        table["kind"] = TRAJECTORY
        table["kind"][others] = WALK
        vectors[others] = multiply_rows(self.root, normals * (self.scale / math.sqrt(dimension)))
        if self.fit is not None and self.fit_share and others.size:
            uniforms = rng.random(others.size) / self.fit_share
            drawn, fitted = self.fit.transform(normals, uniforms, rng), others[uniforms < 1]
            table["kind"][fitted], vectors[fitted] = FIT, drawn[uniforms < 1]
        return Moves(table, vectors)
