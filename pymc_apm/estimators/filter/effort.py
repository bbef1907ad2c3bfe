"""What the user's functions cost in Python, measured without the clock."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FrameType

from pymc_apm.estimators.filter.outside import codes_of


class LineCounter:
    """Counts the lines that are run in the files of some functions and of their own helpers."""

    def __init__(self, functions: Iterable[Callable[..., object]]) -> None:
        self._files = {code.co_filename for code in codes_of(functions)}
        self.count = 0

    def _trace(
        self, frame: FrameType, event: str, argument: object
    ) -> Callable[..., object] | None:
        if frame.f_code.co_filename not in self._files:
            return None
        self.count += 1
        return self._trace

    @contextlib.contextmanager
    def counting(self, is_on: bool = True) -> Iterator[None]:
        """Set `count` to the number of lines run within this context."""
        if not is_on:
            yield
            return
        before, self.count = sys.gettrace(), 0
        sys.settrace(self._trace)  # type: ignore[arg-type]
        try:
            yield
        finally:
            sys.settrace(before)
