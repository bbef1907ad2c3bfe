"""The pseudo-marginal transition.

From the state (θ, u):

1. propose ϑ ~ q(· | θ);
2. draw v ~ m_{N,ϑ}, and compute p̂_N(y | ϑ, v);
3. move to (ϑ, v) with probability

       α_N = min{1, p̂_N(y | ϑ, v) p(ϑ) q(θ | ϑ) / [p̂_N(y | θ, u) p(θ) q(ϑ | θ)]}.

A correlated chain draws v = ρ u + √(1 - ρ²) ε, which leaves the law of standard normals unchanged
and so has the same α_N (Deligiannidis, Doucet and Pitt 2018).
"""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.captured import engines_in
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in
from pymc_apm.mcmc.hamiltonian import Hamiltonian, Point, Trajectory
from pymc_apm.mcmc.likelihood import EstimatorError, Likelihood, same_estimate
from pymc_apm.mcmc.proposal import BLOCK, Move
from pymc_apm.mcmc.state import State, Target, Tuning
from pymc_apm.mcmc.streams import SEED_LIMIT, Reseeder, Stream

_FAR_BELOW = 50.0  # a fall in the log estimate that deserves a second look
#: The position, the seed and the N of an estimate.
Call = tuple[Array, int, int]


class Attempt(NamedTuple):
    """What a transition proposed. Adaptation reads it; the next transition does not."""

    candidate: State
    log_alpha: float
    kind: str


@dataclass
class Progress:
    """Where the chain is in its current block of moves, and since when it has not moved."""

    block: int = 0
    cursor: int = BLOCK
    stalled: int = 0


def in_two_stages(log_ratio: float, prior_change: float, guard: float) -> float:
    """Return log α when the prior's change beyond ``guard`` must be accepted by itself.

    This is delayed acceptance (Christen and Fox 2005). It is exact as both directions split alike.
    """
    excess = prior_change - math.copysign(guard, prior_change)
    return min(excess, 0.0) + min(log_ratio - excess, 0.0)


