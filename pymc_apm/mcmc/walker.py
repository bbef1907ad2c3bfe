"""The pseudo-marginal transition, and the state it carries."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Params
from pymc_apm.mcmc.likelihood import EstimatorError, Likelihood
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.proposal import BLOCK, Move, Proposal
from pymc_apm.mcmc.streams import Stream

#: A proposal whose log prior is this far below the current one's rarely reaches the estimator,
#: which would most likely overflow there.
PRIOR_GUARD = 100.0
_FAR_BELOW = 50.0


def nearest_integer(carrier: Any, floor: Any = np.floor) -> Any:
    """Return the integers that real numbers stand for."""
    return floor(carrier + 0.5)


class Target(Protocol):
    """Everything about the posterior except the estimated likelihood."""

    #: The places in a position that stand for integers, with their names.
    integers: dict[int, str]
    #: The places along which the target repeats every 2π.
    angles: list[int]
    #: Whether the target changes between draws, because another step moves part of the prior.
    is_coupled: bool

    def evaluate(self, position: Array) -> tuple[float, Params]:
        """Return the log prior (-inf outside the support) and fresh params for the estimator."""

    def describe(self, position: Array) -> str:
        """Write out the parameter values, for a message."""

    def name_edge(self, place: int, edge: Array, centre: Array) -> str:
        """Name the tail that ``edge`` lies in along one place, as in "low values of sd"."""


@dataclass(slots=True)
class State:
    """A position with the estimate it was accepted with, and what it takes to repeat that."""

    position: Array
    log_prior: float
    log_estimate: float
    n_particles: int
    seed: int
    normals: Array | None = None  # carried by a correlated chain
    log_fit: float | None = None  # the fit's log density here, once known
    latent: Array | None = None  # picked from the estimate's particles, if it offers any

    @property
    def log_target(self) -> float:
        return self.log_prior + self.log_estimate


@dataclass
class Tuning:
    """What adaptation may change."""

    proposal: Proposal
    n_particles: int
    correlation: float | None
    target_sigma: float
    steps_per_draw: int = 1
    sigma_hat: float = math.nan
    rule: ParticleRule | None = None
    prior_guard: float = PRIOR_GUARD

    def particles_at(self, position: Array) -> int:
        """Return the N for an estimate at ``position``."""
        return self.rule.particles(self.n_particles, position) if self.rule else self.n_particles


@dataclass
class Progress:
    """Where the chain is in its current block of moves, and since when it has not moved."""

    block: int = 0
    cursor: int = BLOCK
    stalled: int = 0


class Walker:
    """One chain's position, and the ways to move it."""

    def __init__(
        self, target: Target, likelihood: Likelihood, stream: Stream, tuning: Tuning
    ) -> None:
        self.target = target
        self.likelihood = likelihood
        self.stream = stream
        self.tuning = tuning
        self.progress = Progress()
        self.state: State
        # What the latest transition saw; adaptation reads it, the next transition does not.
        self.proposed: Array
        self.proposed_level = -math.inf
        self.from_fit = False
        self.log_ratio = -math.inf
        #: A recent proposal within the posterior's reach whose estimate was zero, or nearly.
        self.far_below: Array | None = None
        self.keeps_auxiliary = False
        # A proposal fitted to a periodic target would widen for ever, so these places are held
        # to the one turn around the proposal's mean. Any whole turn gives the angle its exact law.
        self.angles: list[int] = []
        self.auxiliary: Any = None
        #: Makes linear algebra round alike wherever the chain runs.
        self.one_thread: Callable[[], Any] = contextlib.nullcontext
        self._moves: list[Move] = []
        #: The positions and seeds of the estimates that come next, where that is known.
        self.expected: list[tuple[Array, int]] = []
        #: The transitions to come under this proposal, if warm-up will change it.
        self.horizon = sys.maxsize

    def transition(self) -> bool:
        """Make one Metropolis-Hastings transition; return whether it moved."""
        progress, current = self.progress, self.state
        if progress.cursor == BLOCK or not self._moves:
            self._load_moves()
        vector, log_fit, log_uniform, seed = self._moves[progress.cursor]

        if log_fit is None:
            position, log_ratio = current.position + vector, 0.0
        else:
            if current.log_fit is None:
                current.log_fit = self.tuning.proposal.log_fit(current.position)
            position, log_ratio = vector, current.log_fit - log_fit
        guard = self.tuning.prior_guard
        try:
            candidate = self.visit(
                position, seed, current.normals, current.log_prior - guard + log_uniform
            )
        except EstimatorError:
            if not self.tuning.proposal.is_remote(position):
                raise
            candidate = State(position, -math.inf, -math.inf, self.tuning.n_particles, seed)
        progress.cursor += 1
        # The current estimate is the one it was accepted with: a fresh one would bias the chain.
        prior_change = candidate.log_prior - current.log_prior
        log_ratio += prior_change + (candidate.log_estimate - current.log_estimate)
        if guard < abs(prior_change) < math.inf:
            # Delayed acceptance: the change beyond the guard must pass by itself, both ways alike.
            excess = prior_change - math.copysign(guard, prior_change)
            log_ratio = min(excess, 0.0) + min(log_ratio - excess, 0.0)

        self.proposed_level = candidate.log_target
        self.proposed, self.from_fit, self.log_ratio = position, log_fit is not None, log_ratio
        if log_uniform < log_ratio:
            candidate.log_fit = log_fit
            self.state = candidate
            progress.stalled = 0
            return True
        progress.stalled += 1
        is_low = candidate.log_estimate < current.log_estimate - _FAR_BELOW
        if is_low and prior_change > -_FAR_BELOW and not self.tuning.proposal.is_remote(position):
            self.far_below = position
        return False

    def visit(
        self, position: Array, seed: int, normals: Array | None = None, floor: float = -math.inf
    ) -> State:
        """Estimate the target at ``position``, with noise correlated to ``normals`` if given.

        Where the log prior is not above ``floor``, the target counts as zero.
        """
        log_prior, params = self.target.evaluate(position)
        n, correlation = self.tuning.particles_at(position), self.tuning.correlation
        likelihood = self.likelihood
        if log_prior <= floor or (self.angles and self._turns(position).any()):
            self.auxiliary = None
            return State(position, -math.inf, -math.inf, n, seed)
        if correlation is None and not self.keeps_auxiliary:
            log_estimate = likelihood.estimate(params, n, seed, position)
            latent = getattr(log_estimate, "latent", None)
            return State(position, log_prior, float(log_estimate), n, seed, latent=latent)
        if correlation is None or normals is None:
            self.auxiliary = likelihood.draw(params, n, seed, position)
        else:
            self.auxiliary = likelihood.nudge(normals, correlation, seed)
        log_estimate = likelihood.estimate_from(params, self.auxiliary, n, position)
        carried = None if correlation is None else self.auxiliary
        return State(position, log_prior, log_estimate, n, seed, carried)

    def visit_all(self, positions: Any, normals: Array | None = None) -> list[State]:
        """Estimate the target at points that do not depend on one another's results."""
        floor = self.state.log_prior - self.tuning.prior_guard
        pairs = list(zip(positions, self.stream.seeds(len(positions)), strict=True))
        with self.expecting(pairs):
            return [self.visit(position, seed, normals, floor) for position, seed in pairs]

    @contextlib.contextmanager
    def expecting(self, pairs: list[tuple[Array, int]]) -> Iterator[None]:
        """Let workers know the positions and seeds of the next visits."""
        self.expected = pairs
        try:
            yield
        finally:
            self.expected = []

    def coming_moves(self) -> list[Move]:
        """Return the rest of the current block of moves, the one under way included."""
        return self._moves[self.progress.cursor :]

    def jump(self, position: Array) -> bool:
        """Put the chain at ``position`` unless the estimates there are zero. For warm-up only."""
        for seed in self.stream.seeds(10):
            state = self.visit(self.unwound(position), seed, self.state.normals)
            if state.log_estimate > -math.inf:
                self.state, self.progress.stalled = state, 0
                return True
        return False

    @contextlib.contextmanager
    def forgiving(self, is_on: bool) -> Iterator[None]:
        """Count an estimator's failure as an estimate of zero, where the chain need not go."""
        before, self.likelihood.forgives = self.likelihood.forgives, is_on
        try:
            with np.errstate(all="ignore") if is_on else contextlib.nullcontext():
                yield
        finally:
            self.likelihood.forgives = before

    def repeat(self, state: State) -> State:
        """Compute ``state`` again from its position and its seed or normals."""
        position, n = state.position, state.n_particles
        log_prior, params = self.target.evaluate(position)
        if log_prior == -math.inf:
            log_estimate = -math.inf
        elif state.normals is None:
            log_estimate = self.likelihood.estimate(params, n, state.seed, position)
        else:
            log_estimate = self.likelihood.estimate_from(params, state.normals, n, position)
        return replace(state, log_prior=log_prior, log_estimate=float(log_estimate))

    def stir(self, count: int) -> float:
        """Propose new noise at the same position, exactly; return the mean acceptance."""
        log_uniforms = -self.stream.generator().standard_exponential(count)
        total = 0.0
        for seed, log_uniform in zip(self.stream.seeds(count), log_uniforms, strict=True):
            candidate = self.visit(self.state.position, seed, self.state.normals)
            log_ratio = candidate.log_estimate - self.state.log_estimate
            total += math.exp(min(log_ratio, 0.0))
            if log_uniform < log_ratio:
                self.state = candidate
        return total / count

    def refresh(self, seed: int) -> bool:
        """Replace the estimate by a new one unless that is zero. Inexact: for warm-up only."""
        state = self.state
        same_size = state.n_particles == self.tuning.n_particles
        fresh = self.visit(state.position, seed, state.normals if same_size else None)
        if fresh.log_estimate == -math.inf:
            return False
        self.state = fresh
        self.progress.stalled = 0
        return True

    def set_proposal(self, proposal: Proposal) -> None:
        """Switch proposals, dropping what was computed from the old one."""
        self.tuning.proposal = proposal
        self.progress.cursor = BLOCK
        self.state.log_fit = None
        if self.angles:
            self.state = replace(self.state, position=self.unwound(self.state.position))

    def unwound(self, position: Array) -> Array:
        """Return the same point with its angles in the turn that the chain keeps to."""
        position = position.copy()
        position[self.angles] -= math.tau * self._turns(position)
        return position

    def _turns(self, position: Array) -> Array:
        return ((position - self.tuning.proposal.mean)[self.angles] / math.tau).round()

    def _load_moves(self) -> None:
        progress = self.progress
        if progress.cursor == BLOCK:
            rng = self.stream.generator()
            progress.block, progress.cursor = self.stream.used, 0
        else:  # restored in the middle of a block
            rng = self.stream.generator(progress.block)
        self._moves = self.tuning.proposal.draw_moves(rng)
