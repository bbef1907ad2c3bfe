"""The order of events in warm-up."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.messages import Outbox
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker
from pymc_apm.mcmc.warmup.clusters import Sample
from pymc_apm.mcmc.warmup.correlation import CorrelationControl
from pymc_apm.mcmc.warmup.edges import Edges
from pymc_apm.mcmc.warmup.moves import Moves, target_sigma, weighs_draws, widen_guard
from pymc_apm.mcmc.warmup.noise import choose_anchor, replicate, sigma_of
from pymc_apm.mcmc.warmup.particles import ParticleControl, lucky_share
from pymc_apm.mcmc.warmup.peaks import Expedition
from pymc_apm.mcmc.warmup.probes import probe
from pymc_apm.mcmc.warmup.search import SWEEPS, Search
from pymc_apm.mcmc.warmup.verdict import MOST_WINDOWS, unsettled
from pymc_apm.mcmc.warmup.windows import History, Window

_MOST_STEPS = 200
_MOST_STEPS_IN_TROUBLE = 10  # when no N tames the noise, more steps only delay the bad news
# Thinning by 0.75 of the inefficiency gives an ESS of two thirds of the draws, and wastes 18%.
_STEPS_PER_INEFFICIENCY = 0.75
_WALKS_PER_STIR = 4
_DRAWS_PER_WINDOW = 12
_COUPLED_DRAWS = 400  # another step's variables move only once per draw


def _first_window(dimension: int) -> int:
    return 100 + 40 * dimension


@dataclass
class Warmup:
    """One chain's progress through the default adaptation."""

    expedition: Expedition | None
    window: Window
    history: History = field(default_factory=History)
    moves: Moves = field(default_factory=Moves)
    particles: ParticleControl = field(default_factory=ParticleControl)
    correlation: CorrelationControl = field(default_factory=CorrelationControl)
    edges: Edges = field(default_factory=Edges)
    climbing: bool = True
    windows: int = 0  # since the chain stopped climbing
    calm_windows: int = 0  # in a row, after which the noise needed no change
    troubled_windows: int = 0
    draws: int = 0
    burn_in: int | None = None  # transitions still to make, once nothing is left to learn

    @classmethod
    def begin(cls, settings: Settings, position: Array) -> "Warmup":
        expedition = Expedition(position, Search.begin(position.size))
        return cls(
            expedition if settings.learns_proposal else None, Window(_first_window(position.size))
        )

    def steps_per_draw(self, walker: Walker) -> int:
        """Return the moves for the next warm-up draw: zero once all is learnt."""
        if self.burn_in is not None:
            return min(self.burn_in, self._steps() + 10) or int(walker.target.is_coupled)
        if self.expedition is not None:
            return 2 * self.expedition.search.sweep_length if self.expedition.search else 1
        least = max(self._steps(), walker.state.position.size + 2)
        if walker.target.is_coupled or self.troubled_windows:
            return least
        return max(least, min(self.window.length // _DRAWS_PER_WINDOW, _MOST_STEPS))

    def _steps(self) -> int:
        most = _MOST_STEPS_IN_TROUBLE if self.troubled_windows else _MOST_STEPS
        # In many dimensions warm-up outweighs the draws, so it pays to make those nearly
        # independent.
        dimension = self.moves.peaks[0].mean.size if self.moves.peaks else 0
        thinning = _STEPS_PER_INEFFICIENCY * np.interp(dimension, (3, 10, 30), (1, 1.25, 2))
        return min(math.ceil(thinning * self.moves.inefficiency), most)

    def move(self, walker: Walker, settings: Settings, outbox: Outbox) -> bool:
        """Make one warm-up move and learn from it; return whether the position changed."""
        if self.expedition is not None:
            return self._explore(self.expedition, walker, settings)
        if self.burn_in is None and self.window.count == self.window.length:
            self._end_window(walker, settings, outbox)
        if self.burn_in is not None:
            self.burn_in = max(self.burn_in - 1, 0)
            return walker.transition()

        window = self.window
        if walker.progress.stalled > max(50, 10 * self._steps()):
            walker.refresh(walker.stream.seeds(1)[0])
        if settings.learns_proposal and window.stirs.count < min(
            window.walks.count // _WALKS_PER_STIR, 20 + window.count // 20
        ):
            window.stirs.add(walker.stir(1))
        before, walker.horizon = walker.state.position, window.length - window.count
        moved = walker.transition()
        window.record(walker, before)
        return moved

    def _explore(self, expedition: Expedition, walker: Walker, settings: Settings) -> bool:
        first = None if expedition.peaks else expedition.search
        if first and not (first.sweeps or first.cursor):
            self._tune_noise(walker, settings, walker.state.position, 12)
        moved = expedition.move(walker)
        if first and first.round_over and self._end_round(first, walker, settings):
            expedition.arrive(walker)
        if expedition.is_over:
            self.expedition = None
            self.moves.begin(walker, settings, expedition.peaks)
            self.window.fit = walker.tuning.proposal.fit
        return moved

    def _end_round(self, search: Search, walker: Walker, settings: Settings) -> bool:
        """Retune the noise during the first climb; return whether that is over."""
        self.climbing = search.is_climbing()
        found: dict[str, Any] = {"mean": walker.state.position, "root": np.diag(search.scales())}
        walker.set_proposal(replace(walker.tuning.proposal, **found))
        if self.climbing:
            anchor = walker.state.position
        else:
            rows = np.array([walker.unwound(row) for row in search.path[-SWEEPS:]])
            anchor = choose_anchor(walker, rows, np.array(search.levels[-SWEEPS:]))
        self._tune_noise(walker, settings, anchor, 20)
        tuning = walker.tuning
        tunable = settings.learns_particles and not self._trouble(walker, settings)
        too_noisy = tunable and tuning.sigma_hat > 2 * tuning.target_sigma
        patience = 2 if tuning.correlation else 1  # a survey will finish the climb
        return search.end_round(self.climbing, patience) and not too_noisy

    def _end_window(self, walker: Walker, settings: Settings, outbox: Outbox) -> None:
        window, tuning, dimension = self.window, walker.tuning, walker.state.position.size
        sample = self._learn_moves(walker, settings)
        # While the fit is still on trial, its share says nothing of the moves to come.
        if self.windows > 3 or self.moves.fit_share > 0.7:
            tuning.target_sigma = target_sigma(settings, dimension, self.moves.fit_share)
        anchor = walker.state.position
        if not self.climbing:
            anchor = choose_anchor(walker, self.history.rows(), self.history.levels())
        effort = tuning.n_particles, 1 - (tuning.correlation or 0.0)
        self._tune_noise(walker, settings, anchor, min(max(window.length // 10, 50), 250))
        change = np.abs(
            np.log(np.divide(effort, (tuning.n_particles, 1 - (tuning.correlation or 0.0))))
        ).max()
        self.troubled_windows = self.troubled_windows + 1 if self._trouble(walker, settings) else 0
        if self.troubled_windows >= 2 and not self.climbing:
            self._report_trouble(walker, settings, outbox)

        if not self.climbing and settings.epochs is None:
            widen_guard(walker, np.array(window.rows))
        if not self.climbing and tuning.correlation is None and settings.epochs is None:
            with walker.one_thread():
                moved = self._explore_tails(walker, settings, outbox, sample, anchor)
            change = max(change, moved / 2)
        self.calm_windows = self.calm_windows + 1 if change < 0.45 else 0

        is_calm = self.calm_windows >= (
            1 if tuning.rule is None and tuning.correlation is None else 2
        )
        if (
            (is_calm and self._has_learnt(walker))
            or self.windows >= MOST_WINDOWS
            or (self.troubled_windows > 3 and not self.climbing)
        ):
            self._freeze(walker, settings, outbox)
            self.burn_in = 20 + 8 * self._steps()
        elif self.climbing:
            self.window = Window(window.length, tuning.proposal.fit)
        else:
            longest = max(1500, round(150 * self.moves.inefficiency), 2 * _first_window(dimension))
            self.window = Window(min(round(1.3 * window.length), longest), tuning.proposal.fit)

    def _explore_tails(
        self, walker: Walker, settings: Settings, outbox: Outbox, sample: Sample, anchor: Array
    ) -> float:
        """Aim the fit and N(θ) at what lies just beyond the draws; return the most log N moved."""
        probes, tunes = (
            probe(walker, sample),
            settings.learns_particles and not self.troubled_windows,
        )
        if tunes:
            self.particles.test_bias(walker, settings, anchor, probes, outbox)
        self.moves.scout(walker, self.history, probes)
        if not tunes or self.particles.is_biased:
            return self.edges.update(walker, probes, sample, anchor, None, 1)
        thermostat, most = self.particles.thermostat, settings.max_particles
        return self.edges.update(walker, probes, sample, anchor, thermostat, most)

    def _has_learnt(self, walker: Walker) -> bool:
        """Whether the windows have seen enough of the posterior, and the last changed little."""
        moves, dimension = self.moves, walker.state.position.size
        if walker.target.is_coupled and self.draws < _COUPLED_DRAWS:
            return False
        if moves.scouts and self.windows < 10:
            return False
        components = 1 if moves.main is None else moves.main.weights.size
        needed = (80 + 20 * dimension) * math.sqrt(components)
        # What is not plainly a Gaussian may have more to show in its tails.
        if weighs_draws(walker) and moves.is_plain(walker):
            return self.windows >= 2 and moves.gain < 0.05 and moves.size >= needed
        return self.windows >= 5 and moves.gain < 0.05 and moves.size >= 3 * needed

    def _learn_moves(self, walker: Walker, settings: Settings) -> Sample:
        """Take in the current window, and update the proposal and the inefficiency."""
        tuning, dimension = walker.tuning, walker.state.position.size
        noise = tuning.sigma_hat if tuning.sigma_hat < 3 else 3.0
        # A correlated chain's estimate drifts far and slowly, and modes differ in height.
        is_level = tuning.correlation or len(self.moves.peaks) > 1
        spread = math.inf if is_level else 2 * math.sqrt(dimension / 2 + noise**2)
        self.climbing = self.history.add(self.window, spread)
        self.windows = 0 if self.climbing else self.windows + 1
        with walker.one_thread():
            return self.moves.learn(walker, settings, self.history, self.climbing)

    def _tune_noise(self, walker: Walker, settings: Settings, anchor: Array, count: int) -> None:
        if settings.epochs is not None:
            return
        tuning, logs = walker.tuning, replicate(walker, anchor, count)
        tuning.sigma_hat = sigma_of(walker, logs)
        sampling = self.expedition is None and not self.climbing
        if settings.correlation == "auto":
            self.correlation.update(
                walker, settings, anchor, count, self.history if sampling else None
            )
        elif settings.learns_particles:
            if sampling and settings.target_sigma is None and weighs_draws(walker):
                self.particles.weigh_tail(
                    logs, lucky_share(walker, self.window), tuning.n_particles
                )
            # The noise on the way to the posterior is no reason to pay for particles.
            may_rise = np.mean(logs == -np.inf) > 0.5 or not self.climbing
            self.particles.update(walker, settings, anchor, count, bool(may_rise))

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

    def _freeze(self, walker: Walker, settings: Settings, outbox: Outbox) -> None:
        """Set the tuning for the kept draws, and say if it is not to be trusted."""
        self.moves.freeze(walker)
        walker.horizon = sys.maxsize
        walker.tuning.steps_per_draw = settings.steps_per_draw or self._steps()
        self._report_trouble(walker, settings, outbox)
        if self.edges.untamed:
            outbox.send("noisy_tail", tails=self.edges.untamed)
        if self.history.windows and (peak := self.moves.missed_peak(self.history)):
            outbox.send("other_mode", where=walker.target.describe(peak.mean))
        # Where N can do no more, a longer warm-up is not the remedy.
        if not self._trouble(walker, settings) and (reason := unsettled(self, walker, settings)):
            outbox.send("short_warmup", reason=reason)

    def finish(self, walker: Walker, settings: Settings, outbox: Outbox) -> None:
        """End warm-up wherever it stands, without calling the estimator."""
        if self.burn_in is not None:
            return
        if expedition := self.expedition:
            if expedition.peaks:
                expedition.conclude()
                self.moves.begin(walker, settings, expedition.peaks)
            elif survey := expedition.survey:
                walker.set_proposal(replace(walker.tuning.proposal, root=survey.best.root))
            elif (search := expedition.search) and search.sweeps:
                walker.set_proposal(replace(walker.tuning.proposal, root=np.diag(search.scales())))
        elif self.window.count > self.window.length / 3:
            self._learn_moves(walker, settings)
        self._freeze(walker, settings, outbox)
