"""Hard problems with exact answers. Each is sampled with default settings from the default start.

A case is called inside a model. It adds the priors and returns the estimator, and a function
that passes the draws through their exact marginal CDFs, which must make them uniform.
"""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
from scipy import special, stats

from examples.validation.harness import flat
from pymc_apm import APM, FromNormals, ParticleFilter

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


# Cases whose estimator uses one normal draw, and so can also be run with correlation.
CORRELATED = ["all_three", "banana", "heavy_tails", "simplex", "noisy_start", "ring", "integer"]


def build(name, correlated=False):
    """Return a case's model, its APM step and its CDF function."""

    float_type = "float32" if name == "float32" else "float64"
    with pytensor.config.change_flags(floatX=float_type), pm.Model() as model:
        estimator, to_uniform = CASES[name]()
        if correlated:
            return model, APM(estimator=from_normals(estimator), correlation="auto"), to_uniform
        return model, APM(estimator=estimator), to_uniform


def from_normals(estimator):
    def of_normals(params, z):
        source = SimpleNamespace(standard_normal=lambda: z.sum() / np.sqrt(z.size))
        return estimator(params, z.size, source)

    return FromNormals(of_normals, shape=lambda n: n)


def noisy(log_likelihood, variance=lambda params, n: 100 / n):
    """Multiply a likelihood by log-normal noise of mean one."""

    def estimator(params, n, rng):
        spread = variance(params, n)
        return log_likelihood(params) + np.sqrt(spread) * rng.standard_normal() - spread / 2

    return estimator


def gaussian(mean, sd, correlation=None):
    mean, sd = np.asarray(mean, dtype=float), np.asarray(sd, dtype=float)
    precision = np.eye(mean.size) if correlation is None else np.linalg.inv(correlation)
    pm.Flat("x", shape=mean.size)

    def log_likelihood(params):
        standard = (params["x"] - mean) / sd
        return -0.5 * standard.dot(precision.dot(standard))

    return noisy(log_likelihood), lambda idata: special.ndtr((flat(idata, "x") - mean) / sd)


def chained(dimension, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))


@case
def mixed_scales():
    return gaussian(np.zeros(5), np.logspace(-4, 4, 5))


@case
def strong_correlation():
    return gaussian(np.zeros(5), np.ones(5), chained(5, 0.999))


@case
def far_start():
    return gaussian([50, -40, 80, 30, -60], np.ones(5))


@case
def all_three():
    sd = np.logspace(-3, 3, 6)
    return gaussian(np.array([50, 40, -30, 60, 30, -50]) * sd, sd, chained(6, 0.99))


@case
def far_along_a_valley():
    sd = np.logspace(-2, 2, 8)
    return gaussian(60 * sd, sd, chained(8, 0.999))


@case
def far_in_the_tail_of_the_prior():
    """The log estimate is near zero at the start, so its size does not betray the conflict."""
    pm.Normal("x", shape=2)
    estimator = noisy(lambda params: (120 * params["x"] - 0.5 * params["x"] ** 2).sum())
    return estimator, lambda idata: special.ndtr((flat(idata, "x") - 60) * np.sqrt(2))


@case
def thirty_dimensions():
    return gaussian(np.linspace(-3, 3, 30), np.logspace(-1, 1, 30), chained(30, 0.7))


@case
def banana():
    pm.Flat("x", shape=2)

    def straighten(x):
        return x[..., 0], (x[..., 1] - x[..., 0] ** 2) / 0.5

    def log_likelihood(params):
        first, second = straighten(params["x"])
        return -0.5 * (first**2 + second**2)

    return noisy(log_likelihood), lambda i: special.ndtr(np.stack(straighten(flat(i, "x")), -1))


@case
def heavy_tails():
    pm.Flat("x", shape=3)
    estimator = noisy(lambda params: -1.5 * np.log1p((params["x"] - 5) ** 2 / 2).sum())
    return estimator, lambda idata: stats.t.cdf(flat(idata, "x") - 5, 2)


@case
def against_a_boundary():
    pm.Uniform("p", 0, 1)
    pm.Exponential("rate", 1, default_transform=None)
    estimator = noisy(lambda params: 200 * np.log1p(-params["p"]) - 99 * params["rate"])
    return estimator, lambda idata: np.dstack(
        [stats.beta.cdf(flat(idata, "p"), 1, 201), stats.expon.cdf(100 * flat(idata, "rate"))]
    )


@case
def simplex():
    counts = np.array([40, 7, 0, 150])
    pm.Dirichlet("w", np.ones(4))
    estimator = noisy(lambda params: special.xlogy(counts, params["w"]).sum())
    return estimator, lambda i: stats.beta.cdf(flat(i, "w"), counts + 1, 200 - counts)


