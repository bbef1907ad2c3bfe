"""Choosing N at the centre θ̂ of the posterior, and noticing when no N will do.

The aim is the least work per independent draw. With σ the standard deviation of the log estimate,
and c the part of a transition's cost that does not grow with N, in particles, that work is about

    (c + N) exp(σ² / σ_opt²),

where σ_opt is the target of `noise.target_sigma`. That allows for the small c of any call, which is
all that is known of a user's function. If σ² ∝ 1 / N, it is least at

    σ² = σ_opt² N / (c + N).

So σ̂ is measured by repeating the estimate at θ̂, and N is multiplied by the factor that
`NoiseModel` predicts for that σ². Unlike the fixed step of the paper's Algorithm 1, this crosses
orders of magnitude in a few changes. A ``target_sigma`` that the user gives is met as it is.

One mean of bounded weights has another best N; see `averages`.
"""

import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import Tuning
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup.averages import Average, as_average, is_testable
from pymc_apm.warmup.correlation import tuned_correlation
from pymc_apm.warmup.history import History, Window
from pymc_apm.warmup.noise import NOISELESS, NoiseModel, measured, replicate, sigma_of
from pymc_apm.warmup.run import Run

_WORTH_CHECKING = 1000  # below this N, wasted particles cost little
_SPAN, _CHECK_COUNT = 64, 150  # the noise at N is compared with that at N / _SPAN
_VERY_LUCKY, _MOST_LUCK = 8.0, 80.0  # in relative mean square
#: The log of the relative mean square is σ² for log-normal noise. Its root shows a long tail at
#: this many times σ̂, and cannot be measured above this σ̂.
_LONG_TAILED, _MOST_MEASURABLE = 1.5, 2.0
_FADING = 0.9  # a power of the understatement, taken at each window
_INHERITED_COUNT = 80  # the estimates that an earlier run's σ̂ is worth
_TOO_NOISY = 1.2  # over the target
#: Noise is flat if so many more particles leave this share of it; a first look allows for chance.
_FLAT, _PERHAPS_FLAT = 0.8, 0.6
_MOVED = 1.6  # a factor on the noise that shows the chain to be somewhere else
#: An estimate is suspect if a fresh one is lower by this much. It was a rare one if it lies this
#: far, and so many standard deviations more, above several fresh ones.
_SUSPECT, _RARE, _RARE_SDS, _FRESH = 2.5, 1.5, 5, 12


@dataclass
class FlatNoise:
    """The evidence that more particles do not help, and the N to stay at."""

    n: int
    large: int
    sigma: float
    small: int
    small_sigma: float


