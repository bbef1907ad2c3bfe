"""What a warm start inherits from an earlier run, and the test of it.

The earlier draws give a first mode, from which other modes are sought as usual. They then serve as
the windows' sample for as long as the new proposals agree with them. If those show another
posterior, warm-up goes on without the old draws, or begins again at the model's own start.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.history import autocorrelation_times
from pymc_apm.warmup.modes import Mode
from pymc_apm.warmup.sample import Sample

#: The draws agree if no axis has moved by so many standard deviations, or changed its spread by
#: this factor, beyond chance.
_SHIFT, _STRETCH = 0.6, 1.3
_CHANCE = 2.0  # standard errors
_FEWEST = 8.0  # effective proposals, below which nothing can be compared


@dataclass
class EarlierRun:
    """Draws of the step's parameters on the sampler's scale, and what is known of their tuning."""

    positions: Array
    #: The N of each draw's estimate, and that at the centre; empty and zero if they are not known.
    particles: Array
    n_particles: int = 0
    sigma: float = math.nan
    correlation: float = 0.0
    gradients: float = math.inf  # in a trajectory

    def sample(self) -> Sample:
        count = len(self.positions)
        size = count / autocorrelation_times(self.positions).max()
        return Sample(self.positions, np.full(count, 1 / count), float(size))

    def gaussian(self, most_dense: int) -> tuple[Array, Array]:
        """Return the draws' mean and a Cholesky factor; above ``most_dense``, their sds.

        The correlations are shrunk towards zero by (2 d / draws)², as few draws overrate them.
        """
        (count, dimension), sds = self.positions.shape, self.positions.std(axis=0)
        mean, sds = self.positions.mean(axis=0), np.where(sds > 0, sds, 0.1)
        if dimension > most_dense:
            return mean, sds
        z, share = (self.positions - mean) / sds, min((dimension / count) ** 2 * 4 + 1e-10, 1.0)
        correlation = (1 - share) * z.T @ z / count + share * np.eye(dimension)
        for_constants = np.diag(np.where(z.any(axis=0), 0.0, 1.0))
        return mean, sds[:, None] * np.linalg.cholesky(correlation + for_constants)

    def mode(self, log_target: float) -> Mode:
        mean, root = self.gaussian(self.positions.shape[1])
        return Mode(mean, root, log_target + np.log(np.diag(root)).sum())

    def tuning(self, first: Tuning, settings: Settings) -> Tuning:
        """Return a chain's first tuning with the earlier N and ρ, as far as the settings allow."""
        n = max(self.n_particles or first.n_particles, settings.least_particles)
        n, learns_rho = min(n, settings.max_particles), settings.correlation == "auto"
        rho = self.correlation if learns_rho and self.correlation else first.correlation
        return replace(first, n_particles=n, correlation=rho)


def moved_to(old: Sample, new: Sample) -> Sample | None:
    """Return the old draws, moved towards the new ones' mean; None if the two differ too much."""
    if new.size < _FEWEST:
        return None
    means = [sample.mean(sample.points) for sample in (old, new)]
    old_sd, new_sd = (
        sample.mean(np.abs(sample.points - mean)) * math.sqrt(math.pi / 2) + 1e-300
        for sample, mean in zip((old, new), means, strict=True)
    )
    shifts, error = (means[1] - means[0]) / old_sd, new.size**-0.5
    has_moved = np.abs(shifts).max() > _SHIFT + _CHANCE * error
    has_stretched = np.abs(np.log(new_sd / old_sd)).max() > math.log(_STRETCH) + _CHANCE * error
    if has_moved or has_stretched:
        return None
    trust = max(1 - error**2 / (np.mean(shifts**2) + 1e-300), 0.0)  # James and Stein's shrinkage
    return Sample(old.points + trust * shifts * old_sd, old.weights, old.size)
