"""A chain that runs here, while workers compute the estimates that it is likely to need."""

import math
import threading
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.chain.chain import Chain
from pymc_apm.mcmc.estimator import Values, copy_params
from pymc_apm.mcmc.filter_mode import current_mode
from pymc_apm.mcmc.sampler import Call
from pymc_apm.runs.prefetching import Guesser
from pymc_apm.workers.estimates import Outcome, attempt
from pymc_apm.workers.payload import Payload
from pymc_apm.workers.pool import ATTEMPTS, Workers

Key = tuple[int, bytes]  # the seed and the position
_DEPTH = 6  # transitions looked at, per estimate that can be under way
_LARGEST_TASK = 8  # estimates


class Lookahead:
    """Serves one chain's estimates, across its segments.

    Chains share the compiled prior, so only the one that holds ``turn`` runs. It lets go to wait.
    """

    def __init__(
        self, workers: Workers, payload: Payload, turn: threading.Lock, task_seconds: float
    ) -> None:
        self._workers, self._payload, self._turn = workers, payload, turn
        self._task_seconds = task_seconds  # shorter tasks would mostly be overhead
        self.width = 1  # tasks to keep under way
        self.seconds: float | None = None  # per estimate, lately
        self._chain: Chain
        self._guess, self._mode = Guesser(), current_mode()
        self._running: dict[Future[list[Outcome]], list[Key]] = {}
        self._asked: dict[Key, tuple[int, float]] = {}  # N and the log prior
        self._outcomes: dict[Key, Outcome] = {}
        self._log_targets: dict[Key, float] = {}

    def serve(self, chain: Chain) -> None:
        """Take over the estimator calls of ``chain``."""
        self._chain, chain.likelihood.fetch = chain, self._fetch

    def cancel(self) -> None:
        """Give up the tasks that have not begun."""
        for future in list(self._running):
            future.cancel()

    def _fetch(self, params: Values, n: int, seed: int, position: Array) -> Outcome:
        key, losses = (seed, position.tobytes()), 0
        if current_mode() is not self._mode:  # what was guessed belongs to another estimator
            while self._running:
                self._collect(key)
            for guessed in list(self._asked):
                self._forget(guessed)
            self._mode = current_mode()
        if key in self._asked and self._asked[key][0] != n:  # N has changed since the guess
            while self._is_running(key):
                self._collect(key)
            self._forget(key)
        while key not in self._outcomes:
            if not self._is_running(key):
                self._asked[key] = n, math.nan  # no guess is made after it has come
                self._send({key: (copy_params(params), n, seed)})
            if not losses:  # after one, it runs alone, in case a guess is what kills workers
                self._send_guesses(key)
            if loss := self._collect(key):
                if (losses := losses + 1) >= ATTEMPTS:
                    raise loss
                while self._running:
                    self._collect(key)
        outcome = self._outcomes[key]
        self._forget(key)  # so that a check which repeats an estimate really does
        return outcome

    def _is_running(self, key: Key) -> bool:
        return any(key in keys for keys in self._running.values())

    def _forget(self, key: Key) -> None:
        for table in (self._asked, self._outcomes, self._log_targets):
            table.pop(key, None)

    def _send(self, calls: dict[Key, tuple[Values, int, int]]) -> None:
        self._running[
            self._workers.submit(
                self._payload, attempt, list(calls.values()), self._mode, attempts=1
            )
        ] = list(calls)

    def _send_guesses(self, needed: Key) -> None:
        free, sampler = self.width - len(self._running), self._chain.sampler
        if free <= 0 or not hasattr(sampler, "state"):  # it has none until a start is found
            return
        most = min(math.ceil(self._task_seconds / (self.seconds or math.inf)) or 1, _LARGEST_TASK)
        wanted: Iterable[Call]
        if sampler.expected:
            keys = [(seed, position.tobytes()) for position, seed, _ in sampler.expected]
            wanted = sampler.expected[keys.index(needed) if needed in keys else 0 :]
        else:
            guesses = self._guess(
                sampler,
                _DEPTH * self.width * most,
                lambda position, seed: self._log_targets.get((seed, position.tobytes())),
            )
            wanted = ((at, seed, sampler.tuning.particles_at(at)) for at, seed in guesses)
        calls = []
        for position, seed, n in wanted:
            if (key := (seed, position.tobytes())) not in self._asked:
                log_prior, params = sampler.target.evaluate(position)
                self._asked[key] = n, log_prior
                if log_prior > sampler.state.log_prior - sampler.tuning.prior_guard:
                    calls.append((key, (params, n, seed)))
                else:
                    self._log_targets[key] = -math.inf
                if len(calls) == free * most:
                    break
        size = math.ceil(len(calls) / free) or 1
        for first in range(0, len(calls), size):
            self._send(dict(calls[first : first + size]))

    def _collect(self, needed: Key) -> BaseException | None:
        """Wait for a task to end; return the executor's error if that lost the needed estimate."""
        self._turn.release()
        try:
            finished = wait(self._running, return_when=FIRST_COMPLETED).done
        finally:
            self._turn.acquire()
        loss = None
        for future in finished:
            keys = self._running.pop(future)
            if error := future.exception():  # they stay asked, so are not guessed again
                loss = error if needed in keys else loss
                continue
            for key, outcome in zip(keys, future.result(), strict=True):
                if key in self._asked:
                    self._outcomes[key] = outcome
                    self._log_targets[key] = self._asked[key][1] + _as_number(outcome.value)
                self.seconds = 0.9 * (self.seconds or outcome.seconds) + 0.1 * outcome.seconds
        if len(self._asked) > (limit := 1000 + 200 * self.width):  # mostly wrong guesses by now
            for key in list(self._asked)[: limit // 2]:
                if key != needed:
                    self._forget(key)
        return loss


def _as_number(value: object) -> float:
    return float(value) if isinstance(value, float | int | np.number) else -math.inf
