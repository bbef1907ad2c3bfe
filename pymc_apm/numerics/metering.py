"""Counting work as it is done, in operations of about a nanosecond, and stopping at an allowance.

Outside a `Meter`'s block nothing is counted. A meter belongs to the thread that entered it.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator

_CURRENT: contextvars.ContextVar["Meter"] = contextvars.ContextVar("meter")
_BETWEEN_READINGS = 2e7  # of the counters, which take far longer to read than a charge does


class OverAllowance(BaseException):
    """The work is to be dropped. It is no `Exception`, which a fallback would take for failure."""


class Meter:
    """Adds up what is charged to it, and what the counters that it watches have counted."""

    def __init__(self) -> None:
        self.counters: list[Callable[[], float]] = []
        self._charged, self._limit, self._next_reading = 0.0, math.inf, 0.0

    @property
    def total(self) -> float:
        return self._charged + sum(counter() for counter in self.counters)

    @contextlib.contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """Count within the block, and raise `OverAllowance` at a charge beyond so much more."""
        self._limit, token = self.total + work, _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def add(self, work: float) -> None:
        self._charged += work
        if self._charged < self._next_reading:
            return
        self._next_reading = self._charged + _BETWEEN_READINGS
        if self.total > self._limit:
            self._charged -= work  # which is not done after all
            raise OverAllowance(work)


def charge(work: float) -> None:
    """Count work that is about to be done."""
    if meter := _CURRENT.get(None):
        meter.add(work)


def watch(counter: Callable[[], float]) -> None:
    """Have the current meter read a running count from now on."""
    if meter := _CURRENT.get(None):
        meter.counters.append(counter)
