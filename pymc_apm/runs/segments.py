"""A stretch of one chain: the unit that workers compute and checkpoints store."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_apm.mcmc.chain import STATISTICS
from pymc_apm.mcmc.estimator import Array
from pymc_apm.step.core import Core
from pymc_apm.step.target import Point


@dataclass
class Segment:
    """Draws ``start`` to ``stop`` of a chain, warm-up counted, and its state after them."""

    start: int
    columns: dict[str, Array]  # "position", the statistics, and "latent x" for a latent x
    snapshot: dict[str, Any]
    messages: list[list[str]] = field(default_factory=list)
    origin: dict[str, Any] | None = None  # the versions and the data, as a checkpoint noted them

    @property
    def stop(self) -> int:
        return self.start + len(self.columns["position"])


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


def advance(core: Core, task: Task, differing: Sequence[str] = ()) -> Segment:
    """Compute at least one draw, and more until the task's time is up.

    ``differing`` names what this worker holds in another version than the caller.
    """
    chain = core.new_chain(task.point)
    if task.snapshot is None:
        chain.start(core.target.flatten(task.point), task.key)
    else:
        chain.restore(task.snapshot)
        chain.update_prior()  # another version of PyMC may round it differently
    if differing:
        chain.outbox.send("other_worker", names=", ".join(differing[:5]))
    deadline = time.monotonic() + task.seconds
    positions, rows, latents = [], [], []
    for draw in range(task.start, task.total):
        if draw == task.tune:
            chain.stop_tuning()
        stats, latent = core.draw(chain)
        rows.append(stats)
        latents.append(latent)
        positions.append(chain.walker.state.position)
        if time.monotonic() >= deadline:
            break
    columns: dict[str, Array] = {
        name: np.array([row[name] for row in rows], dtype) for name, dtype in STATISTICS.items()
    }
    columns |= {f"latent {name}": np.array([row[name] for row in latents]) for name in latents[0]}
    messages, chain.outbox.waiting = chain.outbox.waiting, []
    return Segment(
        task.start, {"position": np.array(positions), **columns}, chain.snapshot(), messages
    )
