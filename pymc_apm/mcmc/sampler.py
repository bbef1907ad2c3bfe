"""One chain's state, the calls that move it, and the estimates that warm-up asks for."""

import contextlib
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import transition
from pymc_apm.mcmc.captured import filters_of
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in
from pymc_apm.mcmc.hamiltonian import Hamiltonian, Nuts, Trajectory
from pymc_apm.mcmc.likelihood import EstimatorError, Likelihood, same_estimate
from pymc_apm.mcmc.mixture import NO_MIXTURE
from pymc_apm.mcmc.particle_rule import rule_arrays
from pymc_apm.mcmc.proposal import BLOCK, MOVE, Moves
from pymc_apm.mcmc.protocols import Candidate, Target
from pymc_apm.mcmc.state import State, Tuning
from pymc_apm.mcmc.streams import Stream
from pymc_apm.mcmc.sweep import Outcomes, Sweep, sweep
from pymc_apm.numerics.kernels import Calls, Routine, new_record, table_of
from pymc_apm.numerics.steps import Shortcut, Steps

#: The position, the seed and the N of an estimate.
Call = tuple[Array, int, int]


@dataclass
class Progress:
    """Where the chain is in its current block of moves, and since when it has not moved."""

    block: int = 0
    cursor: int = BLOCK
    stalled: int = 0


@dataclass(slots=True)
class Counts:
    """What has happened since the last draw."""

    transitions: int = 0
    accepted: int = 0
    gradients: int = 0
    divergences: int = 0
    #: A proposal within the posterior's reach whose estimate was zero, or nearly.
    far_below: Array | None = None


