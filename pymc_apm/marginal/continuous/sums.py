"""Adding values up by block."""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.expression.interpreter import subroutine


@subroutine
def add_into(out: Array, homes: Array, values: Array) -> None:
    """Add ``values[i]`` to ``out[homes[i]]``."""
    done = homes.size // 4 * 4 if out.size == 1 else 0
    if done:  # through memory, each addition would wait for the one before
        a = b = c = d = 0.0
        for i in range(done // 4):
            a, b = a + values[4 * i], b + values[4 * i + 1]
            c, d = c + values[4 * i + 2], d + values[4 * i + 3]
        out[0] += (a + b) + (c + d)
    for i in range(np.uint64(done), np.uint64(homes.size)):
        out[homes[i]] += values[i]
