"""One way to start tasks, whoever runs them."""

import contextlib
import functools
import math
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Future,
    InvalidStateError,
    ProcessPoolExecutor,
    wait,
)
from typing import Any

from threadpoolctl import threadpool_limits

from pymc_apm.mcmc.checks import whole_number
from pymc_apm.mcmc.messages import TEXTS, log
from pymc_apm.patches.spawning import is_starting_worker
from pymc_apm.workers.payload import Payload, pack, receive, unpack

#: How often a task is started before a lost worker is blamed on it.
ATTEMPTS = 3
NO_GUARD = (
    "A worker process ended before it could start. Where Python spawns its workers, as on Windows "
    "and macOS, each imports your script again, so put the sampling under "
    '`if __name__ == "__main__":`, or pass cores=1.'
)


def refuse_in_starting_worker() -> None:
    """Raise, with Python's advice, in a worker that is running a script without that guard."""
    if is_starting_worker():
        raise RuntimeError(NO_GUARD)


def _call(token: str, payload: Payload | None, function: Any, arguments: tuple[Any, ...]) -> Any:
    if payload is not None:
        receive(payload)
    found = unpack(token)
    return found and (function(found[0], *arguments), found[1])


def _each(subject: Any, function: Any, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(subject, *call) for call in calls]


def _become_worker(*payloads: Payload) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process to handle
    threadpool_limits(1)
    # The progress display wraps these, with a lock that may have been held at the fork.
    sys.stdout, sys.stderr = (getattr(s, "rich_proxied_file", s) for s in (sys.stdout, sys.stderr))
    receive(*payloads)

    def die_with_parent() -> None:  # an orphan would keep the checkpoint folder locked
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


class Workers:
    """``cores`` local processes, started when needed, or an executor, which is left running."""

    def __init__(self, cores: int | None, executor: Any) -> None:
        self._cores = None if cores is None else whole_number("cores", cores)
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._client is not None:
            executor = self._client.get_executor(pure=False)
        elif executor is not None and (
            not hasattr(executor, "submit") or isinstance(executor, type)
        ):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask Client, got "
                f"{executor!r}."
            )
        self.is_local = executor is None
        self._executor = executor
        self._payloads: dict[int, Payload] = {}
        self._lock = threading.RLock()
        self._is_closed = self._has_answered = False
        #: The names of what some worker holds in another version than the caller.
        self.differing: list[str] = []

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *problem: object) -> None:
        with self._lock:
            self._is_closed, pool = True, self._executor
        if self.is_local and pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)

    def count(self, default: int) -> int:
        """Return how many tasks to keep under way. A Dask cluster may grow and shrink."""
        threads = sum(self._client.nthreads().values()) if self._client is not None else 0
        return self._cores or threads or default

    def share(self, subject: Any, estimator: Any) -> Payload:
        """Return ``subject``, which is or holds ``estimator``, ready for `submit`."""
        if id(subject) not in self._payloads:
            self._payloads[id(subject)] = payload = pack(subject, estimator)
            if self._client is not None:
                self._client.run(receive, payload, on_error="ignore")
        return self._payloads[id(subject)]

    def submit(
        self,
        payload: Payload,
        function: Callable[..., Any],
        *arguments: Any,
        attempts: int = ATTEMPTS,
    ) -> Future[Any]:
        """Start ``function(subject, *arguments)``. The payload follows only if a worker lacks it.

        It is started again after a lost local process, up to so many ``attempts`` in all.
        """
        outer: Future[Any] = Future()
        # Without this, whoever waits for it would not hear of a cancellation.
        outer.add_done_callback(
            lambda _: outer.cancelled() and outer.set_running_or_notify_cancel()
        )

        def start(enclosed: Payload | None, left: int) -> None:
            inner = self._start(payload.token, enclosed, function, arguments)
            outer.add_done_callback(lambda _: outer.cancelled() and inner.cancel())
            inner.add_done_callback(lambda _: finish(inner, left))

        def finish(inner: Future[Any], left: int) -> None:
            with contextlib.suppress(InvalidStateError):  # it was cancelled
                try:
                    is_lost = self.is_local and isinstance(inner.exception(), BrokenExecutor)
                    self._has_answered |= not is_lost
                    if (
                        is_lost
                        and not self._has_answered
                        and multiprocessing.get_start_method() != "fork"
                    ):
                        raise RuntimeError(NO_GUARD) from inner.exception()
                    if is_lost and left > 1:
                        again(None, left - 1)
                    elif inner.result() is None:
                        again(payload, left)
                    else:
                        result, differing = inner.result()
                        self.differing = differing or self.differing
                        outer.set_result(result)
                except BaseException as error:
                    outer.set_exception(error)

        def again(enclosed: Payload | None, left: int) -> None:
            def run() -> None:
                try:
                    start(enclosed, left)
                except Exception as error:
                    with contextlib.suppress(InvalidStateError):
                        outer.set_exception(error)

            # An executor may hold its own lock while it calls back.
            threading.Thread(target=run, daemon=True).start()

        start(None, attempts)
        return outer

    def _start(self, *task: Any) -> Future[Any]:
        with self._lock:
            if self._is_closed:
                raise RuntimeError("The run is over.")
            if not self.is_local:
                # Bound, or Dask would look into the arguments, and run what resembles a task.
                return self._executor.submit(functools.partial(_call, *task))
            if self._executor is not None:
                with contextlib.suppress(BrokenExecutor):
                    return self._executor.submit(_call, *task)
            refuse_in_starting_worker()
            # Python waits for ever to send a large argument to a spawned process that has died.
            is_forked = multiprocessing.get_start_method() == "fork"
            known = tuple(self._payloads.values()) if is_forked else ()
            self._executor = ProcessPoolExecutor(self._cores, None, _become_worker, known)
            with warnings.catch_warnings():  # about forking beside the display's thread
                warnings.simplefilter("ignore", DeprecationWarning)
                return self._executor.submit(_call, *task)

    def map(
        self, estimator: Any, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """Return ``function(estimator, *call)`` for each call, in order."""
        width = self.count(1 if self.is_local else 4 * (os.cpu_count() or 1))
        if self.is_local and width == 1:
            with threadpool_limits(1):
                return _each(estimator, function, calls)
        payload, size = self.share(estimator, estimator), math.ceil(len(calls) / (4 * width)) or 1
        futures: list[Future[Any]] = []
        was_told = bool(self.differing)
        try:
            for first in range(0, len(calls), size):
                if len(running := [future for future in futures if not future.done()]) >= width:
                    wait(running, return_when=FIRST_COMPLETED)
                futures.append(self.submit(payload, _each, function, calls[first : first + size]))
            results = [result for future in futures for result in future.result()]
        finally:
            for future in futures:
                future.cancel()
        if self.differing and not was_told:
            log.warning(TEXTS["other_worker"].format(names=", ".join(self.differing[:5])))
        return results
