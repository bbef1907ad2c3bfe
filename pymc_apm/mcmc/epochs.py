"""Algorithm 1 of Abaoubida, Bédard and Maire, *Adaptive Pseudo-Marginal Algorithm*."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from pymc_apm.arrays import Array
from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.estimator import check_signature
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning
from pymc_apm.mcmc.transition import Sampler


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

    centre: Array  # θ̂
    total: Array
    iterations: int = 0
    log_estimates: list[float] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)

    def update(self, sampler: Sampler, settings: Settings, messages: MessageQueue) -> Tuning:
        """Do the rest of iteration ℓ, whose transition has just been made; return N_ℓ and σ̂_ℓ."""
        rule, tuning, most = settings.epochs, sampler.tuning, settings.max_particles
        assert rule is not None
        if not self.seeds:
            self.seeds = sampler.stream.seeds(rule.epoch_size)
        self._estimate_at_centre(sampler, self.seeds.pop())
        self.iterations += 1
        self.total = self.total + sampler.state.position
        epoch, remainder = divmod(self.iterations, rule.epoch_size)
        if remainder:
            return tuning
        n, a, sigma_opt = tuning.n_particles, rule.step_size, tuning.target_sigma
        sigma_hat = noise_level(self.log_estimates) if self.log_estimates else math.nan
        if sampler.stream.generator().random() < rule._chance(epoch):
            if sigma_hat > sigma_opt + rule.tolerance:
                n = min(n + a, most)
            elif sigma_hat < sigma_opt - rule.tolerance and n > a:
                n -= a
        self.centre, self.log_estimates = self.total / self.iterations, []
        if n >= most and sigma_hat > 1.5 * sigma_opt:
            messages.send("max_particles", n=n, sigma=sigma_hat, target=sigma_opt)
        return replace(tuning, n_particles=n, sigma_hat=sigma_hat)

    def _estimate_at_centre(self, sampler: Sampler, seed: int) -> None:
        log_prior, params = sampler.target.evaluate(self.centre)
        if log_prior == -math.inf:  # a support with holes: this epoch measures nothing
            return
        likelihood, n = sampler.likelihood, sampler.tuning.n_particles
        if sampler.auxiliary is None:  # fresh draws have the same law as recycled ones
            self.log_estimates.append(likelihood.estimate(params, n, seed, self.centre))
        else:
            source = sampler.target.evaluate(sampler.attempt.candidate.position)[1]
            moved = likelihood.move(sampler.auxiliary, source, params, n, self.centre)
            self.log_estimates.append(likelihood.estimate_from(params, moved, n, self.centre))
