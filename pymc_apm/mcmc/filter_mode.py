"""Whether the particle filters that an estimator calls run compiled or in NumPy.

A filter that is called directly compares itself with NumPy now and then, and may change its mode.
A chain must have one fixed estimator, so it sets the mode for its own calls. That reaches filters
inside a user's function too, and leaves other chains in the same process alone.
"""

import enum
from contextvars import ContextVar


class FilterMode(enum.Enum):
    """How a filter that has compiled code makes a pass."""

    #: In NumPy if a difference has been found. It goes on looking for one.
    DIRECT = enum.auto()
    #: The same, without looking.
    SETTLED = enum.auto()
    NUMPY = enum.auto()
    #: Even if a difference has been found, to repeat an estimate from before that.
    COMPILED = enum.auto()


_MODE = ContextVar("filter_mode", default=FilterMode.DIRECT)


def current_mode() -> FilterMode:
    """Return the mode that this thread is in."""
    return _MODE.get()


class filters_in:
    """Sets the mode for this thread, within a ``with`` block."""

    def __init__(self, mode: FilterMode) -> None:
        self._mode = mode

    def __enter__(self) -> None:
        self._token = _MODE.set(self._mode)

    def __exit__(self, *_: object) -> None:
        _MODE.reset(self._token)
