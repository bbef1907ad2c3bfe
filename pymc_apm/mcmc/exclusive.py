"""Taking turns at the settings that all threads of a process share.

PyTensor's flags and the warning filters are changed by saving and restoring them, also inside any
compilation. Two chains that overlapped in that would leave the user with the changed ones for good.
"""

import contextlib
import os
import threading
from collections.abc import Iterator

_LOCKS = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # the thread that held the lock does not exist in the child
    os.register_at_fork(after_in_child=lambda: _LOCKS.append(threading.RLock()))


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Keep other threads out of every block that is marked so. Never wait for a worker in it."""
    with _LOCKS[-1]:
        yield
