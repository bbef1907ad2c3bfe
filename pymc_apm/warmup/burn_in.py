"""The last phase: a few transitions under the frozen tuning, and then no more estimates."""

from dataclasses import dataclass

from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.phase import Learnt, Phase
from pymc_apm.warmup.run import Run

_DRAWS = 8  # worth about five independent ones, after which the start is forgotten
_FURTHER_TRANSITIONS = 20  # for draws of one transition each


@dataclass
class BurnIn(Phase):
    """Counts the transitions that are left."""

    name = "burn-in"
    left: int = 0

    def enter(self, run: Run, learnt: Learnt) -> Tuning:
        self.left = _FURTHER_TRANSITIONS + _DRAWS * run.sampler.tuning.steps_per_draw
        return run.sampler.tuning

    def moves_per_draw(self, run: Run) -> int:
        least = 1 if run.sampler.target.is_coupled else 0  # another step is still tuning
        usual = run.sampler.tuning.steps_per_draw + _FURTHER_TRANSITIONS // 2
        return max(min(self.left, usual), least)

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        self.left = max(self.left - most, 0)
        run.sampler.advance(most)
        return run.sampler.tuning

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        return run.sampler.tuning
