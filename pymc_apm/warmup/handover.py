"""The first phase of a warm start: it goes to one of the earlier draws. See `inherited`."""

from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.weights import log_mean
from pymc_apm.warmup.phase import Learnt, ModePhase
from pymc_apm.warmup.run import Run

_TRIES = 10  # draws, for an estimate above zero
_VALLEY, _LOOKS, _MOST_AXES = 3.0, (1, 6), 8  # a depth in the log; estimates in each look


@dataclass
class Handover(ModePhase):
    """It drops the earlier run if the model rules its draws out, or if they span several modes."""

    name = "mode"

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        sampler, earlier = run.sampler, learnt.earlier
        assert earlier is not None
        rows = sampler.stream.generator().integers(len(earlier.positions), size=_TRIES)
        starts = earlier.positions[rows]
        with sampler.likelihood.forgiving():
            is_there = not _has_valley(sampler, starts[0], earlier.positions) and any(
                sampler.restart_at(at, sampler.stream.seeds(1)) for at in starts
            )
        if not is_there:
            learnt.earlier = None
        elif run.dimension <= run.options.most_dense and run.settings.learns_proposal:
            self.mode = earlier.mode(sampler.state.log_target)
        self.is_over = True
        return sampler.tuning


def _has_valley(sampler: Sampler, start: Array, positions: Array) -> bool:
    """Whether one lies between a draw and the extreme ones. A Gaussian would hide it."""
    z = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    # The kurtosis less the squared skewness is 3 for a normal, and 1 for two points.
    axes = np.argsort((z**4).mean(axis=0) - (z**3).mean(axis=0) ** 2)[:_MOST_AXES]
    ends = np.r_[positions[:, axes].argmin(axis=0), positions[:, axes].argmax(axis=0)]
    for end in positions[np.unique(ends)]:
        way = start + np.array([[0.5], [1.0]]) * (end - start)
        for count in _LOOKS:
            logs = sampler.log_targets(np.repeat(way, count, axis=0)).reshape(2, count)
            if not log_mean(logs[0]) < log_mean(logs[1]) - _VALLEY:
                break
        else:
            if log_mean(logs[0]) < log_mean(sampler.log_targets([start] * count)) - _VALLEY:
                return True
    return False
