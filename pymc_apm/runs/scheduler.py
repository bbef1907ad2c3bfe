"""Driving chains segment by segment, and saving them on the way."""

import functools
import logging
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field

import numpy as np

from pymc_apm.chain.chain import STATISTICS
from pymc_apm.mcmc.messages import ADVICE, log
from pymc_apm.model.variables import Point
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.checkpoints.folder import Checkpoint
from pymc_apm.runs.executors import Dispatcher
from pymc_apm.runs.progress import ChainProgress
from pymc_apm.runs.segments import Segment, Task, join
from pymc_apm.step.waiting import Forecast


@dataclass
class Record:
    """One chain so far."""

    key: list[int]
    point: Point
    segments: list[Segment] = field(default_factory=list)
    saved: int = 0  # how many of the segments are on disk

    @property
    def done(self) -> int:
        return self.segments[-1].stop if self.segments else 0


class Scheduler:
    """Keeps a segment of each unfinished chain under way, or as many as there is room for."""

    def __init__(
        self, records: list[Record], tune: int, total: int, store: Checkpoint | None, every: float
    ) -> None:
        self.records, self.tune, self.total = records, tune, total
        self.store, self.every = store, every
        self._last_save = self._started = time.monotonic()
        self._earlier_seconds = store.seconds if store else 0.0
        self._said: set[str] = set()
        self._forecast: Forecast

    @property
    def seconds(self) -> float:
        """The wall time of the run, earlier calls included."""
        return self._earlier_seconds + time.monotonic() - self._started

    def run(self, dispatcher: Dispatcher, progressbar: bool) -> None:
        """Finish every chain. Whatever stops that, the draws made so far are saved."""
        running: dict[Future[Segment], int] = {}
        self._forecast = Forecast(dispatcher.core.settings.learns_particles)

        def launch() -> None:
            unfinished = [k for k, record in enumerate(self.records) if record.done < self.total]
            waiting = sorted(
                set(unfinished) - set(running.values()), key=lambda k: self.records[k].done
            )
            for chain in waiting[: max(dispatcher.room - len(running), 0)]:
                task = self._task(self.records[chain], dispatcher.longest_segment)
                running[dispatcher.submit(chain, task, len(unfinished))] = chain

        try:
            launch()  # before the display starts its thread, as this may fork
            with ChainProgress(len(self.records), self.total, visible=progressbar) as progress:
                for chain, record in enumerate(self.records):
                    for segment in record.segments:
                        self._announce(progress, chain, segment)
                while running:
                    finished = wait(running, return_when=FIRST_COMPLETED).done
                    for future in sorted(finished, key=running.__getitem__):
                        chain, segment = running.pop(future), future.result()
                        dispatcher.note(chain, segment)
                        self._keep(self.records[chain], segment)
                        self._announce(progress, chain, segment)
                        self._foresee(segment, dispatcher)
                        if time.monotonic() - self._last_save >= self.every:
                            self._save()
                    launch()
        except CheckpointError:
            raise
        except BaseException:
            self._save()
            raise
        else:
            self._save()
        finally:
            for future in running:
                future.cancel()

    def _task(self, record: Record, longest: float) -> Task:
        # Short at first, to show progress; longer later, so that sending tasks costs little.
        seconds = min(0.25 + (time.monotonic() - self._started) / 20, longest)
        seconds = min(seconds, self.every) if self.store else seconds
        snapshot = record.segments[-1].snapshot if record.segments else None
        return Task(record.key, record.point, snapshot, record.done, self.tune, self.total, seconds)

    def _keep(self, record: Record, segment: Segment) -> None:
        record.segments.append(segment)
        if len(record.segments) > 1:
            record.segments[-2].snapshot = {}

    def _announce(self, progress: ChainProgress, chain: int, segment: Segment) -> None:
        progress.show(chain, segment)
        for kind, text in segment.messages:
            if kind not in self._said:
                self._said.add(kind)
                log.log(logging.INFO if kind in ADVICE else logging.WARNING, text)

    def _foresee(self, segment: Segment, dispatcher: Dispatcher) -> None:
        """Say so if the run looks set to take many minutes."""
        columns = segment.columns
        if segment.estimate_seconds is None or not columns["estimator_calls"].any():
            return
        row = np.flatnonzero(columns["estimator_calls"])[-1]
        stats = {name: columns[name][row] for name in STATISTICS}
        seconds = segment.estimate_seconds * stats["estimator_calls"]
        where = functools.partial(dispatcher.describe, columns["position"][row])
        if text := self._forecast.message(stats, seconds, where):
            log.warning(text)

    def _save(self) -> None:
        for chain, record in enumerate(self.records):
            if self.store and (unsaved := record.segments[record.saved :]):
                self.store.write_segment(chain, record.key, join(unsaved), self.seconds)
                record.saved = len(record.segments)
        self._last_save = time.monotonic()
