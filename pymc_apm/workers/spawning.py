"""A script without a ``__main__`` guard, whose spawned workers run it again and so must fail."""

import multiprocessing
import os
import re
import select
import sys

NO_GUARD = (
    "A worker process ended before it could start. Where Python spawns its workers, as on Windows "
    "and macOS, each imports your script again, so put the sampling under "
    '`if __name__ == "__main__":`, or pass cores=1.'
)


def refuse_in_starting_worker() -> None:
    """Raise, with Python's advice, if this is a spawned worker that is still importing the script.

    Its parent would wait for ever to finish writing to it, so the rest of that is read first.
    """
    if not getattr(multiprocessing.current_process(), "_inheriting", False):
        return
    pipe = re.search(r"pipe_handle=(\d+)", " ".join(sys.orig_argv))
    while pipe and os.name == "posix" and select.select([int(pipe[1])], [], [], 0.5)[0]:
        if not os.read(int(pipe[1]), 2**20):
            break
    raise RuntimeError(NO_GUARD)
