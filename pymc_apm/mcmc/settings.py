"""What the user fixed, checked once. Whatever is left as None is learnt."""

from dataclasses import dataclass
from typing import Literal

from pymc_apm.mcmc.epochs import EpochAdaptation
from pymc_apm.mcmc.proposal import RandomWalk

Correlation = float | Literal["auto"] | None


@dataclass(frozen=True)
class Settings:
    """The same for every chain of a run."""

    n_particles: int = 32
    adapts_particles: bool = True
    least_particles: int = 1
    max_particles: int = 100_000
    target_sigma: float | None = None
    epochs: EpochAdaptation | None = None
    walk: RandomWalk | None = None
    correlation: Correlation = None
    steps_per_draw: int | None = None
    target_accept: float | None = None

    @property
    def learns_proposal(self) -> bool:
        return self.walk is None or self.walk.cov is None

    @property
    def allows_trajectories(self) -> bool:
        return self.walk is None and self.correlation is None

    @property
    def learns_particles(self) -> bool:
        """Whether warm-up, and not Algorithm 1 or the user, chooses N."""
        return self.adapts_particles and self.epochs is None

    @property
    def needs_warmup(self) -> bool:
        if self.learns_proposal or self.learns_particles or self.correlation == "auto":
            return True
        return self.epochs is None and self.steps_per_draw is None
