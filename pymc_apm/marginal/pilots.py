"""The parameter values at which an estimator is tried before any chain runs."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pymc_apm.arrays import Array


class Pilots(NamedTuple):
    """Each is given by its coefficients. The iterables compute them only when they are read."""

    centre: Array  # of the posterior
    moved: Iterable[Array]  # a little along each parameter that the estimator reads
    sds: Array  # of those parameters
    tails: Iterable[Array]  # none if the posterior's spread is not known

    def each_through(self, function: Callable[[Any], Array]) -> "Pilots":
        """Return the same with a function applied to each."""
        moved, tails = map(function, self.moved), map(function, self.tails)
        return Pilots(function(self.centre), moved, self.sds, tails)
