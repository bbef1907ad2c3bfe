"""Two mistakes in a filter's functions that raise no error, looked for once before a run."""

import contextlib
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.uncompiled import like_compiled
from pymc_apm.mcmc.estimator import Values, copy_params

_COPIES, _TIMES = 50, 100


@np.errstate(all="ignore")
def looks_unlogged(functions: dict[str, Any], params: Values, observed: Array, seen: Array) -> bool:
    """Whether ``log_observation`` seems to give densities or chances, at states blind to the data.

    The log of a count's chance is never above zero. Densities pile up just above zero; their logs
    may all be positive too, but then pile up high.
    """
    rng, rows = like_compiled(np.random.default_rng(0)), [np.zeros(0)]
    with contextlib.suppress(Exception):  # the run itself will say why
        x = functions["initial"](copy_params(params), _COPIES, rng)
        for t in range(min(seen.size, int(seen.argmax()) + _TIMES)):
            x = functions["transition"](copy_params(params), t, x, rng) if t else x
            if seen[t]:
                rows.append(
                    np.ravel(functions["log_observation"](copy_params(params), t, x, observed[t]))
                )
            if not (rows[-1] >= 0).all():
                return False
    if not (values := np.concatenate(rows)).size:
        return False
    largest, piles_up = values.max(), np.mean(values < 0.3 * values.max()) > 0.2
    if (observed % 1 > 0).any():
        return bool(piles_up)
    return bool(largest <= 1 or (piles_up and largest < 5))  # a log without its -log y! is larger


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