class Sampler:
    """Runs `transition.transitions` for one chain.

    The chain is held to one turn of the ``angles``, around the proposal's mean. Any whole turn
    gives an angle its exact law, and a proposal fitted to all of them would widen for ever.
    """

    def __init__(
        self,
        target: Target,
        likelihood: Likelihood,
        stream: Stream,
        tuning: Tuning,
        angles: Sequence[int] = (),
        keeps_auxiliary: bool = False,
    ) -> None:
        self.target, self.likelihood, self.stream, self.tuning = target, likelihood, stream, tuning
        self.angles, self._keeps_auxiliary = list(angles), keeps_auxiliary
        self.progress, self.counts = Progress(), Counts()
        self.state: State
        #: For Algorithm 1: the latest ϑ and v, if they are kept.
        self.auxiliary: tuple[Array, object] | None = None
        #: The estimator's filters that may be compiled, and how they run. If it hides them, as in a
        #: cache, the chain cannot compare them with NumPy, and they must do so themselves.
        self.filters = filters_of(likelihood.estimator)
        self.mode = FilterMode.SETTLED if self.filters else FilterMode.DIRECT
        #: For prefetching: the estimates known to come next, and the transitions left under this
        #: proposal.
        self.expected: list[Call] = []
        self.horizon = sys.maxsize

        dimension = tuning.proposal.mean.size
        self._current = Candidate.empty(dimension, target.latent_size)
        self._candidate = Candidate.empty(dimension, target.latent_size)
        self._tally, self._far_below = new_record(transition.TALLY), np.zeros(dimension)
        self._move = new_record(MOVE)  # the latest of a sweep
        #: Whether Python must see each state, to carry its normals or to guess the next estimates.
        self._goes_singly = bool(
            tuning.correlation is not None or keeps_auxiliary or likelihood.fetch
        )
        self._estimator = Shortcut(self._steps, self._complete_candidate)
        self._call = Calls()
        # What the kernels were last given, and the last estimate that Python made for them.
        self._loaded: State | None = None
        self._tuned: tuple[Tuning, transition.Tuned] | None = None
        self._moves: Moves | None = None
        self._nuts: dict[int, Nuts] = {}
        self._asked: tuple[Tuning, Array | None] | None = None
        self._latest: State | None = None
        self._particles_in_python = 0  # which the likelihood counts itself

    def advance(self, count: int, record: list[Moves] | None = None) -> None:
        """Make ``count`` transitions, and add them to any ``record``, with each ϑ as its vector.

        A sweep counts as one, or as part of the move that it follows.
        """
        if self.tuning.sweep is None:
            return self._make_moves(count, record)
        for _ in range(count):
            if self.tuning.proposal.hamiltonian:
                self._make_moves(1, record)
                self.sweep(self.tuning.sweep)
                continue
            self.counts.transitions += 1
            self.progress.stalled += 1
            if self.sweep(self.tuning.sweep).counters["accepted"]:
                self.counts.accepted, self.progress.stalled = self.counts.accepted + 1, 0

    def sweep(self, tuned: Sweep) -> Outcomes:
        """Make a sweep's transitions."""
        outcomes, declined = Outcomes.empty(tuned.places.size), self._estimator.declined
        outcomes.counters["seed"] = self.stream.seeds(1)[0]
        chain = self._ready(), self._estimator, self._current, self._candidate
        horizon, self.horizon = self.horizon, 0  # its estimates cannot be guessed
        self._call(sweep, tuned.arrays, self._move, *chain, outcomes)
        *_, estimates, accepted = table_of(outcomes.counters).item()
        estimates -= self._estimator.declined - declined
        self.likelihood.count(estimates, estimates * self.tuning.n_particles)
        if accepted:
            self.state = _state_of(self._current)
        self._loaded, self.horizon = self.state, horizon
        return outcomes

    def _ready(self) -> transition.Tuned:
        """Give the kernels the state, which they may then change; return the tuning for them."""
        if self._loaded is not self.state:
            self._load(self._current, self.state)
        if self._tuned is None or self._tuned[0] is not self.tuning:
            self._tuned = self.tuning, self._as_arrays(self.tuning)
        self._loaded = None
        return self._tuned[1]

    def _make_moves(self, count: int, record: list[Moves] | None) -> None:
        progress = self.progress
        while count:
            if progress.cursor == BLOCK:
                progress.block, progress.cursor, self._moves = self.stream.reserve(), 0, None
            if self._moves is None:  # also after a restore in the middle of a block
                self._moves = self.tuning.proposal.draw_moves(self.stream.generator(progress.block))
            first = progress.cursor
            self._run(1 if self._goes_singly else min(count, BLOCK - first))
            count -= progress.cursor - first
            if record is not None:
                made = slice(first, progress.cursor)
                record.append(Moves(self._moves.table[made], self._moves.vectors[made]))

    def _run(self, count: int) -> None:
        progress, counts, current, tally = self.progress, self.counts, self._current, self._tally
        tuned, declined = self._ready(), self._estimator.declined
        table_of(tally)[0] = progress.cursor, progress.cursor + count, progress.stalled, 0, 0, 0
        self._particles_in_python = 0
        arguments = self._estimator, current, self._candidate, tally, self._far_below
        # The kernel writes into the moves, so after an exception they must be drawn again.
        moves, self._moves = self._moves, None
        self._call(transition.transitions, moves, tuned, *arguments)
        self._moves = moves

        progress.cursor, _, progress.stalled, accepted, far_below, particles = table_of(
            tally
        ).item()
        in_kernels = count - (self._estimator.declined - declined)
        self.likelihood.count(in_kernels, particles - self._particles_in_python)
        counts.transitions += count
        counts.accepted += accepted
        self.horizon -= count
        if accepted:
            self.state = self._latest if self._goes_singly and self._latest else _state_of(current)
        self._loaded = self.state
        if far_below and not self.tuning.proposal.is_remote(self._far_below):
            counts.far_below = self._far_below.copy()
        if self.tuning.proposal.hamiltonian:
            steps, divergences, _ = self._nuts[0].take_counts()
            counts.gradients += steps
            counts.divergences += divergences

    def _as_arrays(self, tuning: Tuning) -> transition.Tuned:
        fit, hamiltonian = tuning.proposal.fit, tuning.proposal.hamiltonian
        return transition.Tuned(
            fit=fit.arrays if fit else NO_MIXTURE,
            trajectory=(
                self._nuts_for(hamiltonian, 0).routine(hamiltonian, hamiltonian.step_size)
                if hamiltonian
                else Routine(_refuse_move)
            ),
            rule=rule_arrays(tuning.rule, tuning.n_particles),
            prior_guard=float(tuning.prior_guard),
        )

    def _nuts_for(self, hamiltonian: Hamiltonian, kept_points: int) -> Nuts:
        if kept_points not in self._nuts:
            assert self.target.surrogate is not None
            where = self.target.surrogate, self._current.position, self._candidate
            self._nuts[kept_points] = Nuts(*where, hamiltonian.mean.size, kept_points)
        return self._nuts[kept_points]

    def trajectory(
        self, hamiltonian: Hamiltonian, step_size: float, seed: int, kept_points: int = 1
    ) -> Trajectory:
        """Run NUTS on the surrogate from the current position, without moving the chain."""
        self._current.position[:], self._candidate.values["seed"] = self.state.position, seed
        self._loaded = None
        found = self._nuts_for(hamiltonian, kept_points).explore(hamiltonian, step_size)
        self.counts.gradients += found.steps
        self.counts.divergences += found.has_diverged
        return found

    def _load(self, candidate: Candidate, state: State) -> None:
        candidate.position[:] = state.position
        if state.latent is not None:
            candidate.latent[:] = state.latent
        table = table_of(candidate.values)
        _, _, floor, log_q_ratio, _, _ = table.item()
        table[0] = (
            state.n_particles,
            state.seed,
            floor,
            log_q_ratio,
            state.log_prior,
            state.log_estimate,
        )

    def _steps(self) -> Steps:
        return [] if self._goes_singly or self.angles else self.target.steps(self._candidate)

    def _complete_candidate(self) -> None:
        """Make the estimate that a kernel, or `estimate`, asks for."""
        n, seed, floor, *_ = table_of(self._candidate.values).item()
        position = self._candidate.position.copy()
        self._particles_in_python += n
        tuning, normals = self._asked or (self.tuning, self.state.normals)
        try:
            self._latest = self._estimated(position, n, seed, tuning, normals, floor)
        except EstimatorError:
            if self._asked or not tuning.proposal.is_remote(position):
                raise
            self._latest = State(position, -math.inf, -math.inf, n, seed)
        self._load(self._candidate, self._latest)

    def _estimated(
        self,
        position: Array,
        n: int,
        seed: int,
        tuning: Tuning,
        normals: Array | None,
        floor: float,
    ) -> State:
        log_prior, params = self.target.evaluate(position)
        rho, likelihood, self.auxiliary = tuning.correlation, self.likelihood, None
        if log_prior <= floor or (self.angles and self._turns(position, tuning).any()):
            return State(position, -math.inf, -math.inf, n, seed)
        if rho is None and not self._keeps_auxiliary:
            log_estimate = likelihood.estimate(params, n, seed, position)
            latent = getattr(log_estimate, "latent", None)
            return State(position, log_prior, float(log_estimate), n, seed, latent=latent)
        if rho is None or normals is None:
            auxiliary = likelihood.draw(params, n, seed, position)
        else:
            auxiliary = likelihood.correlated(normals, rho, seed)
        self.auxiliary = position, auxiliary
        log_estimate = likelihood.estimate_from(params, auxiliary, n, position)
        return State(position, log_prior, log_estimate, n, seed, None if rho is None else auxiliary)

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
        candidate = self._candidate
        candidate.position[:] = position
        table_of(candidate.values)[0] = tuning.particles_at(position), seed, floor, 0.0, 0.0, 0.0
        self._asked, self._latest = (tuning, normals), None
        try:
            self._estimator()
        finally:
            self._asked = None
        if self._latest is None:
            self.likelihood.count(1, int(candidate.values["n_particles"]))
        return self._latest or _state_of(candidate)

    def estimates(
        self,
        positions: Sequence[Array] | Array,
        tuning: Tuning | None = None,
        normals: Array | None = None,
    ) -> list[State]:
        """Estimate the target at points that do not depend on one another's results."""
        tuning = tuning or self.tuning
        floor = self.state.log_prior - tuning.prior_guard
        pairs = list(zip(positions, self.stream.seeds(len(positions)), strict=True))
        with self.expecting(pairs, tuning):
            return [self.estimate(at, seed, tuning, normals, floor) for at, seed in pairs]

    def log_targets(
        self, positions: Sequence[Array] | Array, tuning: Tuning | None = None
    ) -> Array:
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
        position = self.unwound(position)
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
            if self.angles:
                self.state = replace(self.state, position=self.unwound(self.state.position))

    def update_prior(self, position: Array | None = None) -> None:
        """Follow a change in variables that the estimator cannot see; the estimate stays."""
        position = self.state.position if position is None else self.unwound(position)
        log_prior = self.target.evaluate(position)[0]
        self.state = replace(self.state, position=position, log_prior=log_prior)
        for nuts in self._nuts.values():
            nuts.forget()

    def unwound(self, position: Array) -> Array:
        """Return the same point with its angles in the turn that the chain keeps to."""
        if not self.angles:
            return position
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


def _refuse_move() -> None:
    raise NotImplementedError("The transition has no branch for this kind of move.")


def _state_of(candidate: Candidate) -> State:
    n, seed, _, _, log_prior, log_estimate = table_of(candidate.values).item()
    latent = candidate.latent.copy() if candidate.latent.size else None
    return State(candidate.position.copy(), log_prior, log_estimate, n, seed, latent=latent)
