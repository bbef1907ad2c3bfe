"""One chain from start to finish: transitions grouped into draws, with their statistics."""

import contextlib
import math
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.epochs import Epochs
from pymc_apm.mcmc.estimator import Estimator
from pymc_apm.mcmc.likelihood import Likelihood
from pymc_apm.mcmc.messages import Outbox, to_flags
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.snapshot import pack, unpack
from pymc_apm.mcmc.start import find_start
from pymc_apm.mcmc.streams import Stream
from pymc_apm.mcmc.walker import Target, Tuning, Walker
from pymc_apm.mcmc.warmup.correlation import FIRST_CORRELATION
from pymc_apm.mcmc.warmup.moves import target_sigma
from pymc_apm.mcmc.warmup.schedule import Warmup
from pymc_apm.mcmc.watchers import AUDIT_EVERY, Watchers, audit, look_for_costly_times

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
}
#: The ``estimate_seed`` of a correlated chain, whose estimates no single seed repeats.
NO_SEED = -1


def _first_tuning(settings: Settings, position: Array) -> Tuning:
    dimension, walk = position.size, settings.walk
    root = 0.1 * np.eye(dimension)
    if walk is not None and walk.cov is not None:
        root = np.linalg.cholesky(walk.cov)
    scale = (walk and walk.scale) or optimal.walk_scale(dimension)
    return Tuning(
        Proposal(position, root, scale),
        settings.n_particles,
        FIRST_CORRELATION if settings.correlation == "auto" else settings.correlation,
        target_sigma(settings, dimension),
        settings.steps_per_draw or 1,
    )


