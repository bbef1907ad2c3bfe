"""What a likelihood estimator is, and the optional pieces one can expose."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from pymc_apm.arrays import Array

Values = Mapping[str, Any]
Estimator = Callable[[Any, int, np.random.Generator], Any]


class Params(dict[str, Any]):
    """The values an estimator sees; a wrong name lists the right ones."""

    __slots__ = ()

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(
            f"params has no {name!r}; the known names are {list(self)}. "
            "Pass anything else the estimator needs through inputs={...}."
        )


class Estimate(float):
    """A log estimate that carries the latent values of one of its particles, picked by weight."""

    __slots__ = ("latent",)
    latent: Array

    @classmethod
    def of(cls, value: float, latent: Array) -> "Estimate":
        estimate = cls(value)
        estimate.latent = latent
        return estimate

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate.of, (float(self), self.latent)


def copy_params(values: Values) -> Params:
    """Return ``values`` as an estimator expects them, safe to write into."""
    if not isinstance(values, Mapping):
        raise TypeError(
            f"params must be a dict such as {{'theta': 0.5}}, got {type(values).__name__}."
        )
    return Params({name: np.array(value)[()] for name, value in values.items()})


def check_signature(function: Any, role: str, arguments: Sequence[str]) -> None:
    """Refuse a ``function`` that cannot be called with these positional arguments."""
    expected = f"{role}({', '.join(arguments)})"
    if not callable(function) or inspect.isclass(function):
        raise TypeError(f"{role} must be a function {expected}, got {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some compiled callables have none
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{role} has the signature {signature}, but is called as {expected}. "
            "Give it those arguments, and bind any others with functools.partial."
        ) from None


class RecyclingEstimator(ABC):
    """Base class for an estimator that exposes its auxiliary variables.

    With these three methods, `EpochAdaptation` measures the noise at the running mean from
    the variables already drawn for each proposal. An instance is also an ordinary
    ``estimator(params, n, rng)``.
    """

    @abstractmethod
    def draw(self, params: Values, n: int, rng: np.random.Generator) -> Any:
        """Draw the auxiliary variables ``u`` for ``n`` particles at ``params``."""

    @abstractmethod
    def estimate(self, params: Values, u: Any) -> float:
        """Return the log of the unbiased likelihood estimate that ``u`` gives at ``params``."""

    @abstractmethod
    def move(self, u: Any, source: Values, target: Values) -> Any:
        """Turn ``u``, drawn at ``source``, into a draw at ``target``: the paper's map h."""

    def __call__(self, params: Values, n: int, rng: np.random.Generator) -> float:
        return self.estimate(params, self.draw(params, n, rng))


class FromNormals(RecyclingEstimator):
    """An estimator whose only randomness is an array of standard normals.

    Written this way, an estimator supports ``correlation=`` and recycling.

    Parameters
    ----------
    fn : callable
        ``fn(params, z)`` returns the log of an unbiased likelihood estimate.
    shape : callable
        ``shape(n)`` returns the shape of ``z`` for ``n`` particles.

    Examples
    --------
    >>> def log_mean(params, z):
    ...     return np.log(np.mean(np.exp(-0.5 * (params["theta"] + z) ** 2)))
    >>> estimator = FromNormals(log_mean, shape=lambda n: (n,))
    """

    def __init__(
        self, fn: Callable[[Any, Array], Any], shape: Callable[[int], int | Sequence[int]]
    ) -> None:
        check_signature(fn, "fn", ("params", "z"))
        check_signature(shape, "shape", ("n",))
        self._fn = fn
        self._shape = shape

    def draw(self, params: Values, n: int, rng: np.random.Generator) -> Array:
        """Draw the standard normals for ``n`` particles."""
        return rng.standard_normal(self._shape(n))

    def estimate(self, params: Values, u: Array) -> float:
        """Return the log estimate that the normals ``u`` give at ``params``."""
        return self._fn(params, u)

    def move(self, u: Array, source: Values, target: Values) -> Array:
        """Return ``u``: the law of the normals does not depend on the parameters."""
        return u
