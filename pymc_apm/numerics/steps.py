"""Joining kernels into one routine, so that the usual case of a computation needs no Python.

A computation is defined by a Python function. It may also offer *steps*: the routines that this
function calls when nothing is unusual. Any step may decline, and the function then does it all.
Both ways give the same bits, so which one is taken changes only the time.
"""

from collections.abc import Callable

from pymc_apm.arrays import Array
from pymc_apm.numerics.kernels import DECLINED, DONE, Routine, call, kernel

Steps = list[Routine]


@kernel
def _steps_or_else(steps: Steps, otherwise: Routine) -> int:
    for k in range(len(steps)):
        if call(steps[k]) != DONE:
            return call(otherwise)
    return DONE if len(steps) else call(otherwise)


class Shortcut(Routine):
    """Runs the steps, or else the function. Without any steps it always runs the function."""

    def __init__(self, steps: Callable[[], Steps], function: Callable[[], None]) -> None:
        self._steps, self._function = steps, function
        self._otherwise = Routine(self._run_function)
        #: How often the function has run.
        self.declined = 0
        super().__init__(_steps_or_else, steps(), self._otherwise)

    def _run_function(self) -> None:
        self.declined += 1
        self._function()
        # It may have made room, or met a case for which there are further steps.
        if self.declined.bit_count() == 1:
            self.bind(self._steps(), self._otherwise)


@kernel
def when(condition: bool, step: Routine) -> int:
    """Run a step only if the condition holds."""
    return call(step) if condition else DONE


@kernel
def decline_if(condition: bool) -> int:
    """Decline if the condition holds."""
    return DECLINED if condition else DONE


@kernel
def require_between(low: float, number: float, high: float) -> int:
    """Decline unless a number lies strictly between two others."""
    return DONE if low < number < high else DECLINED


@kernel
def require_all(conditions: Array) -> int:
    """Decline unless all of them hold."""
    for i in range(conditions.size):
        if not conditions[i]:
            return DECLINED
    return DONE


@kernel
def copy(source: Array, out: Array) -> None:
    """Fill ``out`` from the start of ``source``."""
    for i in range(out.size):
        out[i] = source[i]


@kernel
def gather(source: Array, places: Array, out: Array) -> None:
    """Fill ``out`` with ``source[places]``."""
    for i in range(out.size):
        out[i] = source[places[i]]


@kernel
def add(source: Array, out: Array) -> None:
    """Add the start of ``source`` to ``out``."""
    for i in range(out.size):
        out[i] += source[i]


@kernel
def add_up(terms: Array, out: Array) -> None:
    """Set ``out[0]`` to the `ordered_sum` of the terms."""
    total = 0.0
    for i in range(terms.size):
        total += terms[i]
    out[0] = total


def ordered_sum(terms: Array) -> float:
    """Add from left to right, as a kernel does. NumPy's sum rounds differently."""
    return terms.cumsum()[-1]
