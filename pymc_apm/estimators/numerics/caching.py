"""Numba's disk cache, where there is a place for it."""

from collections.abc import Callable
from typing import Any

import numba


def cached(compiler: Any = numba.njit, *arguments: Any, **options: Any) -> Callable[[Any], Any]:
    """Return a decorator that compiles once per installation, or else once per process."""

    def decorate(function: Any) -> Any:
        try:
            return compiler(*arguments, cache=True, **options)(function)
        except (RuntimeError, OSError):  # neither the installation nor the home is writable
            return compiler(*arguments, **options)(function)

    return decorate
