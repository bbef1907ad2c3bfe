"""A stretch of one chain: the unit that workers compute and checkpoints store."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.chain.chain import STATISTICS, Chain
from pymc_apm.marginal.engine import MarginalEngine
from pymc_apm.mcmc.engine import engine_as
from pymc_apm.mcmc.messages import TEXTS, to_flags
from pymc_apm.model.variables import Point
from pymc_apm.step.core import Core


@dataclass
class Segment:
    """Draws ``start`` to ``stop`` of a chain, warm-up counted, and its state after them."""

    start: int
    columns: dict[str, Array]  # "position", the statistics, and "latent x" for a latent x
    snapshot: dict[str, Any]
    messages: list[list[str]] = field(default_factory=list)
    origin: dict[str, Any] | None = None  # the versions and the data, as a checkpoint noted them
    estimate_seconds: float | None = None

    @property
    def stop(self) -> int:
        return self.start + len(self.columns["position"])

    def flag(self, kind: str, **details: object) -> None:
        """Add a message that did not come from the chain."""
        self.messages.append([kind, TEXTS[kind].format(**details)])
        self.columns["message_flags"] |= to_flags([kind])


def join(segments: list[Segment]) -> Segment:
    """Return consecutive segments as one."""
    names = segments[0].columns
    return Segment(
        segments[0].start,
        {name: np.concatenate([segment.columns[name] for segment in segments]) for name in names},
        segments[-1].snapshot,
        [message for segment in segments for message in segment.messages],
    )


@dataclass
class Task:
    """All that a worker needs, besides the step, to compute the next segment."""

    key: list[int]
    point: Point  # where the chain began
    snapshot: dict[str, Any] | None
    start: int
    tune: int
    total: int
    seconds: float  # decides only where the segment ends, never what it holds


def advance(core: Core, task: Task, prepare: Callable[[Chain], None] | None = None) -> Segment:
    """Compute at least one draw, and more until the task's time is up."""
    chain = core.new_chain(task.point)
    if prepare is not None:
        prepare(chain)
    if task.snapshot is None:
        core.start(chain, task.point, task.key)
    else:
        chain.restore(task.snapshot)
        if stored := task.snapshot.get("latent by name"):  # from format 2
            chain.sampler.state.latent = engine_as(core.estimator, MarginalEngine).joined(stored)
        # Another version of PyMC may round the prior differently.
        chain.sampler.update_prior()
    started, durations = time.monotonic(), []
    positions, rows, latents = [], [], []
    for draw in range(task.start, task.total):
        if draw == task.tune:
            chain.stop_tuning()
        before = time.monotonic()
        stats, latent = core.draw(chain)
        if calls := stats["estimator_calls"]:
            durations.append((time.monotonic() - before) / calls)
        rows.append(stats)
        latents.append(latent)
        positions.append(chain.sampler.state.position)
        if time.monotonic() >= started + task.seconds:
            break
    columns: dict[str, Array] = {
        name: np.array([row[name] for row in rows], dtype) for name, dtype in STATISTICS.items()
    }
    columns |= {f"latent {name}": np.array([row[name] for row in latents]) for name in latents[0]}
    messages, chain.messages.waiting = chain.messages.waiting, []
    segment = Segment(
        task.start, {"position": np.array(positions), **columns}, chain.snapshot(), messages
    )
    segment.estimate_seconds = float(np.median(durations)) if durations else None
    return segment
