"""N as a function of the position. Any such function keeps the chain exact, once it is frozen."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array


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
        return max(
            n, min(round(n * math.exp(min(float(self.log_factors(position)), 30))), self.most)
        )
