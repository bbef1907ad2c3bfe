"""The Gaussian of the trajectories, from draws and the gradients at them.

The covariance Σ that brings the two closest in Fisher divergence solves Σ Cov(g) Σ = Cov(θ), as in
nutpie. For a Gaussian posterior that is exact from d + 1 points, wherever they lie.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.hamiltonian import Hamiltonian

_FEW = 30  # parameters, which any window's draws can fit together


def _power(matrix: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-12 * values[-1]) ** power @ axes.T


def diagonal(old: Hamiltonian, rows: Array, gradients: Array) -> Hamiltonian:
    """Fit each coordinate by itself. One that has not moved gets shorter steps."""
    with np.errstate(all="ignore"):
        sds = np.sqrt(rows.std(axis=0) / gradients.std(axis=0))
    before = old.root if old.root.ndim == 1 else np.linalg.norm(old.root, axis=1)
    return replace(
        old, mean=rows.mean(axis=0), root=np.where((sds > 0) & (sds < np.inf), sds, before)
    )


def dense(old: Hamiltonian, rows: Array, gradients: Array) -> Hamiltonian:
    """Fit all coordinates together. The old Gaussian counts as a few draws."""
    root = old.root if old.root.ndim == 2 else np.diag(old.root)
    inverse = old.inverse_root if old.root.ndim == 2 else np.diag(old.inverse_root)
    z, g = (rows - rows.mean(axis=0)) @ inverse.T, (gradients - gradients.mean(axis=0)) @ root
    prior = (2 + len(root) / 4) * np.eye(len(root))
    half = _power(g.T @ g + prior, 0.5)
    back = np.linalg.inv(half)
    covariance = back @ _power(half @ (z.T @ z + prior) @ half, 0.5) @ back
    try:
        root = root @ np.linalg.cholesky((covariance + covariance.T) / 2)
    except np.linalg.LinAlgError:
        return diagonal(old, rows, gradients)
    # For a Gaussian, the mean gradient says exactly how far the draws' mean is from the true one.
    shift = gradients.mean(axis=0) @ root
    shift *= min(1.0, np.sqrt(len(root)) / (np.linalg.norm(shift) + 1e-300))
    return replace(old, mean=rows.mean(axis=0) + root @ shift, root=root)


def best(old: Hamiltonian, rows: Array, gradients: Array) -> Hamiltonian:
    """Fit in the way that does best on draws that it has not seen.

    The measure is the Fisher divergence from a standard normal, Σ var(z + g), for the whitened
    positions z and gradients g of the last third.

    A joint mode of effects and their scale lies far from the bulk, and in hundreds of dimensions
    the draws never outweigh its Gaussian.
    """

    def afresh(old: Hamiltonian, rows: Array, gradients: Array) -> Hamiltonian:
        return dense(diagonal(old, rows, gradients), rows, gradients)

    def divergence(fit: Callable[..., Hamiltonian]) -> float:
        seen = 2 * len(rows) // 3
        fitted = fit(old, rows[:seen], gradients[:seen])
        times = np.dot if fitted.root.ndim == 2 else np.multiply
        z, g = times(rows[seen:], fitted.inverse_root.T), times(gradients[seen:], fitted.root)
        return float((z + g).var(axis=0).sum())

    fit = min((dense, afresh, diagonal), key=divergence) if old.mean.size > _FEW else dense
    return fit(old, rows, gradients)
