"""N as a function of the position. Any such function keeps the chain exact, once it is frozen."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.numerics.kernels import subroutine

_GRID = math.log(2) / 2


@dataclass(frozen=True)
class ParticleRule:
    """log N rises along each side of each axis by a linear and a quadratic term, up to a limit."""

    centre: Array
    spread: Array
    low: Array  # beyond these, in spreads from the centre, N grows no more
    high: Array
    coefficients: Array  # for `features`
    offset: float  # below zero where the centre has more particles than it needs
    most: int

    def features(self, positions: Array) -> Array:
        """Return the distances above and below the centre, then their squares."""
        z = np.minimum(np.maximum((positions - self.centre) / self.spread, self.low), self.high)
        sides = np.maximum(np.concatenate([z, -z], axis=-1), 0)
        return np.concatenate([sides, sides * sides], axis=-1)

    def log_factors(self, positions: Array) -> Array:
        """Return the log of N over that at the centre, before any limit."""
        return self.offset + (self.features(positions) * self.coefficients).sum(axis=-1)

    def particles(self, n: int, position: Array) -> int:
        """Return N at ``position``, given that at the centre."""
        return _on_grid(n, float(self.log_factors(position)), self.most)


class RuleArrays(NamedTuple):
    """A `ParticleRule`, or none, for `particles_at`."""

    n: int
    most: int
    offset: float
    axes: Array  # by axis: the centre, the spread, the two limits, and the four coefficients


def rule_arrays(rule: ParticleRule | None, n: int) -> RuleArrays:
    """Return the rule as arrays, given the N at the centre."""
    if rule is None:
        return RuleArrays(int(n), int(n), 0.0, np.zeros((0, 8)))
    rows = [rule.centre, rule.spread, rule.low, rule.high, *rule.coefficients.reshape(4, -1)]
    return RuleArrays(int(n), int(rule.most), float(rule.offset), np.column_stack(rows))


@subroutine
def particles_at(rule: RuleArrays, position: Array) -> int:
    """Do `ParticleRule.particles` in a kernel."""
    log_factor = rule.offset
    for j in range(len(rule.axes)):
        axis = rule.axes[j]
        z = min(max((position[j] - axis[0]) / axis[1], axis[2]), axis[3])
        log_factor += z * (axis[4] + z * axis[6]) if z > 0 else z * (z * axis[7] - axis[5])
    return _on_grid(rule.n, log_factor, rule.most)


@subroutine
def _on_grid(n: int, log_factor: float, most: int) -> int:
    """Round a raised N to a power of √2, as an estimator may be compiled anew for each N."""
    if not log_factor > _GRID / 2:
        return n
    wanted = math.exp(_GRID * round((math.log(n) + min(log_factor, 30.0)) / _GRID))
    return max(n, round(wanted) if wanted < most else most)
