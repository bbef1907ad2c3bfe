"""Where segments are computed: here, in local processes, or on the user's executor."""

import contextlib
import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

from pymc_apm.runs import parcel
from pymc_apm.runs.segments import Segment, Task, advance
from pymc_apm.step.core import Core

Submit = Callable[[Task], Future[Segment]]


def checked_executor(executor: Any) -> Any:
    """Return a ``concurrent.futures`` executor, given one or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and (not hasattr(executor, "submit") or isinstance(executor, type)):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask Client, got {executor!r}."
        )
    return executor


def _run_here(core: Core, task: Task) -> Future[Segment]:
    future: Future[Segment] = Future()
    future.set_result(advance(core, task))
    return future


def _advance_packed(packed: bytes, task: Task) -> Segment:
    """`advance` on a worker. It leaves nothing behind that matters, so it can be run again."""
    core, differing = parcel.unpack(packed)
    return advance(core, task, differing)


def _become_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process to handle
    threadpool_limits(1)

    def die_with_parent() -> None:  # an orphan would keep the checkpoint folder locked
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


@contextlib.contextmanager
def submitter(core: Core, executor: Any, cores: int) -> Iterator[Submit]:
    """Yield a function that starts a task. The user's executor is left running."""
    if executor is not None:
        yield functools.partial(executor.submit, _advance_packed, parcel.pack(core))
    elif cores == 1:
        with threadpool_limits(1):
            yield functools.partial(_run_here, core)
    else:
        packed = parcel.pack(core)
        pool = ProcessPoolExecutor(cores, initializer=_become_worker)
        try:
            yield lambda task: pool.submit(_advance_packed, packed, task)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
