"""What a phase of warm-up is."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from pymc_apm.mcmc.adaptation.modes import Modes
from pymc_apm.mcmc.adaptation.particles import NoiseControl
from pymc_apm.mcmc.messages import ADVICE, MessageQueue
from pymc_apm.mcmc.monitor import MOST_INEFFICIENCY
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning
from pymc_apm.mcmc.transition import Sampler


class Run(NamedTuple):
    """The chain that is being tuned, and what the phases hand on to one another."""

    sampler: Sampler
    settings: Settings
    messages: MessageQueue
    modes: Modes
    noise: NoiseControl
    draws: int


@dataclass
class Phase(ABC):
    """A phase may move the chain, but changes its tuning only by returning a new one."""

    name: ClassVar[str]
    makes_transitions: ClassVar[bool] = True
    is_over: bool = field(default=False, kw_only=True)

    def enter(self, run: Run) -> Tuning:
        """Return the tuning to begin with. It makes no estimate."""
        return run.sampler.tuning

    def moves_per_draw(self, run: Run) -> int:
        """Return how many moves the next warm-up draw should hold."""
        return 1

    @abstractmethod
    def move(self, run: Run) -> Tuning:
        """Make one move and learn from it."""

    def conclude(self, run: Run) -> Tuning:
        """Return the tuning for the kept draws, if warm-up ends here. It makes no estimate."""
        run.noise.report(run.sampler.tuning, run.settings, run.messages, self.shortfall(run))
        return run.sampler.tuning

    @staticmethod
    def steps_per_draw(run: Run, wanted: float, most: int, inefficiency: float) -> int:
        """Return the transitions per kept draw, and say so if they are too few."""
        steps = run.settings.steps_per_draw or min(math.ceil(wanted), most)
        factor = inefficiency / steps / MOST_INEFFICIENCY
        is_told = set(run.messages.sent) - ADVICE  # of the cause, probably
        if factor > 1 and not (run.settings.steps_per_draw or is_told):
            details = {"transitions": inefficiency, "steps": steps, "factor": math.ceil(factor) + 1}
            run.messages.send("slow_mixing", **details)
        return steps

    def shortfall(self, run: Run) -> str:
        """Say why that tuning is not to be trusted, if it is not."""
        if run.draws:
            return "it ended while still looking for the posterior"
        return "it ended before any tuning was done"
