"""One chain from start to finish: transitions grouped into draws, with their statistics."""

import math
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.chain import snapshot
from pymc_apm.chain.algorithm_1 import Epochs
from pymc_apm.chain.filter_audit import around, find_difference
from pymc_apm.chain.monitor import AUDIT_EVERY, Monitor, audit, look_for_costly_times
from pymc_apm.chain.start import find_start
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.engine import KeptDraw
from pymc_apm.mcmc.estimator import Estimator
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in
from pymc_apm.mcmc.likelihood import Likelihood
from pymc_apm.mcmc.messages import MessageQueue, to_flags
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.protocols import Target
from pymc_apm.mcmc.sampler import Counts, Progress, Sampler
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.state import PRIOR_GUARD, Tuning
from pymc_apm.mcmc.streams import Stream
from pymc_apm.warmup.correlation import FIRST_CORRELATION
from pymc_apm.warmup.driver import Warmup
from pymc_apm.warmup.inherited import EarlierRun
from pymc_apm.warmup.noise import target_sigma
from pymc_apm.warmup.optimum import Optimum
from pymc_apm.warmup.options import DEFAULTS, Options
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.schedule import PHASES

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
    "particles_spent": np.int64,
    "calls_so_far": np.int64,
}
#: The ``estimate_seed`` of a correlated chain, whose estimates no single seed repeats.
NO_SEED = -1
#: The warm-up draws at which compiled filters are compared with NumPy, on the way to the posterior.
_COMPARED_AT = (32, 128, 512)
_FIRST_DRAWS = 4
_COMPARING = 100  # the purpose of those random numbers
_ONE_CHAIN = (
    " Each chain looks for such a difference by itself, and one that is rare may escape another "
    "chain, so sample again once it is mended."
)
_MOST_CAUGHT_UP = 1000  # draws' worth of warm-up, after another version's
_OF_SAMPLER = ("stream", "tuning", "state", "progress")
_OF_CHAIN = ("epochs", "messages", "warming_up", "draws", "monitor")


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
        self,
        target: Target,
        estimator: Estimator,
        settings: Settings,
        flags: int = 0,
        options: Options = DEFAULTS,
    ) -> None:
        self.target, self.settings, self.options = target, settings, options
        self.flags = flags  # of the warnings given before the run
        self.likelihood = Likelihood(estimator, target.describe)
        self.sampler: Sampler
        self.warmup: Warmup | None = None
        self.epochs: Epochs | None = None
        self.messages, self.monitor = MessageQueue(), Monitor()
        self.warming_up = True
        self.draws = 0  # since the start, then since the end of tuning
        self._is_behind = False  # whether a restored warm-up has had to begin afresh

    @property
    def _run(self) -> Run:
        return Run(self.sampler, self.settings, self.options, self.messages)

    @property
    def _is_learnt(self) -> bool:
        return self.warmup is not None and not self.warmup.is_learning

    def start(
        self,
        position: Array,
        key: list[int],
        optimum: Optimum | None = None,
        earlier: EarlierRun | None = None,
    ) -> None:
        """Begin at ``position``, with the random numbers that belong to ``key``.

        ``optimum`` is that of the surrogate from this position, if it is known. Warm-up takes
        what it can from an ``earlier`` run.
        """
        tuning = _first_tuning(self.settings, position)
        self._make_sampler(
            Stream(key), earlier.tuning(tuning, self.settings) if earlier else tuning
        )
        self._compare_filters([position])
        self._begin_warmup(position, optimum, earlier)

    def go_on_from(self, trial: dict[str, Any], key: list[int]) -> None:
        """Begin where another chain's warm-up stood, with the random numbers of ``key``."""
        self.restore(trial)
        self.sampler.stream, self.sampler.progress, self.draws = Stream(key), Progress(), 0
        assert self.warmup is not None
        self.warmup.reopen()

    @property
    def is_starting(self) -> bool:
        """Whether it has made too few draws for their pace to be known."""
        return self.warming_up and self.draws < _FIRST_DRAWS

    def _make_sampler(self, stream: Stream, tuning: Tuning) -> None:
        settings, likelihood = self.settings, self.likelihood
        angles = self.target.angles if settings.learns_proposal else ()
        recycles = settings.epochs is not None and likelihood.recycles
        self.sampler = Sampler(self.target, likelihood, stream, tuning, angles, recycles)

    def _begin_warmup(
        self, position: Array, optimum: Optimum | None = None, earlier: EarlierRun | None = None
    ) -> None:
        self.place(position)
        audit(self.sampler, self.messages)
        if self.settings.needs_warmup:
            is_there = np.array_equal(self.sampler.state.position, position)
            self.warmup = Warmup.begin(self._run, optimum if is_there else None, earlier)
        if self.settings.epochs is not None:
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
        return around(self.sampler, self._is_learnt, self.side_generator(_COMPARING))

    def _audit_filters(self, has_just_learnt: bool) -> None:
        """Compare them in warm-up, which begins again if it has learnt from the wrong model."""
        sampler = self.sampler
        if has_just_learnt:
            positions = self._posterior_points()
        elif self.draws in _COMPARED_AT and not self._is_learnt:
            positions = [sampler.state.position]
        else:
            return
        if self._compare_filters(positions):
            position = sampler.state.position
            sampler.retune(_first_tuning(self.settings, position))
            self._begin_warmup(position)

    def stop_tuning(self) -> None:
        """Freeze what warm-up has learnt, and whether the filters run compiled."""
        self._catch_up()
        sampler, position = self.sampler, self.sampler.state.position
        has_more = sampler.filters and not self._is_learnt
        if self._compare_filters(self._posterior_points() if has_more else [position]):
            self.place(position)  # the estimate that it carries came from the compiled code
            reason = "it ran on a filter that was compiled wrongly"
            self.messages.send("short_warmup", reason=reason)
        if self.warmup is not None:
            with filters_in(sampler.mode):
                self.warmup.finish(self._run)
        self.monitor.end_tuning(sampler, self.settings, self.messages, self.draws)
        self.warmup, self.warming_up, self.draws = None, False, 0
        sampler.progress.stalled = 0

    def draw(self) -> dict[str, float]:
        """Make one draw's transitions and return its statistics."""
        sampler = self.sampler
        self.draws += 1
        sampler.counts = Counts()
        if self.warmup is None and self.epochs is None:
            with filters_in(sampler.mode):
                sampler.advance(sampler.tuning.steps_per_draw)
            steps, accepted, was_learnt = sampler.counts.transitions, sampler.counts.accepted, True
        else:
            was_learnt = self._is_learnt
            self._catch_up()
            steps, accepted = self._adaptive_draw()
        if self.warming_up:
            if sampler.filters:
                self._audit_filters(self._is_learnt and not was_learnt)
            self.monitor.watch_tuning(sampler, accepted, steps)
        else:
            self._inspect(accepted)
        return self._statistics(steps, accepted)

    def _inspect(self, accepted: int) -> None:
        """Let the monitor and the estimator look over a kept draw."""
        sampler, settings, monitor = self.sampler, self.settings, self.monitor
        monitor.watch_sampling(sampler, self.messages, self.draws, accepted)
        if self.target.surrogate and settings.allows_trajectories and not settings.steps_per_draw:
            monitor.watch_mixing(sampler, self.messages, self.draws)
        low = sampler.counts.far_below, monitor.low_draws
        draw = KeptDraw(self.draws, sampler.state, sampler.tuning, *low, self.side_generator)
        self.likelihood.engine.inspect(draw, self.target, self.messages)

    def _statistics(self, steps: int, accepted: int) -> dict[str, float]:
        sampler, likelihood = self.sampler, self.likelihood
        state, tuning, counts = sampler.state, sampler.tuning, sampler.counts
        calls, zeros, particles = likelihood.calls, likelihood.zeros, likelihood.particles
        likelihood.calls = likelihood.zeros = likelihood.particles = 0
        self.monitor.calls += calls + counts.gradients
        sent = self.messages.sent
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
            "message_flags": self.flags | to_flags(sent) if sent else self.flags,
            "estimator_version": likelihood.engine.version,
            "gradient_calls": counts.gradients,
            "divergent_trajectories": counts.divergences,
            "warmup_phase": PHASES.index(self.warmup.phase.name) if self.warmup else 0,
            "particles_spent": particles,
            "calls_so_far": self.monitor.calls,
        }

    def _adaptive_draw(self) -> tuple[int, int]:
        """Return the number of moves made, and of those accepted."""
        sampler, warmup, before = self.sampler, self.warmup, self.sampler.tuning
        steps, was_learning = before.steps_per_draw, warmup and warmup.is_learning
        if warmup:
            least = steps if self.epochs else 0  # Algorithm 1 goes on, so its chain must not rest
            wanted = warmup.begin_draw(self._run)
            steps = self.settings.steps_per_draw or max(wanted, least)
        if not steps:
            return 0, 0
        left, accepted = steps, 0
        with filters_in(sampler.mode):
            while left:
                made, moved = self._adaptive_moves(left)
                left, accepted = left - made, accepted + moved
            if warmup and was_learning:
                if sampler.tuning.n_particles > before.n_particles:
                    look_for_costly_times(sampler, self.messages)
                if self.draws % AUDIT_EVERY == 0 or not warmup.is_learning:
                    audit(sampler, self.messages)
        return steps, accepted

    def _adaptive_moves(self, most: int) -> tuple[int, int]:
        sampler, warmup, epochs = self.sampler, self.warmup, self.epochs
        is_searching, before = warmup and warmup.is_searching, sampler.counts.accepted
        if warmup:
            outcome = warmup.move(self._run, 1 if epochs else most)
        else:
            sampler.advance(1)
            outcome = 1, sampler.counts.accepted - before
        if epochs and is_searching:  # Algorithm 1 begins where the search ends
            epochs.centre = sampler.state.position
        elif epochs:
            sampler.retune(epochs.update(sampler, self.settings, self.messages))
        return outcome

    def _catch_up(self) -> None:
        """Finish at once a warm-up that began afresh, since few tuning draws may be left for it."""
        for _ in range(_MOST_CAUGHT_UP if self._is_behind else 0):
            if not self._is_learnt:
                self._adaptive_draw()
        self._is_behind = False

    def side_generator(self, purpose: int = 0) -> np.random.Generator:
        """Return random numbers that belong to the latest draw, and leave the chain's own alone."""
        stage = 2 * purpose + (1 if self.warming_up else 0)
        return np.random.default_rng([*self.sampler.stream.key, 0, stage, self.draws])

    def snapshot(self) -> dict[str, Any]:
        """Return the whole state between two draws, as plain data."""
        parts = {name: getattr(self.sampler, name) for name in _OF_SAMPLER}
        parts |= {name: getattr(self, name) for name in _OF_CHAIN}
        return snapshot.pack(parts) | {"warmup": self.warmup and snapshot.pack_warmup(self.warmup)}

    def restore(self, stored: dict[str, Any]) -> None:
        """Continue from a `snapshot`. Another version's warm-up leaves its position and tuning."""
        saved = {name: snapshot.unpack(stored[name]) for name in (*_OF_SAMPLER, *_OF_CHAIN)}
        self._make_sampler(saved["stream"], saved["tuning"])
        self.sampler.state, self.sampler.progress = saved["state"], saved["progress"]
        vars(self).update({name: saved[name] for name in _OF_CHAIN})
        if "uncompiled" in self.messages.sent:
            self.sampler.mode = FilterMode.NUMPY
        self.warmup = stored["warmup"] and snapshot.unpack_warmup(stored["warmup"])
        self._is_behind = bool(stored["warmup"]) and self.warmup is None
        if self._is_behind:
            is_learning = stored["warmup"]["is_learning"]
            self.warmup = Warmup.begin(self._run) if is_learning else Warmup.at_its_end(self._run)
