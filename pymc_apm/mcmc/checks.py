"""Argument checks with uniform messages."""

import math
from numbers import Real
from typing import Any


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int, or say why it cannot be one."""
    if not _is_number(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return ``value`` as a finite float above zero, or say why it cannot be one."""
    if not _is_number(value) or value < 0 or (value == 0 and not or_zero):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise ValueError(f"{name} must be {kind}, got {value!r}.")
    return float(value)
