"""Algorithm 1 of Abaoubida, Bédard and Maire, *Adaptive Pseudo-Marginal Algorithm*."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from pymc_apm.arrays import Array
from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.estimator import check_signature
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.mcmc.walker import Walker


def _inverse_root(epoch: int) -> float:
    return epoch**-0.5


class EpochAdaptation:
    """The paper's Algorithm 1: N moves by a fixed step after each epoch, during and after tuning.

    Each iteration pays for a second estimate, at the running mean. With the default settings N
    can move by only about 2√J in J epochs, so start it near its optimum. With a fixed
    ``RandomWalk(cov=...)``, warm-up does nothing else and each draw is one iteration.

    Parameters
    ----------
    epoch_size : int, default 100
        K, the iterations in an epoch.
    step_size : int, default 1
        a, the change in N. N falls only if it exceeds a.
    tolerance : float, default 0.015
        σ_e: N stays while σ̂ is this close to the target.
    probability : callable, default ``j ** -0.5``
        ``probability(j)`` is the chance of a change after epoch j = 1, 2, ... It must tend to
        zero for the chain to converge.
    """

    def __init__(
        self,
        epoch_size: int = 100,
        step_size: int = 1,
        tolerance: float = 0.015,
        probability: Callable[[int], float] = _inverse_root,
    ) -> None:
        self.epoch_size = whole_number("epoch_size", epoch_size, least=2)
        self.step_size = whole_number("step_size", step_size)
        self.tolerance = positive_number("tolerance", tolerance, or_zero=True)
        check_signature(probability, "probability", ("j",))
        self.probability = probability
        self._chance(1)

    def _chance(self, epoch: int) -> float:
        chance = float(self.probability(epoch))
        if not 0 <= chance <= 1:
            raise ValueError(f"probability({epoch}) returned {chance}; it must lie in [0, 1].")
        return chance

    def __repr__(self) -> str:
        chances = ", ".join(f"{self._chance(epoch):.6g}" for epoch in (1, 10, 1000))
        return (
            f"EpochAdaptation(epoch_size={self.epoch_size}, step_size={self.step_size}, "
            f"tolerance={self.tolerance}, probability=<{chances} at j = 1, 10, 1000>)"
        )


@dataclass
class Epochs:
    """One chain's progress through Algorithm 1."""

    anchor: Array  # θ̂
    total: Array
    iterations: int = 0
    log_estimates: list[float] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)

    def update(self, walker: Walker, rule: EpochAdaptation, max_particles: int) -> None:
        """Account for the transition that ``walker`` just made."""
        if not self.seeds:
            rng = walker.stream.generator()
            self.seeds = rng.integers(SEED_LIMIT, size=rule.epoch_size).tolist()
        self._estimate_at_anchor(walker, self.seeds.pop())
        self.iterations += 1
        self.total = self.total + walker.state.position
        epoch, remainder = divmod(self.iterations, rule.epoch_size)
        if remainder:
            return
        tuning = walker.tuning
        tuning.sigma_hat = noise_level(self.log_estimates) if self.log_estimates else math.nan
        if walker.stream.generator().random() < rule._chance(epoch):
            if tuning.sigma_hat > tuning.target_sigma + rule.tolerance:
                tuning.n_particles = min(tuning.n_particles + rule.step_size, max_particles)
            elif (
                tuning.sigma_hat < tuning.target_sigma - rule.tolerance
                and tuning.n_particles > rule.step_size
            ):
                tuning.n_particles -= rule.step_size
        self.anchor = self.total / self.iterations
        self.log_estimates = []

    def _estimate_at_anchor(self, walker: Walker, seed: int) -> None:
        log_prior, params = walker.target.evaluate(self.anchor)
        if log_prior == -math.inf:  # a support with holes: this epoch measures nothing
            return
        likelihood, n = walker.likelihood, walker.tuning.n_particles
        if walker.auxiliary is None:  # fresh draws have the same law as recycled ones
            self.log_estimates.append(likelihood.estimate(params, n, seed, self.anchor))
        else:
            source = walker.target.evaluate(walker.proposed)[1]
            moved = likelihood.move(walker.auxiliary, source, params, n, self.anchor)
            self.log_estimates.append(likelihood.estimate_from(params, moved, n, self.anchor))
