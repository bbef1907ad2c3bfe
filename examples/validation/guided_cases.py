"""Hard problems that have a surrogate, with exact answers. They need no PyMC.

A case gives its dimension, its log density with the gradient, a function that makes its draws
uniform, and a surrogate if that is not the density itself. The estimate is the density times
log-normal noise, and the chain starts at zero.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from examples.validation.cases import chained, noisy
from pymc_apm.mcmc.estimator import Params
from pymc_apm.mcmc.protocols import Surrogate, Target

CASES = {}


class Guide(Surrogate):
    """A gradient costs about as much as an estimate, as with a Laplace approximation."""

    is_exact, cost = False, 1e6

    def __init__(self, function):
        self.function = function

    def __call__(self, position):
        return self.function(position)

    def estimate_cost(self, n):
        return self.cost * (1 + n / 100)


class Flat(Target):
    """A flat prior, so that a surrogate is one of the likelihood."""

    def __init__(self, function, integers=None):
        self.integers, self.surrogate = integers or {}, Guide(function)

    def evaluate(self, position):
        return 0.0, Params(x=position)

    def describe(self, position):
        return str(position)


class Case(NamedTuple):
    dimension: int
    density: object
    to_uniform: object
    surrogate: object = None

    def target(self):
        return Flat(quietly(self.surrogate or self.density))

    def estimator(self):
        density = quietly(self.density)
        return noisy(lambda params: density(params["x"])[0], lambda params, n: 2 / n)


def quietly(density):
    def finite_or_zero(x):
        with np.errstate(all="ignore"):
            value, gradient = density(x)
        is_finite = math.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_finite else (-math.inf, np.zeros(x.size))

    return finite_or_zero


def case(function):
    CASES[function.__name__] = function
    return function


def log_gammas(x):
    return float((3 * x - np.exp(x)).sum()), 3 - np.exp(x)


def funnel(x):
    squares, shrink = x[1:] @ x[1:], np.exp(-2 * x[0])
    value = -(x[0] ** 2) / 0.5 - (x.size - 1) * x[0] - squares * shrink / 2
    return float(value), np.r_[-4 * x[0] - (x.size - 1) + squares * shrink, -x[1:] * shrink]


class Regression:
    """A linear model with flat priors on its coefficients and on the log of its residual sd."""

    def __init__(self, count, x_unit, y_unit, level):
        rng, self.size = np.random.default_rng(0), count + 2
        x = rng.lognormal(0, 0.5, (60, count))
        y, design = rng.normal(0.5 * x.sum(axis=1), 1), np.c_[np.ones(60), x]
        self.units, self.level = np.r_[1, x_unit ** np.linspace(1, -1, count)], level
        self.x, self.y, self.y_unit = design * self.units, (y + level) * y_unit, y_unit
        self.fit, (self.squares,) = np.linalg.lstsq(design, y)[:2]
        self.dof = 59 - count
        self.sds = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * self.squares / self.dof)

    @np.errstate(all="ignore")
    def __call__(self, position):
        misses, precision = self.y - self.x @ position[:-1], np.exp(-2 * position[-1])
        squares = precision * (misses @ misses)
        log_density = float(-60 * position[-1] - squares / 2)
        if not math.isfinite(log_density):
            return -math.inf, np.zeros(position.size)
        return log_density, np.r_[precision * (misses @ self.x), squares - 60]

    def uniforms(self, draws):
        """The coefficients have Student-t posteriors, and the precision a chi-squared one."""
        coefficients = draws[..., :-1] * self.units / self.y_unit
        coefficients[..., 0] -= self.level
        squares = self.squares * self.y_unit**2 * np.exp(-2 * draws[..., -1:])
        scores = (coefficients - self.fit) / self.sds
        return np.dstack([stats.t.cdf(scores, self.dof), stats.chi2.cdf(squares, self.dof)])


def normal(dimension):
    mean, sd = np.linspace(-3, 9, dimension), np.logspace(-1, 1, dimension)
    precision = np.linalg.inv(chained(dimension, 0.9) * np.outer(sd, sd))

    def density(x):
        gradient = precision @ (mean - x)
        return float(gradient @ (x - mean)) / 2, gradient

    return Case(dimension, density, lambda x: special.ndtr((x - mean) / sd))


def of_log_gammas(x):
    return stats.gamma.cdf(np.exp(x), 3)


def of_funnel(x):
    return special.ndtr(np.dstack([2 * x[..., :1], x[..., 1:] * np.exp(-x[..., :1])]))


@case
def guided_normal():
    return normal(10)


@case
def sixty_dimensions():
    return normal(60)


@case
def guided_long_tail():
    """Two logs of scales that may be zero, and means whose spread follows those scales a little."""

    def density(x):
        scales, means = np.exp(x[:2]), x[2:].reshape(2, 3)
        variances, squares = 6 + scales**2, (means**2).sum(axis=1)
        value = x[:2] - scales**2 / 2 - 1.5 * np.log(variances) - squares / variances / 2
        by_scale = 1 + scales**2 * (squares / variances**2 - 3 / variances - 1)
        return float(value.sum()), np.r_[by_scale, (-means / variances[:, None]).ravel()]

    def to_uniform(x):
        scales = np.exp(x[..., :2])
        sds = np.repeat(np.sqrt(6 + scales**2), 3, axis=-1)
        return np.dstack([2 * special.ndtr(scales) - 1, special.ndtr(x[..., 2:] / sds)])

    return Case(8, density, to_uniform)


@case
def guided_funnel():
    return Case(12, funnel, of_funnel)


@case
def wide_funnel():
    return Case(30, funnel, of_funnel)


@case
def in_dollars():
    model = Regression(20, 1e4, 1e8, 1e3)
    return Case(model.size, model, model.uniforms)


@case
def biased_surrogate():
    def tilted(x):
        value, gradient = log_gammas(x)
        return value + 0.75 * x.sum(), gradient + 0.75

    return Case(30, log_gammas, of_log_gammas, tilted)


@case
def false_hill():
    """Beyond the posterior's right tail, the surrogate alone rises again."""

    def with_a_hill(x):
        (value, gradient), (other, slope) = log_gammas(x), log_gammas(x - 4.5 * np.eye(20)[0])
        share = special.expit(other + 4 - value)
        return float(np.logaddexp(value, other + 4)), gradient + share * (slope - gradient)

    return Case(20, log_gammas, of_log_gammas, with_a_hill)