@dataclass
class NoiseControl:
    """Moves N, or ρ and N, towards the best noise."""

    model: NoiseModel = field(default_factory=NoiseModel)
    checked_at: int = 0
    flat: FlatNoise | None = None
    #: The factor by which σ̂ understates the harm, where the weights have a long tail.
    understatement: float = 1.0
    #: Whether the estimate is one mean of bounded weights, once that has been tested.
    average: Average | None = None
    is_classified: bool = False
    is_inherited: bool = False  # from a warm start, which leaves that test until it matters
    least: int = 1  # the N that averages out the rare, huge weights seen so far

    def inherit(self, sigma: float, has_rule: bool) -> None:
        """Take in the noise of an earlier run. If its N rose in the tails, it was no `Average`."""
        self.is_inherited, self.is_classified = True, has_rule
        if sigma < math.inf:
            self.model.observe(sigma, _INHERITED_COUNT)

    def update(
        self,
        run: Run,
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
        sampler, settings = run.sampler, run.settings
        if settings.epochs is not None:
            return tuning
        logs = replicate(sampler, tuning, centre, count)
        matters = tuning.rule or noise_level(logs) > _MOVED * tuning.target_sigma
        is_due = not self.is_classified and (matters or not self.is_inherited)
        if history and is_due and is_testable(logs):
            self.is_classified, self.average = True, as_average(run, tuning, centre, logs)
        if self.average:
            return self._for_average(run, tuning, logs)
        n, sigma = tuning.n_particles, sigma_of(tuning, logs)
        tuning = replace(tuning, sigma_hat=sigma)
        self.model.observe(sigma, count)
        if settings.correlation == "auto":
            return tuned_correlation(run, tuning, self.model, centre, count, history)
        if not settings.learns_particles:
            return tuning
        if history and run.options.repeats_lucky_estimates:
            self._allow_for_luck(run, history.windows[-1], logs, n)
        if self.flat and not 1 / _MOVED < sigma / self.flat.small_sigma < _MOVED:
            self.flat, self.checked_at = None, 0

        factor = self._best_factor(run, tuning, overhead)
        is_mostly_zero = np.mean(logs == -np.inf) > 0.5
        is_held = is_rising and run.options.holds_n_while_climbing and not is_mostly_zero
        if factor > 1 and (self.flat or is_held):
            return tuning
        if factor > 1 and n >= max(_WORTH_CHECKING, 4 * self.checked_at):
            self._check_for_flat_noise(sampler, tuning, centre)
        wanted = self.flat.n if self.flat and factor > 1 else self._allowed(run, n * factor)

        tuning = replace(tuning, n_particles=wanted)
        if abs(math.log(wanted / n)) < run.options.small_change:
            predicted, count = sigma * (n / wanted) ** (self.model.exponent / 2), 0
            tuning = replace(tuning, sigma_hat=predicted)
        else:
            tuning = measured(sampler, tuning, centre, count)
        self.model.changed(run, wanted / n, sigma, tuning.sigma_hat, count)
        return tuning

    def _for_average(self, run: Run, tuning: Tuning, logs: Array) -> Tuning:
        assert self.average is not None
        self.average.observe(logs, tuning.n_particles)
        n = self._allowed(run, self.average.best_n)
        if abs(math.log(n / tuning.n_particles)) < run.options.small_change / 2:
            n = tuning.n_particles
        return replace(tuning, n_particles=n, sigma_hat=self.average.sigma(n), rule=None)

    def _best_factor(self, run: Run, tuning: Tuning, overhead: float) -> float:
        """Return the factor on N that solves the equation above, by damped iteration."""
        overhead += run.sampler.likelihood.engine.costs.overhead
        target = tuning.target_sigma / self.understatement
        factor = self.model.factor(target)
        for _ in range(8 if run.settings.target_sigma is None and overhead else 0):
            n = tuning.n_particles * factor
            aim = target * math.sqrt(n / (overhead + n))
            factor = (factor**2 * self.model.factor(aim)) ** (1 / 3)
        return factor

    def _allowed(self, run: Run, n: float) -> int:
        """Return the nearest N that suits the estimator and the user."""
        wanted = round(n + 0.2)  # at small N, one too few costs more than one too many
        granule = run.sampler.likelihood.engine.costs.granule
        if wanted > 6 * granule:
            wanted = round(wanted / granule) * granule
        least = max(run.settings.least_particles, self.least)
        return min(max(wanted, least), run.settings.max_particles)

    def _allow_for_luck(self, run: Run, window: Window, logs: Array, n: int) -> None:
        """Aim at less noise if a few estimates were large; raise the least N if they were huge.

        Such a right tail makes the chain stick, while it hardly shows in σ̂. What it adds to the
        relative mean square of the estimates falls as 1 / N, and should be about one.
        """
        if run.settings.target_sigma is not None or not run.is_comparable:
            return
        luck, sigma = _lucky_share(run.sampler, window), noise_level(logs)
        self.understatement **= _FADING
        if luck > _VERY_LUCKY:
            self.least = max(self.least, round(n * min(luck, _MOST_LUCK)))
        elif NOISELESS < sigma < _MOST_MEASURABLE:
            weights = np.exp(logs - logs.max())
            mean_square = max(1.0, np.mean(weights**2) / weights.mean() ** 2) + luck
            understated = math.sqrt(math.log(mean_square)) / sigma
            if understated > _LONG_TAILED:
                most = run.options.most_understatement
                self.understatement = min(max(self.understatement, understated), most)

    def _check_for_flat_noise(self, sampler: Sampler, tuning: Tuning, centre: Array) -> None:
        large = self.checked_at = tuning.n_particles
        if tuning.correlation is not None:
            return
        fewer = replace(tuning, n_particles=large // _SPAN)
        small_sigma = measured(sampler, fewer, centre, _CHECK_COUNT).sigma_hat
        if not _PERHAPS_FLAT * small_sigma < tuning.sigma_hat < math.inf:
            return
        sigma = measured(sampler, tuning, centre, _CHECK_COUNT).sigma_hat
        if _FLAT * small_sigma < sigma < math.inf:
            self.flat = FlatNoise(large // 8, large, sigma, fewer.n_particles, small_sigma)

    def is_in_trouble(self, run: Run, tuning: Tuning) -> bool:
        """Whether the noise is too large and N can do no more about it."""
        at_limit = tuning.n_particles >= run.settings.max_particles
        is_noisy = tuning.sigma_hat > _TOO_NOISY * tuning.target_sigma
        return run.settings.learns_particles and bool(self.flat or (at_limit and is_noisy))

    def report(self, run: Run, tuning: Tuning, shortfall: str = "") -> None:
        """Tell of any trouble, and only otherwise of a ``shortfall`` that more warm-up mends."""
        if self.flat:
            run.messages.send("flat_noise", **asdict(self.flat))
        elif self.is_in_trouble(run, tuning):
            details = {"sigma": tuning.sigma_hat, "target": tuning.target_sigma}
            run.messages.send("max_particles", n=tuning.n_particles, **details)
        elif shortfall:
            run.messages.send("short_warmup", reason=shortfall)


def _lucky_share(sampler: Sampler, window: Window) -> float:
    """Return what the window's luckiest estimates add to the relative mean square of all.

    The draws with the largest weights are estimated afresh. If those estimates are calm and far
    lower, the first was a rare one.
    """
    if not window.draws or window.fit is None:
        return 0.0
    draws, logs = np.array(window.draws), np.array(window.draw_log_targets)
    with one_thread():
        best, total = np.argsort(logs - window.fit.log_density(draws))[-2:], 0.0
    for draw, first in zip(draws[best], logs[best], strict=True):
        if first - sampler.log_targets([draw])[0] > _SUSPECT:
            fresh = sampler.log_targets([draw] * _FRESH)
            if fresh.min() > -np.inf and first > fresh.mean() + _RARE + _RARE_SDS * fresh.std():
                total += math.exp(2 * min(first - fresh.mean(), 20))
    return total / window.fits.count
