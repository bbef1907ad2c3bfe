"""The order of the phases, and the one place where warm-up changes a chain's tuning."""

import math
from dataclasses import dataclass, field, replace

from pymc_apm.mcmc.adaptation.burn_in import BurnIn
from pymc_apm.mcmc.adaptation.curvature import Curvature
from pymc_apm.mcmc.adaptation.modes import Modes
from pymc_apm.mcmc.adaptation.optimum import Ascent
from pymc_apm.mcmc.adaptation.particles import NoiseControl
from pymc_apm.mcmc.adaptation.phase import Phase, Run
from pymc_apm.mcmc.adaptation.search import Search
from pymc_apm.mcmc.adaptation.trajectories import Trajectories
from pymc_apm.mcmc.adaptation.windows import FEW_PARAMETERS, Windows
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import Tuning
from pymc_apm.mcmc.transition import Sampler

#: The names of the phases, by the statistic ``warmup_phase``.
PHASES = (
    "sampling",
    *(own.name for own in (Ascent, Search, Curvature, Windows, Trajectories, BurnIn)),
)
_TRIES = 20  # for an estimate above zero at a new N
_RENEWALS, _MOST_UPDATES = 6, 6000  # of a correlated chain's normals


@dataclass
class Adaptation:
    """One chain's progress through the default warm-up."""

    phase: Phase
    modes: Modes
    noise: NoiseControl = field(default_factory=NoiseControl)
    draws: int = 0

    @classmethod
    def begin(cls, sampler: Sampler, settings: Settings) -> "Adaptation":
        position, target = sampler.state.position, sampler.target
        if not settings.learns_proposal:
            return cls(Windows.begin(position.size), Modes(position))
        is_smooth = not (target.integers or target.angles) or position.size > FEW_PARAMETERS
        ascends = target.surrogate and settings.allows_trajectories and is_smooth
        return cls(Ascent() if ascends else Search.begin(position.size), Modes(position))

    def _after(self, phase: Phase, run: Run) -> Phase:
        """Return the phase that follows one that is over."""
        sampler, modes, dimension = run.sampler, self.modes, run.sampler.state.position.size
        if isinstance(phase, Ascent | Search | Curvature):
            mode = phase.result(run)
            # A regression needs estimates that are comparable, which correlated ones are not.
            if mode and isinstance(phase, Search) and sampler.tuning.correlation is None:
                return Curvature(mode, mode)
            if mode:
                modes.add(mode, sampler)
            if modes.found and modes.go_to_next_start(sampler):
                again = Search.begin(dimension, modes.found[0].sds)
                return Ascent() if isinstance(phase, Ascent) else again
            if isinstance(phase, Ascent) and self._goes_by_gradient(sampler):
                return Trajectories.begin(run)
            if modes.found:
                return Windows.begin(dimension, is_informed=isinstance(phase, Ascent))
            return Search.begin(dimension)
        if isinstance(phase, Windows) and phase.is_outdone(run, 1.5):
            _put_into_effect(sampler, phase.frozen(run, sampler.tuning))
            return Trajectories.begin(run, rival=phase.inefficiency)
        _put_into_effect(sampler, phase.conclude(run))
        return BurnIn.begin(sampler.tuning)

    def _goes_by_gradient(self, sampler: Sampler) -> bool:
        """Whether to go straight to trajectories, without trying an independence proposal."""
        surrogate, position = sampler.target.surrogate, sampler.state.position
        assert surrogate is not None
        is_wanted = position.size > FEW_PARAMETERS or (
            surrogate.is_exact and len(self.modes.found) < 2
        )
        has_reals = position.size > len(sampler.target.integers)
        return is_wanted and has_reals and sampler.surrogate_point().log_density > -math.inf

    @property
    def is_learning(self) -> bool:
        return not isinstance(self.phase, BurnIn)

    def _run(self, sampler: Sampler, settings: Settings, messages: MessageQueue) -> Run:
        return Run(sampler, settings, messages, self.modes, self.noise, self.draws)

    def begin_draw(self, sampler: Sampler, settings: Settings, messages: MessageQueue) -> int:
        """Return the number of moves for the next draw: zero once all is learnt."""
        self.draws += 1
        if self.draws == 1:  # so that the progress display starts at once
            return 1
        return self.phase.moves_per_draw(self._run(sampler, settings, messages))

    def move(self, sampler: Sampler, settings: Settings, messages: MessageQueue) -> bool:
        """Make one move of the current phase; return whether the position changed."""
        run, before = self._run(sampler, settings, messages), sampler.state.position
        _put_into_effect(sampler, self.phase.move(run))
        if self.phase.is_over:
            self.phase = self._after(self.phase, run)
            _put_into_effect(sampler, self.phase.enter(run))
        return sampler.state.position is not before

    def finish(self, sampler: Sampler, settings: Settings, messages: MessageQueue) -> None:
        """End warm-up wherever it stands, without calling the estimator."""
        run = self._run(sampler, settings, messages)
        if self.modes.found and not self.phase.makes_transitions:
            self.modes.conclude()
            self.phase = Windows.begin(sampler.state.position.size)
            _put_into_effect(sampler, self.phase.enter(run))
        _put_into_effect(sampler, self.phase.conclude(run))


def _put_into_effect(sampler: Sampler, tuning: Tuning) -> None:
    """Retune the chain, and if N changes, give it an estimate at the new N."""
    old = sampler.tuning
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
