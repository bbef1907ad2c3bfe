"""All that a chain knows of a posterior: two functions of a flat θ, called a *position*.

    estimate(θ, N, seed) → log prior, log estimate, latent values        a `Candidate`
    approximate(θ)       → log π̃, its gradient                           a `SurrogatePoint`

Each is a Python function, and may also be offered as compiled steps that fill in those arrays.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Params
from pymc_apm.numerics.kernels import Record, new_record
from pymc_apm.numerics.steps import Steps

_VALUES = np.dtype(
    [
        ("n_particles", np.int64),
        ("seed", np.int64),  # from which u follows
        ("floor", np.float64),  # where the log prior is not above it, no estimate is needed
        ("log_q_ratio", np.float64),  # log q(θ | ϑ) - log q(ϑ | θ), of the move that led here
        ("log_prior", np.float64),
        ("log_estimate", np.float64),
    ]
)


class Candidate(NamedTuple):
    """A pair (θ, u) with its estimate, as kernels hold it."""

    position: Array
    latent: Array  # the values of one particle, if the estimate offers any
    values: Record

    @classmethod
    def empty(cls, dimension: int, latent_size: int) -> "Candidate":
        return cls(np.zeros(dimension), np.zeros(latent_size), new_record(_VALUES))


class SurrogatePoint(NamedTuple):
    """A position, with log π̃ as an array of one number, and its gradient."""

    position: Array
    log_density: Array
    gradient: Array

    @classmethod
    def empty(cls, dimension: int) -> "SurrogatePoint":
        return cls(np.full(dimension, np.nan), np.zeros(1), np.zeros(dimension))


class Surrogate(Protocol):
    """An approximation π̃ to the posterior. Costs are counted operations, of about a nanosecond."""

    #: Whether π̃ is the posterior itself.
    is_exact: bool
    #: Whether it sums discrete states, which can give it narrow modes far apart.
    sums_states: bool = False
    cost: float

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return log π̃, which is -inf wherever it is not defined, and its gradient."""

    def estimate_cost(self, n: float) -> float:
        """Return the cost of an estimate with ``n`` particles."""

    def steps(self, point: SurrogatePoint) -> Steps:
        """Return kernels that complete the point from its position, if there are any."""
        return []


class IntegerVariable(NamedTuple):
    """The places of one variable in a position."""

    places: Array
    classes: int  # K if its values are known to lie among 0, ..., K - 1, and else zero


class Target(Protocol):
    """Everything about the posterior except the estimator."""

    #: The places in a position that stand for integers, with their names.
    integers: Mapping[int, str] = {}
    #: The places along which the target repeats every 2π.
    angles: Sequence[int] = ()
    #: Whether the target changes between draws, because another step moves part of the prior.
    is_coupled: bool = False
    #: How many latent values come with an estimate.
    latent_size: int = 0
    surrogate: Surrogate | None = None

    def evaluate(self, position: Array) -> tuple[float, Params]:
        """Return the log prior (-inf outside the support) and fresh params for the estimator."""

    def describe(self, position: Array) -> str:
        """Write out the parameter values, for a message."""

    def estimate_cost(self, n: float) -> float:
        """Return the counted operations of an estimate with ``n`` particles, as far as known."""
        return self.surrogate.estimate_cost(n) if self.surrogate else 0.0

    def integer_variables(self) -> list[IntegerVariable]:
        """Group the `integers`."""
        return [IntegerVariable(np.array([place]), 0) for place in self.integers]

    def name_tail(self, place: int, edge: Array, centre: Array) -> str:
        """Name the tail that ``edge`` lies in along one place, as in "low values of sd"."""
        return f"{'low' if edge[place] < centre[place] else 'high'} values of θ[{place}]"

    def steps(self, candidate: Candidate) -> Steps:
        """Return kernels that complete a candidate, estimate included, if there are any."""
        return []
