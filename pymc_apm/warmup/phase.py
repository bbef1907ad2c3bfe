"""What a phase of warm-up is."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from pymc_apm.mcmc.messages import ADVICE
from pymc_apm.mcmc.optimal import MOST_INEFFICIENCY
from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.inherited import EarlierRun
from pymc_apm.warmup.modes import Mode, Modes
from pymc_apm.warmup.particles import NoiseControl
from pymc_apm.warmup.run import Run

_WILDEST = 30.0  # a noise over its target, where most estimates are zero
_MOST_STEPS = 50  # trajectories or sweeps in a draw


@dataclass
class Learnt:
    """What the phases hand on to one another, besides the tuning."""

    modes: Modes
    noise: NoiseControl = field(default_factory=NoiseControl)
    draws: int = 0
    #: The counted operations for an independent draw, as the latest window suggests; zero before.
    cost: float = 0.0
    #: That of a warm start, for as long as it is believed.
    earlier: EarlierRun | None = None

    def note_cost(self, run: Run, tuning: Tuning, estimates: float, gradients: float = 0.0) -> None:
        """Note that an independent draw takes so many calls."""
        target, excess = run.sampler.target, tuning.sigma_hat / tuning.target_sigma
        n = tuning.n_particles * (min(excess, _WILDEST) ** 2 if excess > 1 else 1)  # once tuned
        self.cost = estimates * target.estimate_cost(n)
        self.cost += gradients * target.surrogate.cost if target.surrogate else 0.0


@dataclass
class Phase(ABC):
    """A phase may move the chain, but changes its tuning only by returning a new one."""

    name: ClassVar[str]
    is_over: bool = field(default=False, kw_only=True)

    def enter(self, run: Run, learnt: Learnt) -> Tuning:
        """Return the tuning to begin with. It makes no estimate."""
        return run.sampler.tuning

    def reopen(self) -> None:
        """Go on after it was over, with a window about a third as long as the last."""
        self.is_over = False

    def moves_per_draw(self, run: Run) -> int:
        """Return how many moves the next warm-up draw should hold."""
        return 1

    @abstractmethod
    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        """Make one move, or up to ``most`` transitions, and learn from that."""

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        """Return the tuning for the kept draws, if warm-up ends here. It makes no estimate."""
        learnt.noise.report(run, run.sampler.tuning, self.shortfall(run, learnt))
        return run.sampler.tuning

    def shortfall(self, run: Run, learnt: Learnt) -> str:
        """Say why that tuning is not to be trusted, if it is not."""
        if learnt.draws:
            return "it ended while still looking for the posterior"
        return "it ended before any tuning was done"


@dataclass
class ModePhase(Phase, ABC):
    """A phase that looks for a mode. It makes no transitions."""

    #: What it has found, once it is over.
    mode: Mode | None = field(default=None, kw_only=True)


def affordable_steps(run: Run, inefficiency: float, cost: float) -> int:
    """Return the moves per kept draw, given those of an independent draw and their cost."""
    options, surrogate = run.options, run.sampler.target.surrogate
    wanted = min(math.ceil(inefficiency / options.allowed_inefficiency), _MOST_STEPS)
    if surrogate and surrogate.is_exact:
        affordable = math.floor(options.most_draw_cost * inefficiency / max(cost, 1.0))
        needed = math.ceil(inefficiency / options.needed_inefficiency)
        wanted = min(wanted, max(affordable, needed)) if cost < options.most_independent_cost else 1
    return kept_steps(run, wanted, inefficiency)


def kept_steps(run: Run, wanted: int, inefficiency: float) -> int:
    """Return the transitions per kept draw, and say so if they are too few."""
    if run.settings.steps_per_draw:
        return run.settings.steps_per_draw
    factor = inefficiency / wanted / MOST_INEFFICIENCY
    knows_cause = set(run.messages.sent) - ADVICE
    if factor > 1 and not knows_cause:
        details = {"transitions": inefficiency, "steps": wanted, "factor": math.ceil(factor) + 1}
        run.messages.send("slow_mixing", **details)
    return wanted
