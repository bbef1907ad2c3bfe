"""One chain from start to finish: transitions grouped into draws, with their statistics."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.adaptation.correlation import FIRST_CORRELATION
from pymc_apm.mcmc.adaptation.noise import target_sigma
from pymc_apm.mcmc.adaptation.schedule import PHASES, Adaptation
from pymc_apm.mcmc.epochs import Epochs
from pymc_apm.mcmc.estimator import Estimator
from pymc_apm.mcmc.filter_audit import around, find_difference
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in
from pymc_apm.mcmc.likelihood import Likelihood
from pymc_apm.mcmc.messages import MessageQueue, to_flags
from pymc_apm.mcmc.monitor import AUDIT_EVERY, Monitor, audit, look_for_costly_times
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.snapshot import pack, unpack
from pymc_apm.mcmc.start import find_start
from pymc_apm.mcmc.state import PRIOR_GUARD, Target, Tuning
from pymc_apm.mcmc.streams import Stream
from pymc_apm.mcmc.transition import Sampler

STATISTICS: dict[str, type] = {
    "n_particles": np.int64,
    "sigma_hat": np.float64,
    "target_sigma": np.float64,
    "correlation": np.float64,
    "accept_rate": np.float64,
    "steps_per_draw": np.int64,
    "estimator_calls": np.int64,
    "zero_estimates": np.int64,
    "log_likelihood_estimate": np.float64,
    "estimate_seed": np.int64,
    "estimate_particles": np.int64,
    "message_flags": np.int64,
    "estimator_version": np.int64,
    "gradient_calls": np.int64,
    "divergent_trajectories": np.int64,
    "warmup_phase": np.int64,
}
#: The ``estimate_seed`` of a correlated chain, whose estimates no single seed repeats.
NO_SEED = -1
#: The warm-up draws at which compiled filters are compared with NumPy, on the way to the posterior.
_COMPARED_AT = (32, 128, 512)
_COMPARING = 100  # the purpose of those random numbers
_ONE_CHAIN = (
    " Each chain looks for such a difference by itself, and one that is rare may escape another "
    "chain, so sample again once it is mended."
)
_OF_SAMPLER = ("stream", "tuning", "state", "progress")
_OF_CHAIN = ("adaptation", "epochs", "messages", "warming_up", "draws", "monitor")


def _first_tuning(settings: Settings, position: Array) -> Tuning:
    dimension, walk = position.size, settings.walk
    root = np.full(dimension, 0.1)
    if walk is not None and walk.cov is not None:
        root = np.linalg.cholesky(walk.cov)
    scale = (walk and walk.scale) or optimal.walk_scale(dimension)
    return Tuning(
        Proposal(position, root, scale),
        settings.n_particles,
        FIRST_CORRELATION if settings.correlation == "auto" else settings.correlation,
        target_sigma(settings, dimension),
        settings.steps_per_draw or 1,
        prior_guard=PRIOR_GUARD if settings.epochs is None else math.inf,  # Algorithm 1 has none
    )


class Chain:
    """A pseudo-marginal chain. Call `start` or `restore`, then `draw` repeatedly."""

    def __init__(
        self, target: Target, estimator: Estimator, settings: Settings, flags: int = 0
    ) -> None:
        self.target, self.settings = target, settings
        self.flags = flags  # of the warnings given before the run
        self.likelihood = Likelihood(estimator, target.describe)
        self.one_thread: Any = contextlib.nullcontext
        self.sampler: Sampler
        self.adaptation: Adaptation | None = None
        self.epochs: Epochs | None = None
        self.messages, self.monitor = MessageQueue(), Monitor()
        self.warming_up = True
        self.draws = 0  # since the start, then since the end of tuning

    def start(self, position: Array, key: list[int]) -> None:
        """Begin at ``position``, with the random numbers that belong to ``key``."""
        settings = self.settings
        self._make_sampler(Stream(key), _first_tuning(settings, position))
        self._compare_filters([position])
        self._begin_warmup(position)

    def _begin_warmup(self, position: Array) -> None:
        settings = self.settings
        self.place(position)
        audit(self.sampler, self.messages)
        if settings.needs_warmup:
            self.adaptation = Adaptation.begin(self.sampler, settings)
        if settings.epochs is not None:
            self.epochs = Epochs(self.sampler.state.position, np.zeros(position.size))

    def place(self, position: Array) -> None:
        """Put the chain at or near ``position``, with a new estimate."""
        sampler = self.sampler
        with filters_in(sampler.mode):
            sampler.state, tuning = find_start(sampler, sampler.unwound(position), self.settings)
        sampler.retune(tuning)

    def _compare_filters(self, positions: list[Array]) -> bool:
        """Go over to NumPy if a compiled filter differs from it there; return whether one did."""
        sampler = self.sampler
        if not sampler.filters or sampler.mode is FilterMode.NUMPY:
            return False
        with filters_in(sampler.mode):
            problem = find_difference(sampler, positions, self.side_generator(_COMPARING))
        if problem:
            # The message is also the chain's record of its mode.
            self.messages.send("uncompiled", problem=problem + _ONE_CHAIN)
            sampler.mode = FilterMode.NUMPY
        return bool(problem)

    def _posterior_points(self) -> list[Array]:
        is_learnt = self.adaptation is not None and not self.adaptation.is_learning
        return around(self.sampler, is_learnt, self.side_generator(_COMPARING))

    def _audit_filters(self, has_just_learnt: bool) -> None:
        """Compare them in warm-up, which begins again if it has learnt from the wrong model."""
        sampler, adaptation = self.sampler, self.adaptation
        if has_just_learnt:
            positions = self._posterior_points()
        elif self.draws in _COMPARED_AT and (adaptation is None or adaptation.is_learning):
            positions = [sampler.state.position]
        else:
            return
        if self._compare_filters(positions):
            position = sampler.state.position
            sampler.retune(_first_tuning(self.settings, position))
            self._begin_warmup(position)

    def _make_sampler(self, stream: Stream, tuning: Tuning) -> None:
        self.sampler = sampler = Sampler(self.target, self.likelihood, stream, tuning)
        sampler.one_thread = self.one_thread
        sampler.keeps_auxiliary = self.settings.epochs is not None and self.likelihood.recycles
        sampler.angles = self.target.angles if self.settings.learns_proposal else []

    def update_prior(self, position: Array | None = None) -> None:
        """Follow a change in variables that the estimator cannot see; the estimate stays."""
        sampler = self.sampler
        if position is not None:
            position = sampler.unwound(position)
            sampler.state = replace(sampler.state, position=position, log_fit=None)
        sampler.state.log_prior, sampler.point = (
            self.target.evaluate(sampler.state.position)[0],
            None,
        )

    def stop_tuning(self) -> None:
        """Freeze what warm-up has learnt, and whether the filters run compiled."""
        adaptation, position = self.adaptation, self.sampler.state.position
        was_compared = adaptation is not None and not adaptation.is_learning
        has_more = self.sampler.filters and not was_compared
        if self._compare_filters(self._posterior_points() if has_more else [position]):
            self.place(position)  # the estimate that it carries came from the compiled code
            self.messages.send(
                "short_warmup", reason="it ran on a filter that was compiled wrongly"
            )
        with filters_in(self.sampler.mode):
            self._freeze()

    def _freeze(self) -> None:
        if self.adaptation is not None:
            self.adaptation.finish(self.sampler, self.settings, self.messages)
        self.monitor.end_tuning(self.sampler, self.settings, self.messages, self.draws)
        self.adaptation, self.warming_up, self.draws = None, False, 0
        self.sampler.progress.stalled = 0

    def draw(self) -> dict[str, Any]:
        """Make one draw's transitions and return its statistics."""
        sampler, adaptation = self.sampler, self.adaptation
        self.draws += 1
        sampler.far_below, sampler.gradient_calls, sampler.divergences = None, 0, 0
        steps, accepted = sampler.tuning.steps_per_draw, 0
        was_learning = adaptation is not None and adaptation.is_learning
        with filters_in(sampler.mode):
            if adaptation is None and self.epochs is None:
                for _ in range(steps):
                    accepted += sampler.transition()
            else:
                steps, accepted = self._adaptive_draw()
        if self.warming_up and sampler.filters:
            self._audit_filters(bool(was_learning and adaptation and not adaptation.is_learning))
        return self._report(steps, accepted)

    def _report(self, steps: int, accepted: int) -> dict[str, Any]:
        """Let the monitor see the latest draw, and return its statistics."""
        sampler, likelihood = self.sampler, self.likelihood
        if self.warming_up:
            self.monitor.watch_tuning(sampler, accepted, steps)
        else:
            self.monitor.watch_sampling(sampler, self.messages, self.draws, accepted)
            if (
                self.target.surrogate
                and self.settings.allows_trajectories
                and not self.settings.steps_per_draw
            ):
                self.monitor.watch_mixing(sampler, self.messages, self.draws)
            likelihood.engine.inspect(self)

        state, tuning = sampler.state, sampler.tuning
        calls, zeros = likelihood.calls, likelihood.zeros
        likelihood.calls = likelihood.zeros = 0
        return {
            "n_particles": tuning.n_particles,
            "sigma_hat": tuning.sigma_hat,
            "target_sigma": tuning.target_sigma,
            "correlation": tuning.correlation or 0.0,
            "accept_rate": accepted / steps if steps else self.monitor.rate,
            "steps_per_draw": steps,
            "estimator_calls": calls,
            "zero_estimates": zeros,
            "log_likelihood_estimate": state.log_estimate,
            "estimate_seed": state.seed if state.normals is None else NO_SEED,
            "estimate_particles": state.n_particles,
            "message_flags": self.flags | to_flags(self.messages.sent),
            "estimator_version": likelihood.engine.version,
            "gradient_calls": sampler.gradient_calls,
            "divergent_trajectories": sampler.divergences,
            "warmup_phase": PHASES.index(self.adaptation.phase.name) if self.adaptation else 0,
        }

    def _adaptive_draw(self) -> tuple[int, int]:
        """Return the number of moves made, and of those accepted."""
        sampler, adaptation, before = self.sampler, self.adaptation, self.sampler.tuning
        steps, was_learning = before.steps_per_draw, adaptation and adaptation.is_learning
        if adaptation:
            least = steps if self.epochs else 0  # Algorithm 1 goes on, so its chain must not rest
            wanted = adaptation.begin_draw(sampler, self.settings, self.messages)
            steps = self.settings.steps_per_draw or max(wanted, least)
        accepted = sum(self._adaptive_move() for _ in range(steps))
        if adaptation and was_learning:
            if sampler.tuning.n_particles > before.n_particles:
                look_for_costly_times(sampler, self.messages)
            if self.draws % AUDIT_EVERY == 0 or not adaptation.is_learning:
                audit(sampler, self.messages)
        return steps, accepted

    def _adaptive_move(self) -> bool:
        sampler, settings, adaptation = self.sampler, self.settings, self.adaptation
        is_searching = adaptation and not adaptation.phase.makes_transitions
        moved = (
            adaptation.move(sampler, settings, self.messages)
            if adaptation
            else sampler.transition()
        )
        if self.epochs and is_searching:  # Algorithm 1 begins where the search ends
            self.epochs.centre = sampler.state.position
        elif self.epochs:
            sampler.retune(self.epochs.update(sampler, settings, self.messages))
        return moved

    def side_generator(self, purpose: int = 0) -> np.random.Generator:
        """Return random numbers that belong to the latest draw, and leave the chain's own alone."""
        return np.random.default_rng(
            [*self.sampler.stream.key, 0, self.warming_up + 2 * purpose, self.draws]
        )

    def snapshot(self) -> dict[str, Any]:
        """Return the whole state between two draws, as plain data."""
        parts = {name: getattr(self.sampler, name) for name in _OF_SAMPLER}
        return pack(parts | {name: getattr(self, name) for name in _OF_CHAIN})

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Continue from a `snapshot`."""
        saved = unpack(snapshot)
        self._make_sampler(saved["stream"], saved["tuning"])
        self.sampler.state, self.sampler.progress = saved["state"], saved["progress"]
        vars(self).update({name: saved[name] for name in _OF_CHAIN})
        if "uncompiled" in self.messages.sent:
            self.sampler.mode = FilterMode.NUMPY
