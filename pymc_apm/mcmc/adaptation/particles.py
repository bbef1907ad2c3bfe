"""Choosing N, and noticing when no N will do.

With σ̂ measured at the centre θ̂, N is multiplied by (σ̂² / σ_opt²) ** (1 / exponent). Unlike the
fixed step of the paper's Algorithm 1, that crosses orders of magnitude in a few changes.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.adaptation.correlation import tuned_correlation
from pymc_apm.mcmc.adaptation.history import History, Window, is_comparable
from pymc_apm.mcmc.adaptation.noise import NOISELESS, NoiseModel, measured, replicate, sigma_of
from pymc_apm.mcmc.engine import Engine
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning
from pymc_apm.mcmc.transition import Sampler

_WORTH_CHECKING = 1000  # below this N, wasted particles cost little
_SPAN, _CHECK_COUNT = 64, 150  # the noise at N is compared with that at N / _SPAN
SMALL_CHANGE = 0.45  # in log N: not worth measuring again
_MOST_CAUTION = 3.0
_VERY_LUCKY = 8.0  # in relative mean square


@dataclass
class NoiseControl:
    """Moves N, or ρ and N, towards the target noise."""

    model: NoiseModel = field(default_factory=NoiseModel)
    checked_at: int = 0
    flat: dict[str, Any] | None = None  # the evidence that more particles do not help
    caution: float = 1.0  # by how much σ̂ understates the harm, where weights have a long tail
    least: int = 1  # the N that averages out the rare, huge weights seen so far

    def update(
        self,
        sampler: Sampler,
        settings: Settings,
        tuning: Tuning,
        centre: Array,
        count: int,
        is_rising: bool = False,
        history: History | None = None,
        overhead: float = 0.0,
    ) -> Tuning:
        """Measure σ̂ from ``count`` estimates, and act on it.

        A ``history`` is of the posterior. ``overhead`` is the cost of a proposal, in particles.
        """
        if settings.epochs is not None:
            return tuning
        logs = replicate(sampler, tuning, centre, count)
        tuning = replace(tuning, sigma_hat=sigma_of(tuning, logs))
        self.model.observe(tuning.sigma_hat, count)
        if settings.correlation == "auto":
            return tuned_correlation(sampler, settings, tuning, self.model, centre, count, history)
        if not settings.learns_particles:
            return tuning
        if history and settings.target_sigma is None and is_comparable(sampler):
            self._weigh_tail(logs, _lucky_share(sampler, history.windows[-1]), tuning.n_particles)
        if self.flat and not 0.6 < tuning.sigma_hat / self.flat["small_sigma"] < 1.6:
            self.flat, self.checked_at = None, 0  # the chain has moved somewhere different

        n, sigma = tuning.n_particles, tuning.sigma_hat
        wanted, factor = self._wanted(sampler.likelihood.engine, settings, tuning, overhead)
        if factor > 1 and (self.flat or not _may_rise(is_rising, logs)):
            return tuning
        if factor > 1 and n >= max(_WORTH_CHECKING, 4 * self.checked_at):
            self._check_for_flat_noise(sampler, tuning, centre)
            wanted = self.flat["n"] if self.flat else wanted
        tuning = replace(tuning, n_particles=wanted)
        if abs(math.log(wanted / n)) < SMALL_CHANGE:
            predicted, count = sigma * (n / wanted) ** (self.model.exponent / 2), 0
            tuning = replace(tuning, sigma_hat=predicted)
        else:
            tuning = measured(sampler, tuning, centre, count)
        self.model.changed(wanted / n, sigma, tuning.sigma_hat, count)
        return tuning

    def _wanted(
        self, engine: Engine, settings: Settings, tuning: Tuning, overhead: float
    ) -> tuple[int, float]:
        """Return the next N, and the factor on N before any rounding or limit."""
        n, aim = tuning.n_particles, tuning.target_sigma / self.caution
        factor, overhead = self.model.factor(aim), overhead + engine.overhead
        for _ in range(8 if settings.target_sigma is None and overhead else 0):
            # While most of a call's time is fixed, less noise is nearly free.
            share = n * factor / (n * factor + overhead)
            factor = (factor**2 * self.model.factor(aim * share**0.6)) ** (1 / 3)
        wanted = round(n * factor + 0.2)  # at small N, one too few costs more than one too many
        if wanted > 6 * engine.granule:
            wanted = round(wanted / engine.granule) * engine.granule
        least = max(settings.least_particles, self.least)
        return min(max(wanted, least), settings.max_particles), factor

    def _weigh_tail(self, logs: Array, lucky: float, n: int) -> None:
        """Take in estimates at one point, and what rare ones add to their relative mean square.

        For log-normal noise the log of that mean square is σ². A long right tail raises it, and
        makes the chain stick, while it hardly shows in σ̂. Case: rare_huge_weights.
        """
        sigma, self.caution = noise_level(logs), max(1.0, self.caution**0.9)
        if lucky > _VERY_LUCKY:
            self.least = max(self.least, round(n * min(lucky, 10 * _VERY_LUCKY)))
        elif NOISELESS < sigma < 2:
            weights = np.exp(logs - logs.max())
            felt = math.sqrt(math.log(np.mean(weights**2) / weights.mean() ** 2 + lucky + 1e-12))
            if felt > 1.5 * sigma:
                self.caution = min(max(self.caution, felt / sigma), _MOST_CAUTION)

    def _check_for_flat_noise(self, sampler: Sampler, tuning: Tuning, centre: Array) -> None:
        large = self.checked_at = tuning.n_particles
        if tuning.correlation is not None:
            return
        fewer = replace(tuning, n_particles=large // _SPAN)
        small_sigma = measured(sampler, fewer, centre, _CHECK_COUNT).sigma_hat
        if not 0.6 * small_sigma < tuning.sigma_hat < math.inf:
            return
        sigma = measured(sampler, tuning, centre, _CHECK_COUNT).sigma_hat
        if 0.8 * small_sigma < sigma < math.inf:
            self.flat = {"n": large // 8, "large": large, "sigma": sigma}
            self.flat |= {"small": fewer.n_particles, "small_sigma": small_sigma}

    def is_in_trouble(self, tuning: Tuning, settings: Settings) -> bool:
        """Whether the noise is too large and N can do no more about it."""
        at_limit = tuning.n_particles >= settings.max_particles
        is_noisy = tuning.sigma_hat > 1.2 * tuning.target_sigma
        return settings.learns_particles and bool(self.flat or (at_limit and is_noisy))

    def report(
        self, tuning: Tuning, settings: Settings, messages: MessageQueue, shortfall: str = ""
    ) -> None:
        """Tell of any trouble, and only otherwise of a ``shortfall`` that more warm-up mends."""
        if self.flat:
            messages.send("flat_noise", **self.flat)
        elif self.is_in_trouble(tuning, settings):
            details = {"sigma": tuning.sigma_hat, "target": tuning.target_sigma}
            messages.send("max_particles", n=tuning.n_particles, **details)
        elif shortfall:
            messages.send("short_warmup", reason=shortfall)


def _may_rise(is_rising: bool, logs: Array) -> bool:
    """The noise on the way to the posterior is no reason to buy particles.

    Case: noisy_start_of_an_importance_sampler.
    """
    return not is_rising or bool(np.mean(logs == -np.inf) > 0.5)


def _lucky_share(sampler: Sampler, window: Window) -> float:
    """Return what the window's luckiest estimates add to the relative mean square of all.

    The draws with the largest weights are estimated afresh. If those estimates are calm and far
    lower, the first was a rare one.
    """
    if not window.draws or window.fit is None:
        return 0.0
    draws, logs = np.array(window.draws), np.array(window.draw_log_targets)
    best, total = np.argsort(logs - window.fit.log_density(draws))[-2:], 0.0
    for draw, first in zip(draws[best], logs[best], strict=True):
        if first - sampler.log_targets([draw])[0] > 2.5:
            fresh = sampler.log_targets([draw] * 12)
            if fresh.min() > -np.inf and first > fresh.mean() + 1.5 + 5 * fresh.std():
                total += math.exp(2 * min(first - fresh.mean(), 20))
    return total / window.fits.count
