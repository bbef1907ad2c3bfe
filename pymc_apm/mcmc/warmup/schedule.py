"""The order of events in warm-up, and its verdict when tuning ends."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.estimator import Array
from pymc_apm.mcmc.messages import Outbox
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker
from pymc_apm.mcmc.warmup import fitting
from pymc_apm.mcmc.warmup.correlation import CorrelationControl
from pymc_apm.mcmc.warmup.noise import choose_anchor, measure
from pymc_apm.mcmc.warmup.particles import ParticleControl
from pymc_apm.mcmc.warmup.search import SWEEPS, Search
from pymc_apm.mcmc.warmup.windows import History, Window

_MOST_STEPS = 200
_MOST_STEPS_IN_TROUBLE = 10  # when no N tames the noise, more steps only delay the bad news
# Thinning by 0.6 of the inefficiency gives an ESS above half the draws, and wastes 12%.
_STEPS_PER_INEFFICIENCY = 0.6
_TRIAL_FIT_SHARE = 0.15
_WALKS_PER_STIR = 4


def default_target_sigma(settings: Settings, dimension: int, fit_share: float = 0.0) -> float:
    """Return the noise to aim for, between the optima of the two kinds of move."""
    if settings.target_sigma is not None:
        return settings.target_sigma
    if settings.correlation is not None:
        return optimal.CORRELATED_SIGMA
    ends = (optimal.walk_sigma(dimension), optimal.INDEPENDENCE_SIGMA)
    return float(np.interp(fit_share, (0.3, 0.7), ends))


def _first_window(dimension: int) -> Window:
    return Window(60 + 40 * dimension)


@dataclass
class Warmup:
    """One chain's progress through the default adaptation."""

    search: Search | None
    window: Window
    history: History = field(default_factory=History)
    particles: ParticleControl = field(default_factory=ParticleControl)
    correlation: CorrelationControl = field(default_factory=CorrelationControl)
    climbing: bool = True
    inefficiency: float = 1.0
    fit_share: float = 0.0
    troubled_windows: int = 0

    @classmethod
    def begin(cls, settings: Settings, dimension: int) -> "Warmup":
        search = Search.begin(dimension) if settings.learns_proposal else None
        return cls(search, _first_window(dimension))

    def steps_per_draw(self, dimension: int) -> int:
        """Return the transitions for the next warm-up draw: learning needs more than sampling."""
        if self.search is not None:
            return 2 * self.search.sweep_length
        return max(self._steps(), dimension + 2)

    def _steps(self) -> int:
        most = _MOST_STEPS_IN_TROUBLE if self.troubled_windows else _MOST_STEPS
        return min(math.ceil(_STEPS_PER_INEFFICIENCY * self.inefficiency), most)

    def move(self, walker: Walker, settings: Settings, outbox: Outbox) -> bool:
        """Make one warm-up move and learn from it; return whether the position changed."""
        if self.search is not None:
            if not (self.search.sweeps or self.search.cursor):
                self._tune_noise(walker, settings, walker.state.position, 12)
            moved = self.search.move(walker)
            if self.search.round_over:
                self._end_round(self.search, walker, settings)
            return moved

        window = self.window
        if window.count == window.length:
            self._end_window(walker, settings, outbox)
            window = self.window
        if walker.progress.stalled > max(50, 10 * self._steps()):
            walker.refresh(walker.stream.seeds(1)[0])
        if settings.learns_proposal and window.stirs.count < min(
            window.walks.count // _WALKS_PER_STIR, 20 + window.count // 20
        ):
            window.stirs.add(walker.stir(1))
        before = walker.state.position
        moved = walker.transition()
        window.record(walker, before)
        return moved

    def _end_round(self, search: Search, walker: Walker, settings: Settings) -> None:
        self.climbing = search.is_climbing()
        rows = np.array(search.path[-SWEEPS:])
        walker.set_proposal(replace(walker.tuning.proposal, root=np.diag(search.scales())))
        if self.climbing:
            anchor = walker.state.position
        else:
            anchor = choose_anchor(walker, rows, np.array(search.levels[-SWEEPS:]))
        self._tune_noise(walker, settings, anchor, 24)
        tuning = walker.tuning
        tunable = settings.learns_particles and not self._trouble(walker, settings)
        too_noisy = tunable and tuning.sigma_hat > 2 * tuning.target_sigma
        if search.end_round(self.climbing) and not too_noisy:
            self.search = None

    def _end_window(self, walker: Walker, settings: Settings, outbox: Outbox) -> None:
        window, tuning, dimension = self.window, walker.tuning, walker.state.position.size
        self._learn_moves(walker, settings)
        tuning.target_sigma = default_target_sigma(settings, dimension, self.fit_share)
        anchor = walker.state.position
        if not self.climbing:
            anchor = choose_anchor(walker, self.history.rows(), self.history.levels())
        self._tune_noise(walker, settings, anchor, min(max(window.length // 8, 60), 250))
        self.troubled_windows = self.troubled_windows + 1 if self._trouble(walker, settings) else 0
        if self.troubled_windows >= 2 and not self.climbing:
            self._report_trouble(walker, settings, outbox)
        if self.climbing:
            self.window = Window(window.length)
        else:
            longest = max(600, round(250 * self.inefficiency), _first_window(dimension).length)
            self.window = Window(min(round(1.25 * window.length), longest))

    def _learn_moves(self, walker: Walker, settings: Settings) -> None:
        """Take in the current window, and update the proposal and the inefficiency."""
        tuning, history, dimension = walker.tuning, self.history, walker.state.position.size
        noise = tuning.sigma_hat if tuning.sigma_hat < 3 else 3.0
        # A correlated chain's estimate drifts far and slowly, and says nothing about climbing.
        spread = math.inf if tuning.correlation else 2 * math.sqrt(dimension / 2 + noise**2)
        self.climbing = history.add(self.window, spread)
        self.inefficiency = history.inefficiency()
        if not settings.learns_proposal:
            return
        correction = fitting.scale_correction(self.window, tuning.sigma_hat, dimension)
        size = history.effective_size()
        proposal = fitting.refit(tuning.proposal, correction, history.rows(), size)
        if settings.walk is None and not self.climbing and size > 3 * dimension:
            self.fit_share = fitting.fit_share(history.windows[-3:])
            proposal = replace(proposal, fit_share=max(self.fit_share, _TRIAL_FIT_SHARE))
        else:
            self.fit_share = 0.0
            scale = settings.walk and settings.walk.scale
            proposal = replace(proposal, fit_share=0.0, scale=scale or proposal.scale)
        walker.set_proposal(proposal)

    def _tune_noise(self, walker: Walker, settings: Settings, anchor: Array, count: int) -> None:
        if settings.epochs is not None:
            return
        zeros = walker.likelihood.zeros
        walker.tuning.sigma_hat = measure(walker, anchor, count)
        mostly_zero = walker.likelihood.zeros - zeros > count / 2
        if settings.correlation == "auto":
            sampling = self.search is None and not self.climbing
            history = self.history if sampling else None
            self.correlation.update(walker, settings, anchor, count, history)
        elif settings.learns_particles:
            # The noise on the way to the posterior is no reason to pay for particles.
            self.particles.update(walker, settings, anchor, count, mostly_zero or not self.climbing)

    def _trouble(self, walker: Walker, settings: Settings) -> bool:
        """Whether the noise is too large and N can do no more about it."""
        tuning = walker.tuning
        if not settings.learns_particles:
            return False
        at_limit = tuning.n_particles >= settings.max_particles
        return bool(self.particles.flat) or (
            at_limit and tuning.sigma_hat > 1.2 * tuning.target_sigma
        )

    def _report_trouble(self, walker: Walker, settings: Settings, outbox: Outbox) -> None:
        tuning = walker.tuning
        if self.particles.flat:
            outbox.send("flat_noise", **self.particles.flat)
        elif self._trouble(walker, settings):
            details = {"sigma": tuning.sigma_hat, "target": tuning.target_sigma}
            outbox.send("max_particles", n=tuning.n_particles, **details)

    def finish(self, walker: Walker, settings: Settings, outbox: Outbox) -> None:
        """Freeze the tuning, without calling the estimator, and say if it is not to be trusted."""
        tuning = walker.tuning
        if self.search is not None:
            if self.search.sweeps:
                walker.set_proposal(replace(tuning.proposal, root=np.diag(self.search.scales())))
        elif self.window.count > self.window.length / 3:
            self._learn_moves(walker, settings)
        walker.set_proposal(replace(tuning.proposal, fit_share=self.fit_share))
        tuning.steps_per_draw = settings.steps_per_draw or self._steps()
        self._report_trouble(walker, settings, outbox)
        if reason := self._unsettled(walker, settings):
            outbox.send("short_warmup", reason=reason)

    def _unsettled(self, walker: Walker, settings: Settings) -> str | None:
        tuning = walker.tuning
        if self._trouble(walker, settings):
            return None  # a longer warm-up is not the remedy
        if not self.history.windows:
            searched = self.search.sweeps if self.search else self.window.count
            if searched:
                return "it ended while still looking for the posterior"
            return "it ended before any tuning was done"
        if self.climbing:
            return "the log posterior was still rising"
        draws = self.history.count / self.inefficiency
        if draws < 15 + walker.state.position.size:
            return f"it saw only about {draws:.0f} independent draws"
        learns_noise = settings.learns_particles or settings.correlation == "auto"
        if learns_noise and tuning.sigma_hat > 1.6 * tuning.target_sigma:
            return f"the noise was {tuning.sigma_hat:.2f}, not yet {tuning.target_sigma:.2f}"
        return None
