"""A script without a ``__main__`` guard, whose spawned workers run it again and so must fail."""

import multiprocessing
import os
import re
import select
import sys


def is_starting_worker() -> bool:
    """Whether this is a spawned worker that is still importing the script. If so, it must fail.

    Its parent would wait for ever to finish writing to it, so the rest of that is read first.
    """
    if not getattr(multiprocessing.current_process(), "_inheriting", False):
        return False
    pipe = re.search(r"pipe_handle=(\d+)", " ".join(sys.orig_argv))
    while pipe and os.name == "posix" and select.select([int(pipe[1])], [], [], 0.5)[0]:
        if not os.read(int(pipe[1]), 2**20):
            break
    return True
