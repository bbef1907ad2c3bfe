"""Two mistakes in a filter's functions that raise no error, looked for once before a run."""

import contextlib
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.uncompiled import like_compiled
from pymc_apm.mcmc.estimator import Values, copy_params

_COPIES = 50


def looks_unlogged(values: Array, observed: Array) -> bool:
    """Whether some values of ``log_observation`` seem to be densities or chances.

    The log of a count's chance is never above zero. Densities pile up just above zero; their logs
    may all be positive too, but then pile up high.
    """
    if not values.size or values.min() < 0:
        return False
    are_counts = not (observed % 1 > 0).any()
    return bool((are_counts and values.max() <= 1) or np.mean(values < 0.3 * values.max()) > 0.2)


def shares_noise(functions: dict[str, Any], params: Values) -> bool:
    """Whether ``transition`` is random, yet moves copies of one particle all alike."""
    rng = like_compiled(np.random.default_rng(0))
    with contextlib.suppress(Exception):  # the run itself will say why
        x = np.asarray(functions["initial"](copy_params(params), _COPIES, rng))
        copies = np.repeat(x[:1], _COPIES, axis=0)
        moved = np.array(
            [functions["transition"](copy_params(params), 1, copies.copy(), rng) for _ in range(8)]
        )
        return bool((moved == moved[:, :1]).all() and (moved != moved[0]).any())
    return False
