"""The densities of scipy.stats, for compiled code.

Each is written on whole arrays, so that what depends only on scalars is computed once. numba-stats
takes no array of parameters, which is what particles are.
"""

import collections
import functools
import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload_method
from scipy import special

from pymc_apm.numerics.fast_numpy import fast_numpy
from pymc_apm.numerics.parameter_rules import names_of
from pymc_apm.numerics.special import compiled_ufunc
from pymc_apm.numerics.vector_math import any_log

_NOT_A_COUNT = "(k < 0) | (k > np.floor(k)) | (k == np.inf)"
#: By SciPy's name: the shape parameters, when they are valid, the values of x outside the
#: support, and the log density at location 0 and scale 1.
CONTINUOUS = {
    "norm": ("", "True", "False", "-0.5 * x * x - LOG_ROOT_2PI"),
    "halfnorm": ("", "True", "x < 0", "-0.5 * x * x - (LOG_ROOT_2PI - LOG_2)"),
    "expon": ("", "True", "x < 0", "-x"),
    "uniform": ("", "True", "(x < 0) | (x > 1)", "0.0 * x"),
    "laplace": ("", "True", "False", "-np.abs(x) - LOG_2"),
    "logistic": ("", "True", "False", "-np.abs(x) - 2 * np.log1p(exp(-np.abs(x)))"),
    "cauchy": ("", "True", "False", "-np.log1p(x * x) - LOG_PI"),
    "lognorm": ("s", "s > 0", "x <= 0",
                "-0.5 * (log(x) / s) ** 2 - log(x) - (log(s) + LOG_ROOT_2PI)"),
    "t": ("df", "df > 0", "False", "student(x, df) + student_constant(df)"),
    "gamma": ("a", "a > 0", "x < 0", "xlogy(a - 1, x) - x - gammaln(a)"),
    "invgamma": ("a", "a > 0", "x <= 0", "-(a + 1) * log(x) - 1 / x - gammaln(a)"),
    "chi2": ("df", "df > 0", "x < 0",
             "xlogy(df / 2 - 1, x) - x / 2 - (gammaln(df / 2) + LOG_2 * df / 2)"),
    "weibull_min": ("c", "c > 0", "x < 0", "xlogy(c - 1, x) - x**c + log(c)"),
    "beta": ("a, b", "(a > 0) & (b > 0)", "(x < 0) | (x > 1)",
             "xlog1py(b - 1, -x) + xlogy(a - 1, x) - betaln(a, b)"),
}  # fmt: skip
#: The same for a whole number k. None has mass below 0.
DISCRETE = {
    "poisson": ("mu", "mu >= 0", "False", "xlogy(k, mu) - gammaln(k + 1) - mu"),
    "bernoulli": ("p", "(p >= 0) & (p <= 1)", "k > 1", "xlogy(k, p) + xlog1py(1 - k, -p)"),
    "geom": ("p", "(p > 0) & (p <= 1)", "k < 1", "xlog1py(k - 1, -p) + log(p)"),
    "binom": (
        "n, p", "(n >= 0) & (n == np.floor(n)) & (p >= 0) & (p <= 1)", "k > n",
        "gammaln(n + 1) - (gammaln(k + 1) + gammaln(n - k + 1)) + xlogy(k, p) + xlog1py(n - k, -p)",
    ),
    "nbinom": (
        "n, p", "(n > 0) & (p > 0) & (p <= 1)", "False",
        "gammaln(n + k) - gammaln(k + 1) - gammaln(n) + n * log(p) + xlog1py(k, -p)",
    ),
    "betabinom": (
        "n, a, b", "(n >= 0) & (n == np.floor(n)) & (a > 0) & (b > 0)", "k > n",
        "-log(n + 1) - betaln(n - k + 1, k + 1) + betaln(k + a, n - k + b) - betaln(a, b)",
    ),
}  # fmt: skip
_NORMAL_TAILS = {
    "cdf": "ndtr(x)",
    "sf": "ndtr(-x)",
    "logcdf": "log_ndtr(x)",
    "logsf": "log_ndtr(-x)",
}


