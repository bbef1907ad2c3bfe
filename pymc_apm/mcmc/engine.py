"""The one protocol through which the package uses an estimator, of whatever kind.

`Engine` itself describes a user's own function, of which nothing is known. The built-in estimators
and the one derived from a model override what they know better.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Params, Values, copy_params
from pymc_apm.mcmc.messages import Warnings
from pymc_apm.mcmc.settings import Settings

NOTHING: Values = MappingProxyType({})


class Engine:
    """What is known about an estimator, kept apart from it so that none of this is public."""

    #: For messages.
    name = "estimator"
    advice_on_zero = (
        "Pass initvals where the data are plausible or a larger n_particles, and check that the "
        "estimator works in log space, so that small weights do not round to zero."
    )

    # What it reads and what it takes over from the model.
    #: Expressions in the model's variables; None for the step's own variables.
    inputs: Values | None = None
    #: Whether it needs the step's own variables or inputs besides.
    takes_step_inputs = False
    #: Further inputs, which it has written itself in the model's value variables.
    graphs: Values = NOTHING
    #: The model's variables that it integrates out, their value variables, and a value of each.
    latent: Sequence[Any] = ()
    values: Sequence[Any] = ()
    start: Values = NOTHING

    #: The value variables that its `graphs` read.
    needed: Sequence[Any] = ()
    #: Whether the likelihood is the model's own, so that results hold all latent variables.
    reads_model = False

    # What its particles cost.
    #: Counted operations, of about a nanosecond each: for a particle, and for `approximate`.
    particle_cost = approximation_cost = 1.0
    #: The N that warm-up starts from.
    first_particles: int = Settings.n_particles
    #: Fewer particles than this save no time.
    least_particles: int = 1
    #: The part of a call's time that does not grow with N, in particles.
    overhead: float = 0.0
    #: Vectorised loops are quickest at a multiple of this N.
    granule: int = 1
    #: More than this would take too much memory.
    most_particles: float = math.inf

    # How its estimates behave.
    #: Whether it is unbiased by construction, so that warm-up need not test that.
    is_unbiased = False
    #: Whether it is, or could be written as, a function of standard normals.
    can_correlate = True
    #: Whether it can `approximate`, and whether that is the likelihood itself.
    has_approximation = is_exact = only_sums = False
    #: Rises when a seed comes to give another estimate; stored with each draw.
    version = 0
    #: Whether the last bit of a parameter can change the whole estimate.
    is_chaotic = False
    #: How a result stores θ on the sampler's scale, if the posterior would not do to repeat one.
    stores_position: Literal["by place", "by variable", None] = None

    #: While this is a list, each call adds its params to it.
    heard: list[Params] | None = None

    def __init__(self) -> None:
        self.warned = Warnings()

    def hear(self, params: Values) -> None:
        """Note the params of a call, if anyone is listening."""
        if self.heard is not None:
            self.heard.append(copy_params(params))

    def follow(self) -> None:
        """Take in any change to the model or its data, before the `graphs` are compiled."""

    def prior_terms(self, model: Any) -> list[Any]:
        """Return the parts of the model's log density that the estimate does not cover."""
        return model.logp(sum=False)

    def prepare(self, params: Values) -> None:
        """Read the data afresh, check it against ``params`` and compile."""

    @property
    def may_be_compiled(self) -> bool:
        """Whether it may run the user's functions as compiled code."""
        return False

    @property
    def differs_from_numpy(self) -> bool:
        """Whether it has given that code up, having found that it means something else."""
        return False

    def compare_with_numpy(self, params: Values, n: int, rng: np.random.Generator) -> str:
        """Say how that code differs from NumPy at ``params``, if it does. This changes nothing."""
        return ""

    def in_numpy(self) -> "Engine":
        """Return an engine that is like this one, but never runs that code."""
        return self

    def approximate(self, params: Values) -> tuple[float, Values]:
        """Return a smooth stand-in for the log-likelihood, or -inf, and its gradient by input."""
        raise NotImplementedError

    def freeze_start(self, locate: Callable[[], Any]) -> None:
        """Fix, once, where its searches begin.

        ``locate()`` gives the params at the posterior's centre, those with each parameter that it
        reads moved in turn, those parameters' standard deviations, and the params in some tails.
        """

    def latent_values(self, state: Any, point: Callable[..., Any], rng: Any) -> dict[str, Array]:
        """Return a draw of the `values` for a state. The other arguments are called if needed."""
        return {}

    def inspect(self, chain: Any) -> None:
        """Check the latest kept draw of a chain, and tell its messages of any fault."""

    def responses(self) -> list[Array]:
        """Return its own observations, in each form that a model might hold them in."""
        return []

    def contents(self) -> dict[str, Any]:
        """Return, by name, all the data and functions that an estimate depends on."""
        return {}

    def explain_zero(self, params: Values, n: int) -> str:
        """Return a sentence on why the estimate is zero at ``params``, or nothing."""
        return ""

    def noise_by_time(self, params: Values, n: int) -> dict[str, float]:
        """Return, for a series, how much of the noise each observation causes."""
        return {}


class Replayable(Engine, ABC):
    """An engine whose latent values are not in the model, and are drawn after the run."""

    is_unbiased = True

    @abstractmethod
    def draw_latent(
        self,
        params: Values,
        n: int,
        rng: np.random.Generator,
        count: int,
        choice: np.random.Generator,
    ) -> tuple[float, Array]:
        """Repeat a call; return its estimate and ``count`` latent draws picked by ``choice``."""

    def draw_by_time(
        self, params: Values, n: int, rng: np.random.Generator, count: int, is_filtered: bool
    ) -> Array:
        """Return ``count`` draws of each state, given the data up to its time or before it."""
        raise TypeError(
            f"A {self.name} has no order in time, so its latent values are neither filtered nor "
            "predicted. Leave kind= out."
        )

    @abstractmethod
    def latent_coords(self) -> dict[str, Any]:
        """Return the names and labels of the first axes of a latent draw."""

    @abstractmethod
    def observations(self) -> tuple[Array, dict[str, Any]]:
        """Return the data, with the names and labels of its first axes."""

    @abstractmethod
    def predict(self, params: Values, latent: Array, rng: np.random.Generator) -> Array:
        """Draw new data for each of some latent draws."""

    @abstractmethod
    def pointwise(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        """Return the log-likelihood of each part of the data that can be left out."""

    @abstractmethod
    def pointwise_coords(self) -> tuple[str, dict[str, Any]]:
        """Return a name for those, and the name and labels of their axis."""

    def undefined(self, latent: Array) -> str:
        """Say where latent draws hold a NaN that they should not, if anywhere."""
        return ""


class BuiltIn:
    """A public estimator: its arguments, and the `Engine` that they make."""

    _engine: Any


def uncompiled(estimator: BuiltIn) -> BuiltIn:
    """Return a copy that runs the user's functions in NumPy."""
    twin = copy.copy(estimator)
    twin._engine = estimator._engine.in_numpy()
    return twin


def engine_of(estimator: Any) -> Any:
    """Return the `Engine` of any estimator."""
    return estimator._engine if isinstance(estimator, BuiltIn) else Engine()
