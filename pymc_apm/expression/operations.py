"""The elementwise operations, each with its meaning in NumPy. Truth values are 0.0 and 1.0."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_apm.arrays import Array


def _differing_bits(first: Array, second: Array) -> Array:
    """Return how many bits must be shifted off two whole numbers to make them equal."""
    return np.frexp(np.asarray(first, np.int64) ^ np.asarray(second, np.int64))[1]


def running_sums(values: Array, is_first: Array) -> Array:
    """Return cumulative sums that begin anew wherever ``is_first``. This one is not elementwise."""
    runs = np.split(np.broadcast_to(values, is_first.shape), np.flatnonzero(is_first))
    return np.concatenate([np.cumsum(run) for run in runs])


#: These vectorise in the machine.
FAST: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sqr": np.square,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "softplus": lambda x: np.logaddexp(0.0, x),
    "sigmoid": special.expit,
    "logaddexp": np.logaddexp,
    "abs": np.abs,
    "floor": np.floor,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "switch": lambda condition, first, second: np.where(condition != 0, first, second),
    "opaque": np.positive,  # hides its argument from derivatives
    "finite": lambda x: np.where(np.isfinite(x), x, 0.0),
    "differing_bits": _differing_bits,
    "gammaln": lambda x: np.where(x == -np.inf, np.inf, special.gammaln(x)),  # as in C
    "pow": np.power,
    "floordiv": np.floor_divide,
    "mod": np.mod,
    "arctan2": np.arctan2,
}
#: Functions of one argument from the C library.
ELEMENTARY = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "tanh", "arcsinh", "expm1", "rint"),
    *("log2", "log10"),  # exact at powers of their base, unlike a ratio of logs
)
#: Functions of scipy.special, with their number of arguments.
SPECIAL = {
    **dict.fromkeys(("erf", "erfc", "erfcx", "erfinv", "erfcinv", "ndtri_exp", "gamma", "psi"), 1),
    **dict.fromkeys(("i0", "i1", "i0e", "i1e", "j0", "j1"), 1),
    **dict.fromkeys(("gammainc", "gammaincc", "gammaincinv", "gammainccinv", "owens_t"), 2),
    **dict.fromkeys(("ive", "kve", "jv"), 2),
    **dict.fromkeys(("betainc", "betaincinv"), 3),
}
NUMPY = {
    **FAST,
    **{name: getattr(np, name) for name in ELEMENTARY},
    **{name: getattr(special, name) for name in SPECIAL},
}
TRUTHS = {"lt", "le", "eq", "and", "or", "not"}