class Sampler:
    """One chain's state, its transition, and the estimates that adaptation asks for."""

    def __init__(
        self, target: Target, likelihood: Likelihood, stream: Stream, tuning: Tuning
    ) -> None:
        self.target, self.likelihood, self.stream, self.tuning = target, likelihood, stream, tuning
        self.progress = Progress()
        self.state: State
        self.attempt: Attempt
        #: A recent proposal within the posterior's reach whose estimate was zero, or nearly.
        self.far_below: Array | None = None
        #: For Algorithm 1: whether to keep the latest v, and v.
        self.keeps_auxiliary, self.auxiliary = False, None
        # A proposal fitted to a periodic target would widen for ever, so these places are held
        # to the one turn around the proposal's mean. Any whole turn gives the angle its exact law.
        self.angles: list[int] = []
        #: The estimator's filters that may be compiled, and how they run. If it hides them, as in a
        #: cache, the chain cannot compare them with NumPy, and they must do so themselves.
        self.filters = [own for own in engines_in(likelihood.estimator) if own.may_be_compiled]
        self.mode = FilterMode.SETTLED if self.filters else FilterMode.DIRECT
        #: Makes linear algebra round alike wherever the chain runs.
        self.one_thread: Callable[[], Any] = contextlib.nullcontext
        #: For prefetching: the estimates known to come next, and the transitions left under this
        #: proposal.
        self.expected: list[Call] = []
        self.horizon = sys.maxsize
        #: The surrogate at some recent position, and counts since the last draw.
        self.point: Point | None = None
        self.gradient_calls = self.divergences = 0
        self._moves: list[Move] = []
        self._generator = Reseeder()

    def transition(self) -> bool:
        """Make one transition; return whether it moved."""
        progress, current, tuning = self.progress, self.state, self.tuning
        if progress.cursor == BLOCK or not self._moves:
            self._draw_moves()
        kind, _, log_fit, log_uniform, seed = move = self._moves[progress.cursor]

        # 1. ϑ, and log q(θ | ϑ) - log q(ϑ | θ)
        end = None
        if kind == "trajectory":
            hamiltonian = tuning.proposal.hamiltonian
            assert hamiltonian is not None
            start, end = self.surrogate_point(), self.trajectory(hamiltonian, seed).end
            proposed = end.position
            log_q_ratio = hamiltonian.log_density(start) - hamiltonian.log_density(end)
        else:
            if log_fit is not None and current.log_fit is None:
                current.log_fit = tuning.proposal.log_fit(current.position)
            proposed, log_q_ratio = tuning.proposal.apply(move, current.position, current.log_fit)

        # 2. p̂_N(y | ϑ, v), unless the prior alone rejects ϑ
        floor = current.log_prior - tuning.prior_guard + log_uniform
        try:
            candidate = self.estimate(proposed, seed, tuning, current.normals, floor)
        except EstimatorError:
            if not tuning.proposal.is_remote(proposed):
                raise
            candidate = State(proposed, -math.inf, -math.inf, tuning.n_particles, seed)
        progress.cursor += 1

        # 3. α_N. The current estimate is the one that was accepted: a fresh one would be a bias.
        prior_change = candidate.log_prior - current.log_prior
        log_alpha = log_q_ratio + (prior_change + (candidate.log_estimate - current.log_estimate))
        if tuning.prior_guard < abs(prior_change) < math.inf:
            log_alpha = in_two_stages(log_alpha, prior_change, tuning.prior_guard)
        self.attempt = Attempt(candidate, log_alpha, kind)
        if log_uniform < log_alpha:  # never if it is NaN, as where the surrogate is not defined
            candidate.log_fit = log_fit
            self.state, self.point, progress.stalled = candidate, end, 0
            return True
        progress.stalled += 1
        is_low = candidate.log_estimate < current.log_estimate - _FAR_BELOW
        if is_low and prior_change > -_FAR_BELOW and not tuning.proposal.is_remote(proposed):
            self.far_below = proposed
        return False

    def surrogate_point(self, known: Point | None = None) -> Point:
        """Return the surrogate at the current position, unless that is ``known`` already."""
        position, surrogate = self.state.position, self.target.surrogate
        assert surrogate is not None
        point = next((p for p in (known, self.point) if p and p.position is position), None)
        if point is None:
            with self.one_thread(), np.errstate(all="ignore"):
                point = Point(position, *surrogate(position))
        self.point = point
        return point

    def trajectory(self, hamiltonian: Hamiltonian, seed: int) -> Trajectory:
        """Run NUTS on the surrogate, with random numbers apart from the estimate's of this seed."""
        start, surrogate = self.surrogate_point(), self.target.surrogate
        assert surrogate is not None
        with self.one_thread():
            found = Trajectory(hamiltonian, surrogate, start, self._generator(seed + SEED_LIMIT))
        self.gradient_calls += found.steps
        self.divergences += found.has_diverged
        return found

    def estimate(
        self,
        position: Array,
        seed: int,
        tuning: Tuning,
        normals: Array | None = None,
        floor: float = -math.inf,
    ) -> State:
        """Estimate the target at ``position``, with noise correlated to ``normals`` if given.

        Where the log prior is not above ``floor``, the target counts as zero.
        """
        log_prior, params = self.target.evaluate(position)
        n, rho, likelihood = tuning.particles_at(position), tuning.correlation, self.likelihood
        if log_prior <= floor or (self.angles and self._turns(position, tuning).any()):
            self.auxiliary = None
            return State(position, -math.inf, -math.inf, n, seed)
        if rho is None and not self.keeps_auxiliary:
            log_estimate = likelihood.estimate(params, n, seed, position)
            latent = getattr(log_estimate, "latent", None)
            return State(position, log_prior, float(log_estimate), n, seed, latent=latent)
        if rho is None or normals is None:
            auxiliary = likelihood.draw(params, n, seed, position)
        else:
            auxiliary = likelihood.correlated(normals, rho, seed)
        self.auxiliary = auxiliary
        log_estimate = likelihood.estimate_from(params, auxiliary, n, position)
        return State(position, log_prior, log_estimate, n, seed, None if rho is None else auxiliary)

    def estimates(
        self, positions: Any, tuning: Tuning | None = None, normals: Array | None = None
    ) -> list[State]:
        """Estimate the target at points that do not depend on one another's results."""
        tuning = tuning or self.tuning
        floor = self.state.log_prior - tuning.prior_guard
        pairs = list(zip(positions, self.stream.seeds(len(positions)), strict=True))
        with self.expecting(pairs, tuning):
            return [self.estimate(at, seed, tuning, normals, floor) for at, seed in pairs]

    def log_targets(self, positions: Any, tuning: Tuning | None = None) -> Array:
        """Return the log prior plus the log estimate of each of the `estimates`."""
        return np.array([state.log_target for state in self.estimates(positions, tuning)])

    def repeat(self, state: State) -> State:
        """Compute ``state`` again from its position and its seed or normals.

        It may date from before the chain went over to NumPy, or from a release that could not
        compile its filter. So if it does not come out again, the other mode is tried.
        """
        with filters_in(self.mode):
            again = self._computed(state)
        if not self.filters or same_estimate(again.log_estimate, state.log_estimate):
            return again
        mode = FilterMode.COMPILED if self.mode is FilterMode.NUMPY else FilterMode.NUMPY
        with filters_in(mode), contextlib.suppress(EstimatorError):
            other = self._computed(state)
            return other if same_estimate(other.log_estimate, state.log_estimate) else again
        return again

    def _computed(self, state: State) -> State:
        position, n = state.position, state.n_particles
        log_prior, params = self.target.evaluate(position)
        if log_prior == -math.inf:
            log_estimate = -math.inf
        elif state.normals is None:
            log_estimate = self.likelihood.estimate(params, n, state.seed, position)
        else:
            log_estimate = self.likelihood.estimate_from(params, state.normals, n, position)
        return replace(state, log_prior=log_prior, log_estimate=float(log_estimate))

    def update_auxiliary(self, count: int) -> None:
        """Make transitions with ϑ = θ, which are exact too."""
        log_uniforms = -self.stream.generator().standard_exponential(count)
        for seed, log_uniform in zip(self.stream.seeds(count), log_uniforms, strict=True):
            candidate = self.estimate(self.state.position, seed, self.tuning, self.state.normals)
            if log_uniform < candidate.log_estimate - self.state.log_estimate:
                self.state = candidate

    def restart_at(self, position: Array, seeds: list[int]) -> bool:
        """Go to the first estimate at ``position`` that is not zero. Inexact: for warm-up only."""
        normals = self.state.normals if self.state.n_particles == self.tuning.n_particles else None
        position = self.unwound(position) if self.angles else position
        for seed in seeds:
            state = self.estimate(position, seed, self.tuning, normals)
            if state.log_estimate > -math.inf:
                self.state, self.progress.stalled = state, 0
                return True
        return False

    def retune(self, tuning: Tuning) -> None:
        """Go on under another tuning, dropping what was computed from the old proposal."""
        is_new, self.tuning = tuning.proposal is not self.tuning.proposal, tuning
        if is_new:
            self.progress.cursor = BLOCK
            position = self.unwound(self.state.position) if self.angles else self.state.position
            self.state = replace(self.state, position=position, log_fit=None)

    def unwound(self, position: Array) -> Array:
        """Return the same point with its angles in the turn that the chain keeps to."""
        position = position.copy()
        position[self.angles] -= math.tau * self._turns(position, self.tuning)
        return position

    def _turns(self, position: Array, tuning: Tuning) -> Array:
        return ((position - tuning.proposal.mean)[self.angles] / math.tau).round()

    @contextlib.contextmanager
    def expecting(self, pairs: list[tuple[Array, int]], tuning: Tuning) -> Iterator[None]:
        """Let workers know the positions and seeds of the next estimates."""
        is_read = self.likelihood.fetch is not None
        self.expected = [(at, seed, tuning.particles_at(at)) for at, seed in pairs if is_read]
        try:
            yield
        finally:
            self.expected = []

    def coming_moves(self) -> list[Move]:
        """Return the rest of the current block of moves, the one under way included."""
        return self._moves[self.progress.cursor :]

    def _draw_moves(self) -> None:
        progress = self.progress
        if progress.cursor == BLOCK:  # and otherwise, restored in the middle of a block
            progress.block, progress.cursor = self.stream.reserve(), 0
        self._moves = self.tuning.proposal.draw_moves(self.stream.generator(progress.block))
