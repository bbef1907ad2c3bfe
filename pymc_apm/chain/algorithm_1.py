"""Algorithm 1 of Abaoubida, Bédard and Maire, *Adaptive Pseudo-Marginal Algorithm*."""

import math
from dataclasses import dataclass, field, replace

from pymc_apm.arrays import Array
from pymc_apm.mcmc.epochs import chance_of_change
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning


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
        if sampler.stream.generator().random() < chance_of_change(rule, epoch):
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
            proposed, auxiliary = sampler.auxiliary
            source = sampler.target.evaluate(proposed)[1]
            moved = likelihood.move(auxiliary, source, params, n, self.centre)
            self.log_estimates.append(likelihood.estimate_from(params, moved, n, self.centre))