def _student(x: float, df: float) -> float:
    if df == np.inf:
        return -0.5 * x * x
    return -(df + 1) / 2 * math.log1p(x * x / df) if df > 0 else np.nan


@functools.cache
def _names() -> dict[str, Any]:
    from_scipy = ("gammaln", "betaln", "xlog1py", "poch", "ndtr", "log_ndtr")
    names = {name: compiled_ufunc(getattr(special, name)) for name in from_scipy}
    poch, half = names["poch"], 0.5 * math.log(2 * math.pi)
    return names | {
        "np": np,
        "exp": fast_numpy().exp,
        "log": fast_numpy().log,
        "LOG_ROOT_2PI": half,
        "LOG_2": math.log(2),
        "LOG_PI": math.log(math.pi),
        "xlogy": numba.vectorize(
            lambda x, y: 0.0 if x == 0 and y == y else x * any_log(np.float64(y))
        ),
        "student": numba.vectorize(_student),
        "student_constant": numba.vectorize(
            lambda df: (
                -half if df == np.inf else any_log(poch(df / 2, 0.5)) - 0.5 * any_log(df * math.pi)
            )
        ),
        "masked": numba.vectorize(
            lambda valid, outside, value: np.nan if not valid else -np.inf if outside else value
        ),
    }


def _parameters(distribution: str) -> str:
    if distribution in DISCRETE:
        return f"{DISCRETE[distribution][0]}, loc=0"
    return f"{CONTINUOUS[distribution][0]}, loc=0.0, scale=1.0".removeprefix(", ")


@functools.cache
def methods(distribution: str) -> dict[str, Any]:
    """Return a distribution's compiled methods, with SciPy's names for them and their arguments."""
    if distribution in CONTINUOUS:
        _, valid, outside, value = CONTINUOUS[distribution]
        point, standard = "x", "(x - loc) / scale"
        logs = f"masked((scale > 0) & ({valid}), {outside}, {value} - log(scale))"
        bodies = {"logpdf": logs, "pdf": f"exp({logs})"}
        if distribution == "norm":
            bodies |= {
                name: f"masked(scale > 0, False, {tail})" for name, tail in _NORMAL_TAILS.items()
            }
    else:
        _, valid, outside, value = DISCRETE[distribution]
        point, standard = "k", "k - loc"
        logs = f"masked({valid}, {_NOT_A_COUNT} | ({outside}), {value})"
        bodies = {"logpmf": logs, "pmf": f"exp({logs})"}
    found, signature = dict(_names()), f"{point}, {_parameters(distribution)}"
    for name, body in bodies.items():
        exec(f"def {name}({signature}):\n    {point} = {standard}\n    return {body}", found)
    return {name: numba.njit(found[name], error_model="numpy") for name in bodies}


@functools.cache
def freezer(distribution: str) -> Any:
    """Return the compiled function that makes a frozen distribution: a tuple of its parameters."""
    signature = _parameters(distribution)
    names = names_of(signature)
    kind: Any = collections.namedtuple(distribution, names)  # type: ignore[misc]
    kind.distribution = distribution  # type: ignore[attr-defined]
    return numba.njit(eval(f"lambda {signature}: kind({', '.join(names)})", {"kind": kind}))


def as_frozen(frozen: Any) -> Any:
    """Return one of SciPy's frozen distributions in that form, if it has one."""
    if frozen.dist.name not in CONTINUOUS | DISCRETE:
        return frozen
    values = freezer(frozen.dist.name).py_func(*frozen.args, **frozen.kwds)
    return values._make(np.asarray(value)[()] for value in values)


def _give_to_frozen(name: str) -> None:
    @overload_method(types.BaseNamedTuple, name, strict=False)
    def method(frozen: Any, x: Any) -> Any:
        distribution = getattr(frozen.instance_class, "distribution", None)
        function = distribution and methods(distribution).get(name)
        given = ", ".join(f"frozen[{k}]" for k in range(len(frozen)))
        return function and eval(f"lambda frozen, x: function(x, {given})", {"function": function})


for _name in ("logpdf", "pdf", "logpmf", "pmf", *_NORMAL_TAILS):
    _give_to_frozen(_name)