@case
def ordered():
    pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    estimator = noisy(lambda params: -1.5 * ((params["x"] - 2) ** 2).sum())

    def to_uniform(idata):  # order statistics of three Normal(1.5, 0.5) draws
        return stats.beta.cdf(special.ndtr((flat(idata, "x") - 1.5) / 0.5), [1, 2, 3], [3, 2, 1])

    return estimator, to_uniform


@case
def cholesky():
    pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.Exponential.dist(1), compute_corr=False)

    def natural(root):
        second = np.hypot(root[..., 1], root[..., 2])
        return root[..., 0], second, root[..., 1] / second

    def log_likelihood(params):  # conjugate to the exponential sds and the uniform correlation
        first, second, rho = natural(params["root"])
        of_sds = 20 * np.log(first) - 9 * first + 5 * np.log(second) - 19 * second
        return of_sds + 18 * np.log1p(rho) + 2 * np.log1p(-rho)

    def to_uniform(idata):
        first, second, rho = natural(flat(idata, "root"))
        of_sds = [stats.gamma.cdf(10 * first, 21), stats.gamma.cdf(20 * second, 6)]
        return np.dstack([*of_sds, stats.beta.cdf((1 + rho) / 2, 19, 3)])

    return noisy(log_likelihood), to_uniform


def one_normal(mean=3.0, sd=0.2):
    pm.Flat("x")
    return (
        lambda params: -0.5 * ((params["x"] - mean) / sd) ** 2,
        lambda idata: special.ndtr((flat(idata, "x") - mean) / sd),
    )


@case
def float32():
    pm.Exponential("rate", 1)
    log_likelihood, to_uniform = one_normal()
    estimator = noisy(lambda p: log_likelihood(p) + 30 * np.log(p["rate"]) - 9 * p["rate"])
    return estimator, lambda i: np.dstack(
        [to_uniform(i), stats.gamma.cdf(10 * flat(i, "rate"), 31)]
    )


@case
def noisy_start():
    log_likelihood, to_uniform = one_normal(10, 0.25)
    return noisy(
        log_likelihood, lambda p, n: 50 * (1 + 0.99 * (p["x"] - 10) ** 2) ** 2 / n
    ), to_uniform


@case
def noisy_start_of_an_importance_sampler():
    data = np.random.default_rng(1).normal(25, np.sqrt(1.25), 30)
    _, to_uniform = one_normal(data.mean(), np.sqrt(1.25 / data.size))

    def estimator(params, n, rng):
        latent = params["x"] + 0.5 * rng.standard_normal((data.size, n))
        logs = -0.5 * (data[:, None] - latent) ** 2
        top = logs.max(axis=1)
        return (top + np.log(np.exp(logs - top[:, None]).mean(axis=1))).sum()

    return estimator, to_uniform


@case
def often_zero():
    log_likelihood, to_uniform = one_normal()

    def estimator(params, n, rng):
        hits = rng.binomial(n, 0.002)
        return log_likelihood(params) + np.log(hits / n) if hits else -np.inf

    return estimator, to_uniform


@case
def simulator_hits():
    """The share of simulations within 0.01 of the data: nearly always zero at the start."""
    pm.Normal("x", 0, 10)

    def chance(x):
        return special.ndtr(3.01 - x) - special.ndtr(2.99 - x)

    def estimator(params, n, rng):
        hits = rng.binomial(n, chance(params["x"]))
        return np.log(hits / n) if hits else -np.inf

    grid = np.linspace(-5, 11, 8001)
    mass = np.cumsum(chance(grid) * stats.norm.pdf(grid, 0, 10))
    return estimator, lambda idata: np.interp(flat(idata, "x"), grid, mass / mass[-1])


@case
def abc_gaussian_kernel():
    """One mean of bounded weights. Its log is very noisy in the tails, and that does no harm."""
    pm.Normal("x", 0, 2, shape=3)

    def estimator(params, n, rng):
        logs = -0.5 * (((rng.normal(params["x"], 0.3, (n, 3)) - 1) / 0.25) ** 2).sum(axis=1)
        return logs.max() + np.log(np.exp(logs - logs.max()).mean())

    noise = 0.3**2 + 0.25**2
    share = 4 / (4 + noise)
    return estimator, lambda idata: special.ndtr(
        (flat(idata, "x") - share) / (share * noise) ** 0.5
    )


