"""Where Newton's method starts: the mode at a fixed θ₀, carried along its tangent.

    u₀(θ) = û(θ₀) + J (θ - θ₀)

It is frozen before any chain runs. A start from the previous call would make the estimate depend
on the chain's past.
"""

from typing import NamedTuple

from pymc_apm.arrays import Array
from pymc_apm.numerics.kernels import kernel

_REACH = 6.0  # posterior standard deviations, beyond which the tangent is not followed


class WarmStart(NamedTuple):
    """``slopes`` has a row for each parameter: the mode's movement in one standard deviation."""

    mode: Array
    centre: Array
    sds: Array
    slopes: Array


@kernel
def extrapolate(start: WarmStart, parameters: Array, out: Array) -> None:
    """Fill in u₀(θ)."""
    for j in range(out.size):
        out[j] = start.mode[j]
    for k in range(start.slopes.shape[0]):
        z = min(max((parameters[k] - start.centre[k]) / start.sds[k], -_REACH), _REACH)
        slopes = start.slopes[k]
        for j in range(out.size):
            out[j] += z * slopes[j]
