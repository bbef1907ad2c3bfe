"""Calls to the user's estimator: seeded, counted and checked."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_apm.arrays import Array
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import Estimate, Estimator, RecyclingEstimator, Values
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.particles import Particles, ShapeError, check_layout
from pymc_apm.mcmc.streams import Reseeder

#: A position, or the parameters by name.
Where = Array | Values


class EstimatorError(RuntimeError):
    """The estimator failed or returned something that is not a log estimate."""


def same_estimate(first: float, second: float) -> bool:
    """Whether two log densities differ by no more than rounding."""
    return math.isclose(first, second, rel_tol=1e-10, abs_tol=1e-8)


def format_values(values: Values) -> str:
    """Write parameter values on one line, long arrays abridged."""
    with np.printoptions(threshold=30, linewidth=10_000):
        return ", ".join(f"{name}={np.asarray(value)}" for name, value in values.items())


def as_log_estimate(value: object) -> float:
    """Return ``value`` as a float below +inf; otherwise raise what is wrong with it."""
    if value is None:
        raise EstimatorError("returned None. Does it end with a return statement?")
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise EstimatorError(f"returned {value!r:.80}. It must return one real number.")
    if array.size != 1:
        raise EstimatorError(
            f"returned an array of shape {array.shape}. It must return one number: "
            "the log of the mean weight, summed over independent observations. Or return the "
            "weights as pymc_apm.Particles(log_weights)."
        )
    number = float(array.item())
    if not number < math.inf:
        raise EstimatorError(
            f"returned {'NaN' if math.isnan(number) else '+inf'}. Work in log space "
            "(scipy.special.logsumexp), return -inf for an estimate of zero, and look for missing "
            "values in the data."
        )
    return number


class Likelihood:
    """Runs an estimator so that each estimate is a function of (params, N, seed).

    ``where`` identifies the point to the caller; ``describe(where)`` writes it out
    when a call fails. The params themselves will not do, as the estimator may overwrite them.
    """

    def __init__(self, estimator: Estimator, describe: Callable[[Any], str]) -> None:
        self.estimator: Any = estimator
        self.engine, self.describe = engine_of(estimator), describe
        self.recycles = isinstance(estimator, RecyclingEstimator)
        self.generator = Reseeder()
        self.calls = self.zeros = self.particles = 0
        #: Gets estimates from elsewhere: ``fetch(params, n, seed, where)()`` is the result.
        self.fetch: Callable[..., Callable[[], Any]] | None = None
        self.units: int | None = None  # the rows of the `Particles` so far
        self.forgives = False  # whether a failure counts as an estimate of zero

    @contextlib.contextmanager
    def forgiving(self, is_on: bool = True) -> Iterator[None]:
        """Count a failure as an estimate of zero, at places where the chain need not go."""
        before, self.forgives = self.forgives, is_on
        try:
            with np.errstate(all="ignore") if is_on else contextlib.nullcontext():
                yield
        finally:
            self.forgives = before

    def count(self, calls: int, particles: int) -> None:
        """Add to the statistics, also for estimates that a kernel has made."""
        self.calls += calls
        self.particles += particles

    def estimate(self, params: Values, n: int, seed: int, where: Where) -> float:
        """Return a log estimate from fresh auxiliary variables."""
        if self.fetch:
            return self.judge(self.fetch(params, n, seed, where), n, where)
        return self.judge(lambda: self.estimator(params, n, self.generator(seed)), n, where)

    def judge(self, call: Callable[[], Any], n: int, where: Where) -> float:
        """Return what ``call`` gives if that is a log estimate."""
        try:
            value = call()
        except Exception as error:
            return self._fail(error, n, where)
        is_number = isinstance(value, float) and not isinstance(value, Particles)
        if is_number and -math.inf < value < math.inf:
            self.count(1, n)
            return value if isinstance(value, Estimate) else float(value)
        return self._checked(value, n, where)

    def draw(self, params: Values, n: int, seed: int, where: Where) -> Any:
        """Draw the auxiliary variables of a `RecyclingEstimator`."""
        return self._guarded(self.estimator.draw, n, where, params, n, self.generator(seed))

    def move(self, auxiliary: object, source: Values, target: Values, n: int, where: Where) -> Any:
        """Apply the map h of a `RecyclingEstimator`."""
        return self._guarded(self.estimator.move, n, where, auxiliary, source, target)

    def estimate_from(self, params: Values, auxiliary: object, n: int, where: Where) -> float:
        """Return the log estimate for given auxiliary variables, which stay untouched."""
        value = self._guarded(self.estimator.estimate, n, where, params, copy.deepcopy(auxiliary))
        return self._checked(value, n, where)

    def correlated(self, normals: Array, correlation: float, seed: int) -> Array:
        """Return standard normals with the given correlation to ``normals``."""
        moved = self.generator(seed).standard_normal(np.shape(normals))
        moved *= math.sqrt(1 - correlation**2)
        moved += correlation * normals
        return moved

    def _guarded(self, function: Callable[..., Any], n: int, where: Where, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            return self._fail(error, n, where)

    def _checked(self, value: object, n: int, where: Where) -> float:
        try:
            if isinstance(value, Particles):
                check_layout(value, n, self.units)
                self.units = len(value.log_weights)
            number = as_log_estimate(value)
        except (EstimatorError, ValueError) as error:
            return self._fail(error, n, where)
        self.count(1, n)
        self.zeros += number == -math.inf
        return number

    def _fail(self, error: Exception, n: int, where: Where) -> float:
        reraise_interrupt(error)
        if isinstance(error, ShapeError):  # which no parameter values excuse
            raise EstimatorError(f"The estimator's Particles do not fit: {error}") from error
        if self.forgives:
            self.count(1, n)
            return -math.inf
        is_ours = isinstance(error, EstimatorError)
        problem = str(error) if is_ours else f"raised {type(error).__name__}: {error}"
        raise EstimatorError(
            f"The estimator {problem}\nIt was called with N={n} at {self.describe(where)}"
        ) from (error.__cause__ if is_ours else error)


def noise_level(log_estimates: ArrayLike) -> float:
    """Return σ̂, the standard deviation of log estimates, extended to estimates of zero.

    A share p of zeros adds -log(1 - p) to the variance, which is what it adds to the log of the
    estimate's relative second moment. With fewer than two estimates above zero, σ̂ is infinite.
    """
    logs = np.asarray(log_estimates, dtype=float)
    finite = logs[logs > -np.inf]
    if finite.size < 2:
        return math.inf
    with np.errstate(over="ignore", invalid="ignore"):
        variance = float(np.var(finite - finite[0], ddof=1))
    if not variance < math.inf:
        return math.inf
    return math.sqrt(variance - math.log(finite.size / logs.size))
