"""Running the phases: the one place where warm-up changes a chain's tuning."""

import math
import sys
from dataclasses import dataclass, replace

from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import PRIOR_GUARD, Tuning
from pymc_apm.warmup import schedule
from pymc_apm.warmup.burn_in import BurnIn
from pymc_apm.warmup.handover import Handover
from pymc_apm.warmup.inherited import EarlierRun
from pymc_apm.warmup.modes import Modes
from pymc_apm.warmup.optimum import Ascent, Optimum
from pymc_apm.warmup.phase import Learnt, ModePhase, Phase
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.search import Search
from pymc_apm.warmup.trajectories import Trajectories
from pymc_apm.warmup.windows import Windows

_TRIES = 20  # for an estimate above zero at a new N
_NEAR = 1.5  # times a mode's bulk, within which some draw of a warm start must lie
_RENEWALS, _MOST_UPDATES = 6, 6000  # of a correlated chain's normals


@dataclass
class Warmup:
    """One chain's progress through the default warm-up."""

    phase: Phase
    learnt: Learnt
    #: The moves in each draw, if this is a trial. Its last phase that learns is not concluded, so
    #: that chains can `reopen` it.
    trial_moves: int = 0

    @classmethod
    def begin(
        cls, run: Run, known: Optimum | None = None, earlier: EarlierRun | None = None
    ) -> "Warmup":
        """``known`` is the surrogate's optimum from the chain's position, if that was sought."""
        if earlier and known and known.mode and not known.mode.covers(earlier.positions, _NEAR):
            earlier = None
        phase = Handover() if earlier else schedule.first_phase(run)
        if isinstance(phase, Ascent):
            phase.optimum = known
        return cls(phase, Learnt(Modes(run.sampler.state.position), earlier=earlier))

    @classmethod
    def at_its_end(cls, run: Run) -> "Warmup":
        """Return one that keeps the chain's tuning."""
        warmup = cls(BurnIn(), Learnt(Modes(run.sampler.state.position)))
        warmup.phase.enter(run, warmup.learnt)
        return warmup

    @property
    def is_learning(self) -> bool:
        return not (isinstance(self.phase, BurnIn) or self.phase.is_over)

    def reopen(self) -> None:
        """Go on from a trial. If that had ended, each chain still makes a window of its own."""
        self.trial_moves = 0
        if self.phase.is_over:
            self.phase.reopen()

    @property
    def is_searching(self) -> bool:
        """Whether its moves are no transitions, but steps towards a mode."""
        return isinstance(self.phase, ModePhase)

    def begin_draw(self, run: Run) -> int:
        """Return the number of moves for the next draw: zero once all is learnt."""
        self.learnt.draws += 1
        if self.learnt.draws == 1:  # so that the progress display starts at once
            return 1
        return self.trial_moves or self.phase.moves_per_draw(run)

    def move(self, run: Run, most: int) -> tuple[int, int]:
        """Make up to ``most`` moves; return how many, and how many of them were accepted."""
        if self.phase.is_over:  # a trial that waits to be reopened
            return most, 0
        sampler, counts = run.sampler, run.sampler.counts
        position, transitions, accepted = (
            sampler.state.position,
            counts.transitions,
            counts.accepted,
        )
        _put_into_effect(sampler, self.phase.move(run, self.learnt, most))
        if self.phase.is_over:
            self._go_on(run)
        if counts.transitions > transitions:
            return counts.transitions - transitions, counts.accepted - accepted
        return 1, 1 if (sampler.state.position != position).any() else 0

    def _go_on(self, run: Run) -> None:
        finished, learnt = self.phase, self.learnt
        if isinstance(finished, Windows) and finished.is_misled:
            return self._begin_cold(run)
        is_rough = isinstance(finished, Search) and finished.is_rough(run)
        if isinstance(finished, ModePhase) and not is_rough:
            learnt.modes.end_search(run, finished.mode)
        following = schedule.next_phase(run, finished, learnt)
        if self.trial_moves and isinstance(following, BurnIn):
            return
        self.phase = following
        if isinstance(self.phase, BurnIn):
            _put_into_effect(run.sampler, finished.conclude(run, learnt))
        elif isinstance(finished, Windows) and isinstance(self.phase, Trajectories):
            _put_into_effect(run.sampler, finished.frozen(run, learnt, run.sampler.tuning))
        _put_into_effect(run.sampler, self.phase.enter(run, learnt))

    def _begin_cold(self, run: Run) -> None:
        """Forget a warm start, and go back to where the chain began."""
        sampler, origin = run.sampler, self.learnt.modes.origin
        sampler.horizon = sys.maxsize
        first = replace(sampler.tuning, n_particles=run.settings.n_particles, rule=None)
        _put_into_effect(sampler, replace(first, prior_guard=PRIOR_GUARD))
        sampler.restart_at(origin, sampler.stream.seeds(_TRIES))
        self.phase, self.learnt = (
            schedule.first_phase(run),
            Learnt(Modes(origin), draws=self.learnt.draws),
        )
        _put_into_effect(sampler, self.phase.enter(run, self.learnt))

    def finish(self, run: Run) -> None:
        """End warm-up wherever it stands, without calling the estimator."""
        if self.learnt.modes.found and self.is_searching:
            self.learnt.modes.keep_weighty()
            self.phase = Windows.begin(run)
            _put_into_effect(run.sampler, self.phase.enter(run, self.learnt))
        _put_into_effect(run.sampler, self.phase.conclude(run, self.learnt))


def _put_into_effect(sampler: Sampler, tuning: Tuning) -> None:
    """Retune the chain, and if N changes, give it an estimate at the new N."""
    old = sampler.tuning
    if tuning is old:
        return
    sampler.retune(tuning)
    if tuning.n_particles == old.n_particles:
        return
    is_renewed = sampler.restart_at(sampler.state.position, sampler.stream.seeds(_TRIES))
    if tuning.correlation is not None and not is_renewed:  # the old normals have the wrong shape
        sampler.retune(replace(tuning, n_particles=old.n_particles))
    elif tuning.correlation is not None:
        # Fresh normals take about 1 / (1 - ρ) moves to reach their law under the posterior. Making
        # those now means that tuning may end at any time.
        updates = math.ceil(_RENEWALS / (1 - tuning.correlation))
        sampler.update_auxiliary(min(updates, _MOST_UPDATES))