@case
def false_mode_by_rounding():
    """Noise lets a scale drift towards zero, where the estimate is wrong, and far too high."""
    pm.Flat("x", shape=2, initval=np.array([-60.0, 60.0]))
    pm.HalfNormal("sd", shape=4)

    def log_likelihood(params):
        return -0.5 * ((params["x"] - 3) ** 2).sum() + 150 * (params["sd"] < 1e-12).any()

    def variance(params, n):
        return 1e5 / n if np.abs(params["x"] - 3).max() > 6 else 60 / n

    def to_uniform(idata):
        return np.dstack(
            [special.ndtr(flat(idata, "x") - 3), stats.halfnorm.cdf(flat(idata, "sd"))]
        )

    return noisy(log_likelihood, variance), to_uniform


@case
def ring():
    """The mean lies in the hole, where the noise is enormous."""
    pm.Flat("x", shape=2, initval=np.array([2.0, 0.0]))

    def excess(params):
        return (params["x"].dot(params["x"]) - 9) / 1.5

    def to_uniform(idata):
        x = flat(idata, "x")
        angle = np.arctan2(x[..., 1], x[..., 0]) / (2 * np.pi) + 0.5
        return np.dstack([special.ndtr(((x**2).sum(axis=2) - 9) / 1.5), angle])

    def variance(params, n):
        return (1e8 if excess(params) < -5 else 100) / n

    return noisy(lambda params: -0.5 * excess(params) ** 2, variance), to_uniform


@case
def hole_in_the_prior():
    x = pm.Normal("x", initval=1.0)
    pm.Potential("hole", pm.math.switch(abs(x) < 0.5, -np.inf, 0.0))

    def log_likelihood(params):
        assert abs(params["x"]) >= 0.5
        return 0.0

    def to_uniform(idata):
        x, tail = flat(idata, "x"), special.ndtr(-0.5)
        return (special.ndtr(x) - (x > 0) * (1 - 2 * tail)) / (2 * tail)

    return noisy(log_likelihood), to_uniform


@case
def noiseless():
    log_likelihood, to_uniform = one_normal()
    return lambda params, n, rng: log_likelihood(params), to_uniform


@case
def noise_falls_fast():
    log_likelihood, to_uniform = one_normal()
    return noisy(log_likelihood, lambda params, n: (200 / n) ** 3), to_uniform


@case
def noise_falls_slowly():
    log_likelihood, to_uniform = one_normal()
    return noisy(log_likelihood, lambda params, n: (2000 / n) ** 0.4), to_uniform


@case
def rare_huge_weights():
    """The log varies little, but one weight in 300 holds a third of the mean.

    Warm-up may well meet no such weight. The run must then say that it is stuck.
    """
    log_likelihood, to_uniform = one_normal()
    plain = noisy(log_likelihood, lambda params, n: 0.1 / n)
    return (
        lambda p, n, rng: plain(p, n, rng) + np.log(rng.binomial(n, 1 / 300) * 90 / n + 0.7),
        to_uniform,
    )


@case
def skewed():
    pm.Flat("x", shape=10)
    estimator = noisy(lambda params: (2 * params["x"] - np.exp(params["x"])).sum())
    return estimator, lambda idata: stats.gamma.cdf(np.exp(flat(idata, "x")), 2)


@case
def integer():
    pm.DiscreteUniform("k", 0, 200)
    log_likelihood, to_uniform = one_normal()

    def both(params):
        assert isinstance(params["k"], np.integer)
        return log_likelihood(params) + params["k"] * np.log(2.5) - special.gammaln(params["k"] + 1)

    def with_k(idata):
        k = flat(idata, "k")
        jitter = np.random.default_rng(0).random(k.shape)
        of_k = stats.poisson.cdf(k, 2.5) - jitter * stats.poisson.pmf(k, 2.5)
        return np.dstack([to_uniform(idata), of_k])

    return noisy(both), with_k


def angle_case(concentration):
    """The mass lies around ±π, where the angle wraps."""
    pm.VonMises("angle", 0, 0.001)
    log_likelihood, to_uniform = one_normal()

    def both(params):
        return log_likelihood(params) - (concentration + 0.001) * np.cos(params["angle"])

    def with_angle(idata):
        from_pi = flat(idata, "angle") % (2 * np.pi) - np.pi
        return np.dstack([to_uniform(idata), stats.vonmises.cdf(from_pi, concentration)])

    return noisy(both), with_angle


@case
def wide_angle():
    return angle_case(1.0)


@case
def narrow_angle():
    return angle_case(50.0)


@case
def writes_into_its_arrays():
    pm.Flat("x", shape=2)

    def log_likelihood(params):
        x = params["x"]
        x -= 3
        x *= x
        return -0.5 * x.sum()

    return noisy(log_likelihood), lambda idata: special.ndtr(flat(idata, "x") - 3)


