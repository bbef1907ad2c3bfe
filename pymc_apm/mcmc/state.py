"""Where a chain stands, and the tuning that it moves under."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.sweep import Sweep

#: A proposal whose log prior is this far below the current one's rarely reaches the estimator,
#: which would most likely overflow there.
PRIOR_GUARD = 100.0


def nearest_integer(carrier: Any, floor: Any = np.floor) -> Any:
    """Return the integers that real numbers stand for."""
    return floor(carrier + 0.5)


@dataclass(slots=True)
class State:
    """The pair (θ, u) and its estimate. The auxiliary variables u follow from the seed and N."""

    position: Array
    log_prior: float
    log_estimate: float
    n_particles: int
    seed: int
    normals: Array | None = None  # u itself, in a correlated chain
    latent: Array | None = None  # picked from the estimate's particles, if it offers any

    @property
    def log_target(self) -> float:
        return self.log_prior + self.log_estimate


@dataclass(frozen=True, slots=True)
class Tuning:
    """What adaptation chooses. Any fixed tuning gives an exact chain."""

    proposal: Proposal
    n_particles: int
    correlation: float | None
    target_sigma: float
    steps_per_draw: int = 1
    sigma_hat: float = math.nan
    rule: ParticleRule | None = None
    prior_guard: float = PRIOR_GUARD
    #: It follows each move of a proposal with trajectories, and takes the place of any other.
    sweep: Sweep | None = None

    def particles_at(self, position: Array) -> int:
        """Return the N for an estimate at ``position``."""
        return self.rule.particles(self.n_particles, position) if self.rule else self.n_particles
