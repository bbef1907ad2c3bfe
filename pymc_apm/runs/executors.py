"""Where each segment is computed: here, on one worker, or here with estimates from many."""

import contextlib
import math
import threading
import time
from concurrent.futures import Future

from threadpoolctl import threadpool_limits

from pymc_apm.arrays import Array
from pymc_apm.runs.lookahead import Lookahead
from pymc_apm.runs.segments import Segment, Task, advance
from pymc_apm.step.core import Core
from pymc_apm.workers.pool import Workers

# For local processes, and for an executor: the seconds per estimate from which spreading a chain
# pays, and the seconds of work that make a task worth sending.
_WORTH_SPREADING = {True: 0.002, False: 0.008}
_TASK_SECONDS = {True: 0.02, False: 0.1}
_RECOUNT_EVERY = 5.0  # seconds


class Dispatcher:
    """Starts the segments of a run's chains."""

    def __init__(self, core: Core, workers: Workers, chains: int) -> None:
        self.core, self._workers, self._chains = core, workers, chains
        self._count, self._counted = workers.count(chains), time.monotonic()
        self._lookaheads: dict[int, Lookahead] = {}
        self._turn = threading.Lock()
        self._stack = contextlib.ExitStack()
        #: Per estimate. An executor's first segments are spread, so no worker loads PyMC in vain.
        self._seconds = dict.fromkeys(range(chains), 0.0 if workers.is_local else math.inf)
        self._is_here = workers.is_local and min(self._count, chains) == 1
        if workers.is_local and not self._is_here:
            workers.share(core, core.estimator)
        settings = core.settings
        self._may_spread = settings.correlation is None and settings.epochs is None
        if workers.is_local and self._may_spread and self._count > 1:
            try:  # now, so that the processes start with it
                workers.share(core.estimator, core.estimator)
            except TypeError:  # a lone chain runs here, whatever its estimator holds
                self._may_spread = False

    def __enter__(self) -> "Dispatcher":
        self._stack.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *problem: object) -> None:
        self._workers.__exit__()  # first, so that the chains still running here can ask for no more
        for lookahead in self._lookaheads.values():
            lookahead.cancel()
        with self._turn:
            self._stack.close()

    @property
    def room(self) -> int:
        """How many segments may be under way."""
        if time.monotonic() - self._counted > _RECOUNT_EVERY:
            self._count, self._counted = self._workers.count(self._chains), time.monotonic()
        return self._count

    @property
    def longest_segment(self) -> float:
        """In seconds."""
        return 0.5 if self._workers.is_local else 10.0

    def submit(self, chain: int, task: Task, unfinished: int) -> Future[Segment]:
        """Start the next segment of a chain, one of so many that are unfinished."""
        core, workers = self.core, self._workers
        is_slow = self._seconds[chain] >= _WORTH_SPREADING[workers.is_local]
        if self._may_spread and is_slow and self._count > unfinished:
            width = (self._count + chain % unfinished) // unfinished
            # One task waiting in the local queue hides the time between two.
            return self._spread(chain, task, width + 1 if workers.is_local else width)
        if not self._is_here:
            return workers.submit(workers.share(core, core.estimator), advance, task)
        future: Future[Segment] = Future()
        future.set_result(advance(core, task))
        return future

    def _spread(self, chain: int, task: Task, width: int) -> Future[Segment]:
        core, workers = self.core, self._workers
        if chain not in self._lookaheads:
            payload = workers.share(core.estimator, core.estimator)
            self._lookaheads[chain] = Lookahead(
                workers, payload, self._turn, _TASK_SECONDS[workers.is_local]
            )
        lookahead, future = self._lookaheads[chain], Future[Segment]()
        lookahead.width = width
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                with self._turn:
                    segment = advance(core, task, lookahead.serve)
                segment.estimate_seconds = lookahead.seconds
                future.set_result(segment)
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future

    def describe(self, position: Array) -> str:
        """Write out the parameter values, while no chain here uses the prior."""
        with self._turn:
            return self.core.target.describe(position)

    def note(self, chain: int, segment: Segment) -> None:
        """Learn from a finished segment, and add to it what the workers have reported."""
        if segment.estimate_seconds is not None:
            self._seconds[chain] = segment.estimate_seconds
        if self._workers.differing:
            segment.flag("other_worker", names=", ".join(self._workers.differing[:5]))
