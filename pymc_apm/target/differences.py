"""The gradient of a log density by differences, with steps that suit the parameters' units.

Near the posterior, the change in the log density over a step is about that step in standard
deviations. So the change tells whether the step was short enough, and yet clear of rounding. Steps
are sought anew at each position, because a trajectory needs a force that depends on nothing else.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_apm.arrays import Array

_FIRST_STEP = 1e-6
#: The largest change, and the largest parameter, at which a forward difference serves. Beyond
#: them an intercept and a slope are often so collinear that they magnify its error.
_FORWARD_CHANGE, _FORWARD_VALUE = 1e-3, 100.0
_AIM = 3e-3  # for the change, in a central difference
_RESOLVED = 2e-13  # the share of the log density at which rounding leaves three digits of a change
_MOST_TRIES, _MOST_FACTOR = 8, 1e5

#: From a position to the change in the log density there.
Change = Callable[[Array], float]


def _moved(position: Array, place: int, step: float) -> Array:
    moved = position.copy()
    moved[place] += step
    return moved


def _central(
    change_at: Change, position: Array, place: int, step: float, change: float, aim: float
) -> float:
    """Return one slope, given the ``change`` over a first ``step``."""
    here = float(position[place])
    for _ in range(_MOST_TRIES):
        size = abs(change)
        if aim / 100 < size < 10 * aim:
            break
        if not size < math.inf:  # outside the support, or an overflow
            step /= _MOST_FACTOR
        elif size > 1 > aim:  # beyond a standard deviation, it grows as the square of the step
            step *= aim / math.sqrt(size)
        else:
            step *= aim / max(size, aim / _MOST_FACTOR)
        step = (here + max(step, 16 * math.ulp(here))) - here  # as it will be rounded
        change = change_at(_moved(position, place, step))
    back = change_at(_moved(position, place, -step))
    slopes = [rise / step for rise in (change, -back) if math.isfinite(rise)]
    return sum(slopes) / len(slopes) if slopes else 0.0


def gradient_by_differences(
    change_at: Change, position: Array, places: list[int], height: float
) -> Array:
    """Return the gradient along these places. ``height`` is the size of the density's terms."""
    gradient, steps = np.zeros(position.size), _FIRST_STEP * (1 + np.abs(position))
    changes = {k: change_at(_moved(position, k, steps[k])) for k in places}
    least = _RESOLVED * (1 + height)
    is_ordinary = all(
        least < abs(change) < _FORWARD_CHANGE and abs(position[k]) < _FORWARD_VALUE
        for k, change in changes.items()
    )
    aim = max(_AIM, 1000 * least)
    for k, change in changes.items():
        if is_ordinary:
            gradient[k] = change / steps[k]
        else:
            gradient[k] = _central(change_at, position, k, float(steps[k]), change, aim)
    return gradient
