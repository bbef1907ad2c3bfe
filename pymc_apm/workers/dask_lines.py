"""Short tasks on a Dask cluster, handed straight to its workers' thread pools.

Scheduling a Dask task takes about 10 ms of the scheduler's one thread, which would limit a whole
cluster to a few estimates of that length at a time. ``Client.run`` has no such bookkeeping.
"""

import asyncio
import collections
import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

_MOST_LINES = 2048


async def _in_pool(task: Any, dask_worker: Any) -> Any:
    return await asyncio.get_running_loop().run_in_executor(dask_worker.executor, task)


class Lines:
    """One line to each thread of the cluster. ``scheduled`` takes over where a line fails."""

    def __init__(self, client: Any, scheduled: Any) -> None:
        self._client, self._scheduled = client, scheduled
        self._callers = ThreadPoolExecutor(_MOST_LINES)
        self._known: set[str] = set()
        self._free: collections.deque[str] = collections.deque()

    def count(self) -> int:
        """Take in any new workers; return how many threads the cluster has."""
        threads = self._client.nthreads()
        for address in threads.keys() - self._known:
            self._known.add(address)
            self._free.extend([address] * threads[address])
        return sum(threads.values())

    def submit(self, function: Any, *arguments: Any) -> Future[Any]:
        """Start ``function(*arguments)``."""
        return self._callers.submit(self._call, functools.partial(function, *arguments))

    def _call(self, task: Any) -> Any:
        try:
            address = self._free.popleft()
            result = self._client.run(_in_pool, task, workers=[address])[address]
        except Exception:  # none is free, or its worker is lost; the line is then not used again
            return self._scheduled.submit(task).result()
        self._free.append(address)
        return result

    def close(self) -> None:
        """Start nothing more."""
        self._callers.shutdown(wait=False, cancel_futures=True)
