"""The kernels of this subpackage in plain, dense NumPy. The tests compare the two."""

from collections.abc import Callable

import numpy as np

from pymc_apm.arrays import Array


def cholesky(precision: Array) -> tuple[Array, Array]:
    """Return L, and the repair that had to be added to the diagonal for L Lᵀ to be positive."""
    factor, repair = np.zeros_like(precision), np.zeros(len(precision))
    for j in range(len(precision)):
        column = precision[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] <= 0:
            repair[j] = max(-column[0], abs(precision[j, j])) - column[0]
            column[0] += repair[j]
        factor[j:, j] = column / np.sqrt(column[0])
    return factor, repair


def selected_inverse(factor: Array) -> Array:
    """Return (L Lᵀ)⁻¹ where L is not zero."""
    return np.linalg.inv(factor @ factor.T) * (factor != 0)


def find_mode(
    expansion: Callable[[Array], tuple[float, Array, Array]], point: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Return a point near the mode of one block, with L and the whitened gradient there.

    ``expansion(point)`` gives the log density, its gradient, and minus its Hessian.
    """
    while True:
        height, gradient, precision = expansion(point)
        factor = cholesky(precision)[0]
        whitened = np.linalg.solve(factor, gradient)
        if np.abs(whitened).max() <= tolerance:
            return point, factor, whitened
        step = np.linalg.solve(factor.T, whitened)
        while not expansion(point + step)[0] >= height - 1e-3:
            step *= 0.3
        point = point + step


def laplace(expansion: Callable[[Array], tuple[float, Array, Array]], point: Array) -> float:
    """Return log L̃ of one block."""
    mode, factor, _ = find_mode(expansion, point, 1e-10)
    return expansion(mode)[0] - np.log(np.diag(factor)).sum() + mode.size * np.log(2 * np.pi) / 2
