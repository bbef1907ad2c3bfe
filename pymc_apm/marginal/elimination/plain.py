"""Variable elimination in plain NumPy. The tests compare it with the kernel."""

import functools

import numpy as np

from pymc_apm.arrays import Array


def log_sum(tables: list[Array], log_weights: list[Array]) -> float:
    """Return log Σ_u exp(Σ_t tables[t][u] + Σ_j log_weights[j][u_j]).

    Each table has an axis for every value, of length one if it does not read that value.
    """
    for j, weights in enumerate(log_weights):
        shape = [-1 if axis == j else 1 for axis in range(len(log_weights))]
        reading = [table for table in tables if table.shape[j] > 1]
        joined = functools.reduce(np.add, reading, weights.reshape(shape))
        message = np.logaddexp.reduce(joined, axis=j, keepdims=True)
        tables = [message, *(table for table in tables if table.shape[j] == 1)]
    return float(sum(tables).item())  # type: ignore[union-attr]
