"""What can be proved of a node's values without computing them: interval arithmetic.

The arithmetic is taken as exact, so the exponential of a finite number is above zero. That settles
most of PyMC's parameter checks. Nothing here may claim more than holds for all arguments.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.operations import NUMPY, TRUTHS

_TINY = 5e-324  # a lower end of this means "above zero"
_INF = math.inf


class Interval(NamedTuple):
    """Every value that is not NaN lies from ``low`` to ``high``."""

    low: float = -_INF
    high: float = _INF
    is_finite: bool = False
    is_number: bool = False  # never NaN


REALS = Interval(-_INF, _INF, True, True)
#: Functions with a finite value at each finite argument, and the range of those values.
_RANGES = {
    **dict.fromkeys(("sin", "cos", "tanh", "erf", "j0", "j1"), (-1.0, 1.0)),
    **dict.fromkeys(("arctan", "arctan2"), (-math.pi, math.pi)),
    **dict.fromkeys(("arcsinh", "tan", "i1", "i1e", "owens_t"), (-_INF, _INF)),
    **dict.fromkeys(("erfcx", "i0", "i0e"), (0.0, _INF)),
    "erfc": (0.0, 2.0),
    "expm1": (-1.0, _INF),
}


def of_values(values: Array) -> Interval:
    """Return the interval of some constants."""
    low, high = float(values.min()), float(values.max())
    if math.isnan(low):
        return Interval()
    return Interval(low, high, low > -_INF and high < _INF, True)


def of_sum(counts: list[int], args: list[Interval]) -> Interval:
    """Return the interval of a sum of at most ``counts[i]`` values of each argument."""
    is_finite = all(arg.is_finite for arg in args)
    low = sum(count * min(arg.low, 0.0) for count, arg in zip(counts, args, strict=True))
    high = sum(count * max(arg.high, 0.0) for count, arg in zip(counts, args, strict=True))
    return Interval(low, high, is_finite, is_finite)


def of_operation(op: str, args: list[Interval]) -> Interval:
    """Return the interval of an elementwise operation."""
    if op in TRUTHS:
        return Interval(0.0, 1.0, True, True)
    if op in ("finite", "opaque"):
        return REALS if op == "finite" else args[0]
    args = args[1:] if op == "switch" else args
    a, b = args[0], args[-1]
    is_finite, is_number = all(arg.is_finite for arg in args), all(arg.is_number for arg in args)
    if op == "switch":
        return Interval(min(a.low, b.low), max(a.high, b.high), is_finite, is_number)
    if op == "max":
        return Interval(max(a.low, b.low), max(a.high, b.high), is_finite, is_number)
    if op == "neg":
        return Interval(-a.high, -a.low, is_finite, is_number)
    if op in ("add", "sub"):
        low, high = (b.low, b.high) if op == "add" else (-b.high, -b.low)
        low, high = a.low + low, a.high + high
        is_number &= a.is_finite or b.is_finite
        low, high = -_INF if math.isnan(low) else low, _INF if math.isnan(high) else high
        return Interval(low, high, is_finite, is_number)
    if op in ("mul", "div"):
        return _of_product(a, b if op == "mul" else _of_reciprocal(b))
    if op in ("exp", "sigmoid", "softplus", "floor", "rint"):
        with np.errstate(all="ignore"):
            low, high = NUMPY[op](np.array(a[:2])).tolist()
        if op not in ("floor", "rint"):
            low, high = min(max(low, _lower_end(is_finite)), 1e300), max(high, _TINY)
        return Interval(low, high, is_number if op == "sigmoid" else is_finite, is_number)
    if op in ("sqr", "abs"):
        largest = max(-a.low, a.high)
        high = largest if op == "abs" else max(largest * largest, _TINY)
        low = max(a.low, -a.high, 0.0) if op == "abs" else _lower_end(a.low > 0)
        return Interval(low, high, is_finite, is_number)
    if op == "sqrt":
        is_real = a.low >= 0
        return Interval(_lower_end(a.low > 0), _INF, is_finite and is_real, is_number and is_real)
    if op == "mod" and b.low > 0:
        return Interval(0.0, b.high, is_finite, is_finite)
    if op in _RANGES:
        return Interval(*_RANGES[op], is_finite, is_finite)
    least = {"log": 0, "log1p": -1, "gammaln": 0, "pow": 0, "logaddexp": None}.get(op, _INF)
    is_finite &= least is None or a.low > least
    return Interval(_TINY if op == "pow" and is_finite else -_INF, _INF, is_finite, is_finite)


def _lower_end(is_positive: bool) -> float:
    return _TINY if is_positive else 0.0


def _of_reciprocal(a: Interval) -> Interval:
    if a.low > 0:
        low = max(1 / a.high, _lower_end(a.is_finite))
        return Interval(low, 1 / a.low, a.is_number, a.is_number)
    return Interval(-_INF, 0.0, a.is_number, a.is_number) if a.high < 0 else Interval()


def _of_product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a[:2] for y in b[:2]]
    low, high = min(corners), max(corners)
    if a.low > 0 and b.low > 0:
        low = max(low, _TINY)
    # A product that rounds to zero is still of its sign.
    low = min(low, -_TINY) if min(a.low, b.low) < 0 < max(a.high, b.high) else low
    high = max(high, _TINY) if min(a.high, b.high) > 0 or max(a.low, b.low) < 0 else high
    is_finite = a.is_finite and b.is_finite
    return Interval(low, high, is_finite, is_finite)
