"""Getting Ctrl-C safely through compiled code."""

import signal
import threading
from collections.abc import Callable
from typing import Any


def reraise_interrupt(error: BaseException | None) -> None:
    """Raise the Ctrl-C behind ``error``, if any: from compiled code it comes as a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    if isinstance(error, KeyboardInterrupt):
        raise error from None


def call_uninterrupted(function: Callable[..., Any], *arguments: Any) -> Any:
    """Hold Ctrl-C back until ``function`` returns: Numba can crash on one when given an rng."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)  # handlers run in the main thread only
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler):
        return function(*arguments)
    held: list[Any] = []
    try:
        signal.signal(signal.SIGINT, lambda *received: held.append(received))
        return function(*arguments)
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
