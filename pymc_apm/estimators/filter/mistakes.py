"""Two mistakes in a filter's functions that raise no error, looked for once before a run."""

import contextlib
import math
from typing import Any

import numpy as np

from pymc_apm.estimators.filter.uncompiled import like_compiled
from pymc_apm.mcmc.estimator import Values, copy_params

_VALUES, _COPIES = 200, 50


def looks_unlogged(one_particle: Any, times: int) -> bool:
    """Whether ``log_observation`` seems to return densities, from passes with one particle.

    Densities pile up just above zero. Their logs may all be positive too, but then pile up high.
    """
    values = np.concatenate([one_particle() for _ in range(math.ceil(_VALUES / times))])
    return bool(values.min() >= 0 and np.mean(values < 0.3 * values.max()) > 0.2)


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
