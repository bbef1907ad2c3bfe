"""The last phase: a few transitions under the frozen tuning, and then no more estimates."""

from dataclasses import dataclass

from pymc_apm.mcmc.adaptation.phase import Phase, Run
from pymc_apm.mcmc.state import Tuning

_DRAWS = 8  # worth about five independent ones, after which the start is forgotten


@dataclass
class BurnIn(Phase):
    """Counts the transitions that are left."""

    name = "burn-in"
    left: int

    @classmethod
    def begin(cls, tuning: Tuning) -> "BurnIn":
        return cls(20 + _DRAWS * tuning.steps_per_draw)

    def moves_per_draw(self, run: Run) -> int:
        least = int(run.sampler.target.is_coupled)  # another step is still tuning beside this one
        return max(min(self.left, run.sampler.tuning.steps_per_draw + 10), least)

    def move(self, run: Run) -> Tuning:
        self.left = max(self.left - 1, 0)
        run.sampler.transition()
        return run.sampler.tuning

    def conclude(self, run: Run) -> Tuning:
        return run.sampler.tuning
