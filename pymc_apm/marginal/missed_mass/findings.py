"""What a measurement of the missed mass returns."""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array

#: A total shortfall above this is reported.
TOLERATED = 0.2
#: A weight of this many times N estimates. With the tolerated mass, it would add 2 to the relative
#: variance of an estimate: more than N is tuned for, so the noise cannot have shown it.
_REACH = 10


class Missed(NamedTuple):
    """By block: its shortfall, and whether it has another mode that no chain would cross to."""

    shortfalls: Array
    is_separated: Array

    @classmethod
    def nothing(cls, blocks: int) -> "Missed":
        return cls(np.zeros(blocks), np.zeros(blocks, bool))

    @property
    def total(self) -> float:
        """How much too low a typical log estimate is."""
        return float(self.shortfalls.sum())

    @property
    def has_other_modes(self) -> bool:
        """Whether separate modes alone are more than can be tolerated."""
        return bool(self.shortfalls[self.is_separated].sum() > TOLERATED)

    @property
    def worst_blocks(self) -> Array:
        """The blocks that a message should name."""
        return np.flatnonzero(self.shortfalls > 0.1 * self.shortfalls.max())


def log_weight_limit(n: int) -> float:
    """Return the log of the weight, over the estimate, that ``n`` particles do not reach."""
    return math.log(_REACH * n)