@case
def shoulder():
    """One draw in twenty comes from a normal four times as wide, which the mode does not show."""
    shares, sds = np.array([0.95, 0.05]), np.array([1.0, 4.0])

    def density(x):
        logs = np.log(shares) - x.size * np.log(sds) - x @ x / sds**2 / 2
        return float(np.logaddexp(*logs)), -x * (special.softmax(logs) @ sds**-2)

    def to_uniform(x):
        squares = (x**2).sum(axis=-1, keepdims=True)
        radius = stats.chi2.cdf(squares[..., None] / sds**2, x.shape[-1]) @ shares
        return np.dstack([special.ndtr(x[..., None] / sds) @ shares, radius])

    return Case(4, density, to_uniform)


@case
def sparse_means():
    """Ten means s z with y ~ Normal(s z, 1), each with its own log-normal scale s.

    Where a scale is large its z is pinned down, so a step that suits the bulk diverges there.
    """
    y, grid = np.linspace(0, 4, 10), np.linspace(-9, 9, 4001)

    def density(x):
        logs, z = x.reshape(2, -1)
        scales = np.exp(logs)
        misses = y - scales * z
        value = -(logs @ logs / 2 + z @ z + misses @ misses) / 2
        return float(value), np.r_[scales * z * misses - logs / 2, scales * misses - z]

    def to_uniform(x):
        variances = 1 + np.exp(2 * grid)
        logs = -(grid**2 / 2 + np.log(variances) + y[:, None] ** 2 / variances) / 2
        cdfs = special.softmax(logs, axis=1).cumsum(axis=1)
        return np.dstack([np.interp(x[..., k], grid, cdf) for k, cdf in enumerate(cdfs)])

    return Case(2 * y.size, density, to_uniform)


@case
def misleading_mode():
    """The log of a scale s, and 300 effects z with y ~ Normal(s z, 1).

    At the joint mode s is large, and the effects are far narrower than they are in the bulk.
    """
    y, grid = np.random.default_rng(0).normal(0, 1.4, 300), np.linspace(-4, 2, 6001)

    def density(x):
        scale, z = np.exp(x[0]), x[1:]
        misses = y - scale * z
        value = -(x[0] ** 2 + z @ z + misses @ misses) / 2
        return float(value), np.r_[scale * (misses @ z) - x[0], scale * misses - z]

    def to_uniform(x):
        variances = 1 + np.exp(2 * grid)
        mass = special.softmax(-(grid**2 + y.size * np.log(variances) + y @ y / variances) / 2)
        scale = np.exp(x[..., :1])
        scores = x[..., 1:] * np.hypot(scale, 1) - y * scale / np.hypot(scale, 1)
        return np.dstack([np.interp(x[..., :1], grid, mass.cumsum()), special.ndtr(scores)])

    return Case(1 + y.size, density, to_uniform)
