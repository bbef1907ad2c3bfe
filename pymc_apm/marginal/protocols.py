"""What an `Analysis` asks of the integrator of some blocks: continuous, discrete or mixed."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.missed_mass.findings import Missed
from pymc_apm.numerics import side_by_side
from pymc_apm.numerics.kernels import Routine
from pymc_apm.numerics.steps import Steps


class Pilots(NamedTuple):
    """The parameter values at which an estimator is tried before any chain runs.

    Each is given as params, and to an integrator as coefficients.
    The iterables compute them only when they are read.
    """

    centre: Any  # of the posterior
    moved: Iterable[Any]  # a little along each parameter that the estimator reads
    sds: Array  # of those parameters
    tails: Iterable[Any]  # none if the posterior's spread is not known

    def each_through(self, function: Callable[[Any], Array]) -> "Pilots":
        """Return the same with a function applied to each."""
        moved, tails = map(function, self.moved), map(function, self.tails)
        return Pilots(function(self.centre), moved, self.sds, tails)


class Request(NamedTuple):
    """The arrays that the kernels of an estimate read, and those that they fill in."""

    coefficients: Array
    n: Array  # without axes, like the next
    key: Array
    total: Array  # one number: the sum of the blocks' log estimates
    picked: Array


class Integrator(Protocol):
    """Integrates latent values numbered from 0, given the terms that read them."""

    blocks: Array  # of each value
    block_count: int
    #: The numbers that one particle takes to compute.
    cost: int
    #: Whether its estimates have no noise.
    is_exact: bool
    has_approximation: bool
    #: Whether any block is not known to have one peak.
    may_have_other_modes: bool

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        """Return each block's log estimate from ``n`` particles, and the values of one particle.

        None if it has no proposal, which depends on the coefficients alone.
        """

    def approximate(self, coefficients: Array) -> tuple[float, Array]:
        """Return a smooth approximation to the log integral, and its gradient."""

    def freeze_start(self, pilots: Pilots) -> None:
        """Fix where its searches begin."""

    def missed_mass(
        self, coefficients: Array, n: int, starts: list[Array], rng: np.random.Generator
    ) -> Missed:
        """Measure what ``n`` particles miss. With ``starts``, search more widely."""

    def compile_ahead(self, inputs: int, *others: Routine) -> None:
        """Have its kernels compiled together, for so many coefficients."""
        coefficients, one = np.zeros(inputs), np.zeros(1)
        routines = self.estimate_steps(
            Request(coefficients, np.array(1), np.array(0, np.uint64), one, one)
        )
        if self.has_approximation:
            routines += self.approximation_steps(coefficients, one, coefficients)
        side_by_side.compile_ahead([*routines, *others])

    def estimate_steps(self, request: Request) -> Steps:
        """Return the kernels of the usual call, if it needs no Python."""
        return []

    def approximation_steps(self, coefficients: Array, value: Array, slopes: Array) -> Steps:
        """Return the same for `approximate`. They add its gradient to the ``slopes``."""
        return []
