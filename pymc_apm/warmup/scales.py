"""The scale of each parameter, for models whose units put it far from one.

Along one axis, the standard deviation of π̃ is √(h / |g(θ + h) - g(θ)|), with g = ∂ log π̃ / ∂θ.
The step h is sought at which that is about h itself, or far from the mode, at which the gradient
changes by about a tenth. Neither depends on the units. Cases: tests/warmup/test_units.py.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.warmup.options import Options

#: From a position to log π̃ and its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]

#: Standard deviations that the optimiser and the first trajectories cope with unaided.
_SMALLEST, _LARGEST = 1e-3, 1e2
_MOST_TRIES, _MOST_CHANGE = 20, 1e4


def _are_ordinary(sds: Array) -> bool:
    return bool(((sds > _SMALLEST) & (sds < _LARGEST)).all())


def _looks_ordinary(surrogate: LogDensity, position: Array, gradient: Array, places: Array) -> bool:
    """Whether short steps along all axes at once change each gradient by an ordinary amount."""
    changes = np.zeros(places.size)
    for signs in np.random.default_rng(0).choice((-1, 1), (2, places.size)):
        moved = position.copy()
        moved[places] += _SMALLEST * signs
        log_density, other = surrogate(moved)
        if log_density == -math.inf:
            return False
        changes = np.maximum(changes, np.abs(other - gradient)[places])
    return _are_ordinary(np.sqrt(_SMALLEST / changes))


def _along(surrogate: LogDensity, position: Array, slope: float, place: int, step: float) -> float:
    """Return the standard deviation along one axis, on which the gradient is ``slope``."""
    too_short, too_long = 0.0, math.inf
    for _ in range(_MOST_TRIES):
        moved = position.copy()
        moved[place] += math.copysign(step, slope)  # uphill, where the density is likelier defined
        log_density, gradient = surrogate(moved)
        change = abs(gradient[place] - slope) if log_density > -math.inf else math.inf
        excess = change * step / max(1.0, 0.1 * abs(slope) * step)
        if 0.1 < excess < 10:
            return math.sqrt(step / change)
        too_short, too_long = (step, too_long) if excess < 1 else (too_short, step)
        if too_long < 2 * too_short:  # a wall or a kink
            return too_short
        step /= np.clip(math.sqrt(excess), 1 / _MOST_CHANGE, _MOST_CHANGE)
        if too_short and too_long < math.inf:
            step = math.sqrt(too_short * too_long)
    return 1.0  # the density is flat here, or the position is on its edge


@np.errstate(all="ignore")
def unusual_scales(
    surrogate: LogDensity,
    position: Array,
    places: Array,
    options: Options,
    guesses: Array | None = None,
) -> Array | None:
    """Return the conditional standard deviations of these places, unless they are ordinary.

    They are also returned if the ``guesses`` at them were not ordinary.
    """
    log_density, gradient = surrogate(position)
    is_expected = guesses is not None and not _are_ordinary(guesses)
    if log_density == -math.inf or not options.measures_scales:
        return None
    if not is_expected and _looks_ordinary(surrogate, position, gradient, places):
        return None
    steps = np.full(places.size, 0.1) if guesses is None else guesses
    pairs = zip(places, steps, strict=True)
    sds = np.array([_along(surrogate, position, gradient[k], k, step) for k, step in pairs])
    return sds if is_expected or not _are_ordinary(sds) else None
