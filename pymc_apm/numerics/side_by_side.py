"""Compiling kernels in several processes at once, which meet in the files of the cache.

This only ever saves time. Whatever a helper has not stored is compiled when it is first called.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from subprocess import DEVNULL

from pymc_apm.numerics.kernels import Routine, kernel

_MOST_HELPERS = 3
_FEWEST = 4  # kernels, that repay the start of a helper
_HELPER = "import sys, pymc_apm.numerics.side_by_side as s; s.take_turns(sys.argv[1])"


def compile_ahead(routines: list[Routine]) -> None:
    """Compile the kernels of these routines, if several have never been compiled here."""
    wanted = dict.fromkeys((routine.function, routine.signature) for routine in routines)
    tasks = [
        (f, types) for f, types in wanted if isinstance(f, kernel) and f.needs_compiling(types)
    ]
    if len(tasks) < _FEWEST:
        return
    logging.getLogger("pymc.apm").info(
        "Compiling pymc_apm's kernels for this kind of model. This happens once after installing."
    )
    # The longest come first, roughly, so that all processes end together.
    tasks.sort(key=lambda task: -len(task[0].plain.__code__.co_code))
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as folder:
        Path(folder, "tasks").write_bytes(pickle.dumps(tasks))
        helpers = [_start_helper(folder) for _ in range(min(_spare_cores(), _MOST_HELPERS))]
        try:
            take_turns(folder)
            for helper in helpers:
                helper.wait()
        finally:
            for helper in helpers:
                helper.kill()


def _spare_cores() -> int:
    if getattr(sys, "frozen", False):  # then the executable is no Python
        return 0
    has_affinity = hasattr(os, "sched_getaffinity")
    return (len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1) - 1


def _start_helper(folder: str) -> subprocess.Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-c", _HELPER, folder]
    return subprocess.Popen(command, env=environment, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)


def take_turns(folder: str) -> None:
    """Compile each of the folder's tasks that no other process has claimed."""
    for number, (function, types) in enumerate(pickle.loads(Path(folder, "tasks").read_bytes())):
        with contextlib.suppress(FileExistsError):
            Path(folder, str(number)).mkdir()
            function.addresses(types)