@case
def returns_arrays():
    log_likelihood, to_uniform = one_normal()
    plain = noisy(log_likelihood)
    return lambda p, n, rng: np.full(
        [(), (1,), (1, 1)][rng.integers(3)], plain(p, n, rng)
    ), to_uniform


@case
def outside_filter():
    log_likelihood, to_uniform = one_normal()
    plain = noisy(log_likelihood)

    def outside(params, particles, seed):
        return plain(params, particles, np.random.default_rng(seed))

    return lambda params, n, rng: outside(params, n, seed=rng.integers(2**32)), to_uniform


@case
def two_modes():
    pm.Normal("x", 0, 3, shape=2)
    weights, centres, sd = np.array([0.3, 0.7]), np.array([2.0, -2.0]), 0.3

    def log_likelihood(params):
        squares = ((params["x"] - centres[:, None]) ** 2).sum(axis=1)
        return np.logaddexp(*(np.log(weights) - squares / (2 * sd**2)))

    shrink = 9 / (9 + sd**2)
    return (
        noisy(log_likelihood),
        lambda idata: (
            special.ndtr((flat(idata, "x")[..., None] - shrink * centres) / (sd * shrink**0.5))
            @ weights
        ),
    )


@case
def funnel():
    pm.Normal("v", 0, 1.5)
    pm.Flat("x", shape=4)

    def log_likelihood(params):
        return -0.5 * params["x"].dot(params["x"]) * np.exp(-params["v"]) - 2 * params["v"]

    def to_uniform(idata):
        v = flat(idata, "v")
        return special.ndtr(np.dstack([v / 1.5, flat(idata, "x") * np.exp(-v / 2)]))

    return noisy(log_likelihood), to_uniform


@case
def noise_grows_in_one_tail():
    pm.Normal("x")
    estimator = noisy(lambda params: 0.0, lambda params, n: 100 * np.exp(2 * params["x"]) / n)
    return estimator, lambda idata: special.ndtr(flat(idata, "x"))


def on_grid(log_density, names, *axes):
    """Return the CDF function of a posterior, from its log density on a grid."""
    mass = special.softmax(log_density(*np.meshgrid(*axes, indexing="ij")))
    mass = mass * np.prod(np.meshgrid(*map(np.gradient, axes), indexing="ij"), axis=0)
    margins = [mass.sum(axis=1 - k) / mass.sum() for k in range(2)]
    return lambda idata: np.dstack(
        [
            np.interp(flat(idata, name), axis, np.cumsum(margin) - margin / 2)
            for name, axis, margin in zip(names, axes, margins, strict=True)
        ]
    )


@case
def local_level():
    """The bootstrap filter gets far noisier as the observations' sd falls."""
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(0, 0.2, 60)) + rng.normal(0, 0.12, 60)
    pm.HalfNormal("step")
    pm.HalfNormal("error")
    estimator = ParticleFilter(
        initial=lambda params, n, rng: rng.normal(0, 1, n),
        transition=lambda params, t, x, rng: rng.normal(x, params["step"]),
        log_observation=lambda params, t, x, y: (
            -0.5 * ((y - x) / params["error"]) ** 2 - np.log(params["error"])
        ),
        observed=y,
    )

    def by_kalman(step, error):
        mean, variance, total = 0.0, 1.0, -0.5 * (step**2 + error**2)
        for value in y:
            spread = variance + error**2
            total = total - 0.5 * (np.log(spread) + (value - mean) ** 2 / spread)
            mean, variance = (
                mean + variance / spread * (value - mean),
                variance * error**2 / spread + step**2,
            )
        return total

    axis = np.linspace(0.0005, 0.5995, 600)
    return estimator, on_grid(by_kalman, ["step", "error"], axis, axis)


@case
def few_groups_from_the_prior():
    """Importance sampling from the prior, which fails where the groups' sd is large."""
    y = np.random.default_rng(2).normal(1, 1.0, (8, 1))
    pm.Normal("mean", 0, 3)
    pm.HalfNormal("sd", 2)

    def estimator(params, n, rng):
        logs = -0.5 * ((y - rng.normal(params["mean"], params["sd"], (8, n))) / 0.3) ** 2
        top = logs.max(axis=1, keepdims=True)
        return (top[:, 0] + np.log(np.exp(logs - top).mean(axis=1))).sum()

    def exact(mean, sd):
        fit = stats.norm.logpdf(y[..., None], mean, np.hypot(sd, 0.3)).sum(axis=0)
        return fit - mean**2 / 18 - sd**2 / 8

    return estimator, on_grid(
        exact, ["mean", "sd"], np.linspace(-6, 8, 700), np.linspace(0.005, 7, 700)
    )
