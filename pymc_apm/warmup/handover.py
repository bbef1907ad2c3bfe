"""The first phase of a warm start: it goes to one of the earlier draws. See `inherited`."""

from dataclasses import dataclass

from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.phase import Learnt, ModePhase
from pymc_apm.warmup.run import Run

_TRIES = 10  # draws, for an estimate above zero


@dataclass
class Handover(ModePhase):
    """It drops the earlier run if the model rules its draws out."""

    name = "mode"

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        sampler, earlier = run.sampler, learnt.earlier
        assert earlier is not None
        rows = sampler.stream.generator().integers(len(earlier.positions), size=_TRIES)
        with sampler.likelihood.forgiving():
            starts = (earlier.positions[row] for row in rows)
            is_there = any(sampler.restart_at(at, sampler.stream.seeds(1)) for at in starts)
        if not is_there:
            learnt.earlier = None
        elif run.dimension <= run.options.most_dense and run.settings.learns_proposal:
            self.mode = earlier.mode(sampler.state.log_target)
        self.is_over = True
        return sampler.tuning