class Chain:
    """A pseudo-marginal chain. Call `start` or `restore`, then `draw` repeatedly."""

    def __init__(
        self, target: Target, estimator: Estimator, settings: Settings, flags: int = 0
    ) -> None:
        self.flags = flags  # of the warnings given before the run
        self.target = target
        self.settings = settings
        self.likelihood = Likelihood(estimator, target.describe)
        self._version = getattr(engine_of(estimator), "version", 0)
        self.one_thread: Any = contextlib.nullcontext
        self.walker: Walker
        self.warmup: Warmup | None = None
        self.epochs: Epochs | None = None
        self.outbox = Outbox()
        self.warming_up = True
        self.draws = 0  # since the start, then since the end of tuning
        self.watchers = Watchers()

    def start(self, position: Array, key: list[int]) -> None:
        """Begin at ``position``, with the random numbers that belong to ``key``."""
        settings = self.settings
        self._make_walker(Stream(key), _first_tuning(settings, position))
        self.place(position)
        audit(self.walker, self.outbox)
        position = self.walker.state.position
        if settings.needs_warmup:
            self.warmup = Warmup.begin(settings, position)
        if settings.epochs is not None:
            self.epochs = Epochs(position, np.zeros(position.size))

    def place(self, position: Array) -> None:
        """Put the chain at or near ``position``, with a new estimate."""
        self.walker.state = find_start(self.walker, self.walker.unwound(position), self.settings)

    def _make_walker(self, stream: Stream, tuning: Tuning) -> None:
        self.walker = walker = Walker(self.target, self.likelihood, stream, tuning)
        walker.one_thread = self.one_thread
        if self.settings.epochs is not None:  # Algorithm 1, to the letter
            walker.keeps_auxiliary, tuning.prior_guard = self.likelihood.recycles, math.inf
        if self.settings.learns_proposal:
            walker.angles = self.target.angles

    def update_prior(self) -> None:
        """Follow a change in variables that the estimator cannot see; the estimate stays."""
        state = self.walker.state
        state.log_prior = self.target.evaluate(state.position)[0]

    def stop_tuning(self) -> None:
        """Freeze what warm-up has learnt."""
        if self.warmup is not None:
            self.warmup.finish(self.walker, self.settings, self.outbox)
        self.watchers.end_tuning(self.walker, self.settings, self.outbox, self.draws)
        self.warmup, self.warming_up, self.draws = None, False, 0
        self.walker.progress.stalled = 0

    def draw(self) -> dict[str, Any]:
        """Make one draw's transitions and return its statistics."""
        walker, likelihood = self.walker, self.likelihood
        tuning = walker.tuning
        self.draws += 1
        walker.far_below = None
        steps, accepted = tuning.steps_per_draw, 0
        if self.warmup is None and self.epochs is None:
            for _ in range(steps):
                accepted += walker.transition()
        else:
            steps, accepted = self._adaptive_draw()
        if self.warming_up:
            self.watchers.watch_tuning(walker, accepted, steps)
        else:
            self.watchers.watch_sampling(walker, self.outbox, self.draws, accepted)

        state = walker.state
        calls, zeros = likelihood.calls, likelihood.zeros
        likelihood.calls = likelihood.zeros = 0
        return {
            "n_particles": tuning.n_particles,
            "sigma_hat": tuning.sigma_hat,
            "target_sigma": tuning.target_sigma,
            "correlation": tuning.correlation or 0.0,
            "accept_rate": accepted / steps if steps else self.watchers.rate,
            "steps_per_draw": steps,
            "estimator_calls": calls,
            "zero_estimates": zeros,
            "log_likelihood_estimate": state.log_estimate,
            "estimate_seed": state.seed if state.normals is None else NO_SEED,
            "estimate_particles": state.n_particles,
            "message_flags": self.flags | to_flags(self.outbox.sent),
            "estimator_version": self._version,
        }

    def _adaptive_draw(self) -> tuple[int, int]:
        """Return the number of moves made, and of those accepted."""
        walker, warmup, steps = self.walker, self.warmup, self.walker.tuning.steps_per_draw
        was_learning = warmup is not None and warmup.burn_in is None
        if warmup is not None:
            warmup.draws += 1
            # Algorithm 1 goes on adapting, so its chain must not rest.
            least = steps if self.epochs else 0
            steps = self.settings.steps_per_draw or max(warmup.steps_per_draw(walker), least)
        before = walker.tuning.n_particles
        accepted = sum(self._adaptive_transition() for _ in range(steps))
        if was_learning and walker.tuning.n_particles > before:
            look_for_costly_times(walker, self.outbox)
        if (
            warmup
            and was_learning
            and (self.draws % AUDIT_EVERY == 0 or warmup.burn_in is not None)
        ):
            audit(walker, self.outbox)
        return steps, accepted

    def _adaptive_transition(self) -> bool:
        walker, settings, warmup = self.walker, self.settings, self.warmup
        searching = warmup is not None and warmup.expedition is not None
        moved = warmup.move(walker, settings, self.outbox) if warmup else walker.transition()
        if self.epochs is not None and settings.epochs is not None:
            if searching:  # Algorithm 1 begins where the search ends
                self.epochs.anchor = walker.state.position
                return moved
            self.epochs.update(walker, settings.epochs, settings.max_particles)
            tuning = walker.tuning
            if tuning.n_particles >= settings.max_particles and (
                tuning.sigma_hat > 1.5 * tuning.target_sigma
            ):
                details = {"sigma": tuning.sigma_hat, "target": tuning.target_sigma}
                self.outbox.send("max_particles", n=tuning.n_particles, **details)
        return moved

    def side_generator(self, purpose: int = 0) -> np.random.Generator:
        """Return random numbers that belong to the latest draw, and leave the chain's own alone."""
        return np.random.default_rng(
            [*self.walker.stream.key, 0, self.warming_up + 2 * purpose, self.draws]
        )

    def snapshot(self) -> dict[str, Any]:
        """Return the whole state between two draws, as plain data."""
        walker = self.walker
        return pack(
            {
                "stream": walker.stream,
                "tuning": walker.tuning,
                "state": walker.state,
                "progress": walker.progress,
                "warmup": self.warmup,
                "epochs": self.epochs,
                "outbox": self.outbox,
                "warming_up": self.warming_up,
                "draws": self.draws,
                "watchers": self.watchers,
            }
        )

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Continue from a `snapshot`."""
        saved = unpack(snapshot)
        self._make_walker(saved["stream"], saved["tuning"])
        self.walker.state, self.walker.progress = saved["state"], saved["progress"]
        self.warmup, self.epochs, self.outbox = saved["warmup"], saved["epochs"], saved["outbox"]
        self.warming_up, self.draws = saved["warming_up"], saved["draws"]
        self.watchers = saved["watchers"]
