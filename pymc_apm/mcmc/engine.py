"""The one interface through which the other rooms use the package's own estimators."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Params, Values, copy_params
from pymc_apm.mcmc.messages import Concerns


class Engine(ABC):
    """The working part of a built-in estimator, kept apart so that none of it is public."""

    #: The public class, for messages.
    name: str
    #: The expressions the estimator reads; None for the step's own variables.
    inputs: Values | None = None
    #: Whether it needs the step's own variables or inputs besides.
    takes_step_inputs = False
    #: Fewer particles than this save no time.
    least_particles: int = 1
    #: The part of a call's time that does not grow with N, in particles.
    overhead: float = 0.0
    #: Vectorised loops are quickest at a multiple of this N.
    granule: int = 1
    #: More than this would take too much memory.
    most_particles: float = math.inf
    #: Whether it comes from the model itself, whose latent variables the step then owns.
    is_derived = False
    #: Rises when a seed comes to give another estimate; stored with each draw.
    version = 0
    #: Whether the last bit of a parameter can change the whole estimate.
    is_chaotic = False
    #: While this is a list, each call adds its params to it.
    heard: list[Params] | None = None
    concerns: Concerns

    def hear(self, params: Values) -> None:
        """Note the params of a call, if anyone is listening."""
        if self.heard is not None:
            self.heard.append(copy_params(params))

    @abstractmethod
    def responses(self) -> list[Array]:
        """Return the observations, in each form that a model might hold them in."""

    @abstractmethod
    def contents(self) -> dict[str, Any]:
        """Return, by name, all the data and functions that an estimate depends on."""

    def explain_zero(self, params: Values, n: int) -> str:
        """Return a sentence on why the estimate is zero at ``params``, or nothing."""
        return ""

    def noise_by_time(self, params: Values, n: int) -> dict[str, float]:
        """Return, for a series, how much of the noise each observation causes."""
        return {}

    @contextlib.contextmanager
    def as_first_released(self) -> Iterator[bool]:
        """Compute as the first release did; yield whether that differs from today."""
        yield False

    def has_steady_stream(self) -> bool:
        """Whether a seed gives the same random numbers under every supported NumPy and Numba."""
        return True

    @abstractmethod
    def prepare(self, params: Values) -> None:
        """Read the data afresh, check it against ``params`` and compile."""


class Replayable(Engine):
    """An engine whose latent values are not in the model, and are drawn after the run."""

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


def engine_of(estimator: Any) -> Any:
    """Return the `Engine` of a built-in estimator, and None for any other."""
    return estimator._engine if isinstance(estimator, BuiltIn) else None
