"""The phase that tunes Hamiltonian proposals: their step size, their Gaussian, their tilt, and N.

It runs NUTS on the surrogate in windows of growing length. An estimate at each end point gives
r = log p̂ - log L̃. While r varies too much for the exact chain to move, every end point is kept, and
r tells the rate at which they would be accepted. Otherwise the exact rule decides, since far out L̃
can be too high by so much that the surrogate has most of its mass there. Case: capture
probabilities that vary by individual; test_hamiltonian.py has a simple form of it.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.adaptation import metric
from pymc_apm.mcmc.adaptation.history import inefficiency_of
from pymc_apm.mcmc.adaptation.optimum import MOST_DENSE
from pymc_apm.mcmc.adaptation.particles import SMALL_CHANGE
from pymc_apm.mcmc.adaptation.phase import Phase, Run
from pymc_apm.mcmc.adaptation.scales import unusual_scales
from pymc_apm.mcmc.adaptation.tilt import tilted
from pymc_apm.mcmc.hamiltonian import LONGEST_STEP, MOST_DOUBLINGS, Hamiltonian, Surrogate
from pymc_apm.mcmc.mixture import student
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.state import Tuning

_FIRST_LENGTH, _FROM_MODE, _GROWTH = 10, 30, 1.5  # of the windows
_EARLY_WINDOWS, _EARLY_DOUBLINGS = 3, 6  # on the way from a start with no Gaussian
_STALE = 10.0  # the factor by which a scale must be off, for the windows to begin again
_POINTS = 8  # kept of each trajectory
_ENOUGH_DRAWS, _ENOUGH_MOVES = 15, 400  # independent draws in the last two windows; moves in all
_AIMS = (0.8, 0.9, 0.95)  # for the acceptance of a step; the next is taken after a divergence
_SHORT = 8  # steps in a trajectory, which no better Gaussian would cut by much
_OTHER_SHARE = 0.05  # of the cost, for the kind of proposal that does worse
#: The inefficiency of a kept draw. An ESS of 400 allows 5, but a short run underrates it.
_ALLOWED = 1.5
_WIDEST_SPREAD = 1.5  # of r, at which the exact chain still accepts three in ten
_MOST_STEPS, _MOST_TILTS, _NOISE_COUNT = 50, 3, 16


def expected_cost(surrogate: Surrogate, n: int) -> float:
    """Return what an effective draw by Hamiltonian proposals usually costs."""
    return 15 * surrogate.cost + 3 * surrogate.estimate_cost(n)


def _first_hamiltonian(places: Array | None, mean: Array, sds: Array) -> Hamiltonian:
    return Hamiltonian(places, mean, sds, 0.1, doublings=_EARLY_DOUBLINGS)


@dataclass
class Trajectories(Phase):
    """The Hamiltonian on trial, and the draws of the last two windows."""

    name = "trajectories"

    hamiltonian: Hamiltonian
    length: int
    from_mode: bool
    rival: float = math.inf  # transitions per independent draw with the proposal that it found
    rows: list[Array] = field(default_factory=list)
    #: Points along the trajectories, and the gradients there.
    points: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)
    #: For each move of this window: the log step size, the steps, whether it diverged, r, log π̃.
    moves: list[Array] = field(default_factory=list)
    windows: int = 0
    total: int = 0
    aim: int = 0
    tilts: int = 0
    steps: float = math.inf  # per trajectory, in the latest window
    inefficiency: float = math.inf
    keeps_all: bool = False

    @classmethod
    def begin(cls, run: Run, rival: float = math.inf) -> "Trajectories":
        """Start from the windows' proposal, from a mode, or else from the gradient's scale."""
        sampler, walk = run.sampler, run.sampler.tuning.proposal
        here = sampler.surrogate_point()
        known = walk if rival < math.inf else run.modes.found[0] if run.modes.found else None
        if known:
            return cls(Hamiltonian(None, known.mean, known.root, 0.7), _FROM_MODE, True, rival)
        places = np.setdiff1d(np.arange(here.position.size), list(sampler.target.integers))
        assert sampler.target.surrogate is not None
        mean = here.position[places]
        sds = unusual_scales(sampler.target.surrogate, here.position, places)
        if sds is None:
            sds = np.maximum(np.abs(here.gradient[places]), 1.0) ** -0.5
        first = _first_hamiltonian(places if sampler.target.integers else None, mean, sds)
        return cls(first, _FIRST_LENGTH, False, keeps_all=True)

    def enter(self, run: Run) -> Tuning:
        # In many dimensions the log prior changes by more than any guard allows.
        tuning = replace(run.sampler.tuning, prior_guard=math.inf)
        if run.sampler.likelihood.engine.is_exact:
            tuning = replace(tuning, sigma_hat=0.0)
        return tuning if self.rival < math.inf else replace(tuning, proposal=self._others(run))

    def moves_per_draw(self, run: Run) -> int:
        return 1 if run.sampler.target.is_coupled else 1 + self.total // 200

    def move(self, run: Run) -> Tuning:
        sampler, old = run.sampler, self.hamiltonian
        if sampler.target.integers:
            sampler.transition()
        seed, other = sampler.stream.seeds(2)
        trajectory = sampler.trajectory(old, seed)
        end, error, state, start = (
            trajectory.end,
            -math.inf,
            sampler.state,
            sampler.surrogate_point(),
        )
        if sampler.restart_at(end.position, [other]):
            error = sampler.state.log_target - old.log_density(end)
        log_alpha = error - (state.log_target - old.log_density(start))
        if not self.keeps_all and log_alpha < -sampler.stream.generator().standard_exponential():
            sampler.state = state
        here = sampler.surrogate_point(end)
        self.rows.append(here.position)
        count = _POINTS if old.mean.size <= MOST_DENSE else 0
        for point in (here, *trajectory.visited[:: len(trajectory.visited) // _POINTS + 1][:count]):
            self.points.append(old.moved(point.position))
            self.gradients.append(old.gradient(point))
        found = trajectory.steps, trajectory.has_diverged, error, here.log_density
        self.moves.append(np.array([math.log(old.step_size), *found]))
        self.total += 1

        # Robbins and Monro's rule, with a gain that starts afresh, and lower, in each window.
        gain = 2.5 / (len(self.moves) + 2 * self.windows) ** 0.7
        size = old.step_size * math.exp(gain * (trajectory.acceptance - _AIMS[self.aim]))
        self.hamiltonian = old.with_step(min(size, LONGEST_STEP))
        if len(self.moves) < self.length:
            return sampler.tuning
        with sampler.one_thread():
            return sampler.tuning if self._begins_again(run) else self._end_window(run)

    def _begins_again(self, run: Run) -> bool:
        """Start afresh if unusual scales have changed much on the way to the posterior.

        They follow the residual sd, which may fall by many powers of ten. The step size would
        shrink to match, and then take too long to recover. Case: tests/mcmc/test_units.py.
        """
        old, position = self.hamiltonian, run.sampler.state.position
        is_on_the_way = self.windows < _EARLY_WINDOWS or self._is_rising()
        if self.from_mode or not is_on_the_way or self.total > _ENOUGH_MOVES:
            return False
        surrogate, places = run.sampler.target.surrogate, old.moved(np.arange(position.size))
        assert surrogate is not None
        before = 1 / np.linalg.norm(np.atleast_2d(old.inverse_root), axis=0)
        sds = unusual_scales(surrogate, position, places, before)
        if sds is None or np.abs(np.log(sds / before)).max() < math.log(_STALE):
            return False
        self.hamiltonian = _first_hamiltonian(old.places, old.moved(position), sds)
        self.length, self.windows, self.keeps_all = _FIRST_LENGTH, 0, True
        self.rows, self.points, self.gradients, self.moves = [], [], [], []
        return True

    def _is_rising(self) -> bool:
        """Whether log π̃ has changed in this window by more than it does within the posterior."""
        log_densities = [move[-1] for move in self.moves]
        return bool(np.ptp(log_densities) > 10 * math.sqrt(self.hamiltonian.mean.size) + 10)

    def _end_window(self, run: Run) -> Tuning:
        sampler, surrogate, before = run.sampler, run.sampler.target.surrogate, run.sampler.tuning
        assert surrogate is not None
        log_sizes, steps, diverged, errors, _ = np.array(self.moves).T
        late = slice(self.length // 2, None)
        self.hamiltonian = self.hamiltonian.with_step(math.exp(log_sizes[late].mean()))
        self.windows += 1
        is_early = not self.from_mode and self.windows <= _EARLY_WINDOWS
        is_settled = steps[late].mean() > 0.75 * self.steps or steps[late].mean() < _SHORT
        self.steps, rows = steps[late].mean(), np.array(self.rows)
        # Where the windows did poorly the tails are probably heavy, and mix slowest.
        self.inefficiency = inefficiency_of(rows, with_spread=self.rival < math.inf)
        is_seen = len(rows) > _ENOUGH_DRAWS * self.inefficiency or self.total > _ENOUGH_MOVES
        if self.keeps_all:
            self.inefficiency = (self.inefficiency + 1) / _acceptance(errors) - 1
        self.keeps_all = is_early or not _spread(errors) < _WIDEST_SPREAD
        if diverged[late].any() and not is_early and self.aim + 1 < len(_AIMS):
            self.aim, is_settled = self.aim + 1, False

        tuning = before
        if not (surrogate.is_exact or is_early):
            overhead = self.steps * surrogate.cost / sampler.likelihood.engine.particle_cost
            tuning = run.noise.update(
                sampler, run.settings, before, rows[-1], _NOISE_COUNT, overhead=overhead
            )
            is_settled &= abs(math.log(tuning.n_particles / before.n_particles)) < SMALL_CHANGE
        is_done = is_settled and is_seen and not is_early
        if not is_early and self._is_biased(errors, before, tuning):
            self.hamiltonian = tilted(self.hamiltonian, sampler, tuning, surrogate)
            self.tilts, self.rows, self.points, self.gradients = self.tilts + 1, [], [], []
        elif is_done or self.total > 3 * _ENOUGH_MOVES:
            self.is_over = True
        else:
            self._refit()
        self.moves = []
        # Keep the turn of the angles around the chain, and the walk of the integers in scale.
        is_moved = (sampler.angles or sampler.target.integers) and self.rival == math.inf
        return replace(tuning, proposal=self._others(run)) if is_moved else tuning

    def _is_biased(self, errors: Array, before: Tuning, after: Tuning) -> bool:
        """Whether r varies by so much more than the noise that a tilt is worth its estimates."""
        dimension, errors = self.hamiltonian.mean.size, errors[errors > -math.inf]
        if self.tilts >= _MOST_TILTS or dimension > MOST_DENSE or errors.size < _FIRST_LENGTH:
            return False
        noise = after.sigma_hat**2 * after.n_particles / before.n_particles
        return bool(_spread(errors) ** 2 > 2 * noise + 0.25 + dimension / 1000)

    def _refit(self) -> None:
        old, count, is_rising = self.hamiltonian, self.length, self._is_rising()
        is_first = self.windows == 1 and not self.from_mode
        kept = slice(len(self.points) // 2 if is_rising else 0, None)
        fit = metric.diagonal if is_first or old.mean.size > MOST_DENSE else metric.best
        new = fit(old, np.array(self.points[kept]), np.array(self.gradients[kept]))
        is_late = self.windows >= _EARLY_WINDOWS
        self.hamiltonian = replace(new, doublings=MOST_DOUBLINGS) if is_late else new
        self.rows = self.rows[-count // 2 if is_rising else -count :]
        self.points, self.gradients, self.length = [], [], round(_GROWTH * count)

    def _others(self, run: Run) -> Proposal:
        """Return the proposals beside the trajectories, for places where the surrogate is poor."""
        own, position = self.hamiltonian, run.sampler.state.position
        scale = optimal.walk_scale(position.size)
        if integers := list(run.sampler.target.integers):  # which only the walk can move
            inverse = np.atleast_2d(own.inverse_root)  # short steps, which hardly hinder those
            sds = own.placed(0.3 / np.linalg.norm(inverse, axis=0), position)
            sds[integers] = 0.75 * math.sqrt(position.size / len(integers))
            return Proposal(position, sds, scale)
        if own.root.ndim == 1:
            return Proposal(position, own.root, scale)
        mean = position if run.sampler.angles else own.mean
        return Proposal(mean, own.root, scale, student(own.mean, own.root, 4.0 + mean.size), 0.5)

    def conclude(self, run: Run) -> Tuning:
        sampler, tuning, surrogate = run.sampler, run.sampler.tuning, run.sampler.target.surrogate
        assert surrogate is not None
        if self.rows and (mode := run.modes.missed_by(np.array(self.rows))):
            run.messages.send("other_mode", where=sampler.target.describe(mode.mean))
        super().conclude(run)
        self.hamiltonian = replace(self.hamiltonian, doublings=MOST_DOUBLINGS)
        estimate_cost = surrogate.estimate_cost(tuning.n_particles)
        costliness = 1 + min(self.steps, 1000) * surrogate.cost / estimate_cost
        if self.rival < self.inefficiency * costliness:
            share = _OTHER_SHARE / costliness
            return replace(
                tuning, proposal=tuning.proposal.with_hamiltonian(self.hamiltonian, share)
            )
        share = 0.5 if sampler.target.integers else 1 - _OTHER_SHARE * (not surrogate.is_exact)
        others = tuning.proposal if self.rival < math.inf else self._others(run)
        inefficiency = self.inefficiency / share if self.windows else 1
        steps = self.steps_per_draw(run, inefficiency / _ALLOWED, _MOST_STEPS, inefficiency)
        proposal = others.with_hamiltonian(self.hamiltonian, share)
        return replace(tuning, proposal=proposal, steps_per_draw=steps)

    def shortfall(self, run: Run) -> str:
        if self.is_over or self.total > _ENOUGH_MOVES:
            return ""
        return f"it ended after {self.total} trajectories, while they were still being tuned"


def _spread(errors: Array) -> float:
    """Return a standard deviation that ignores the lowest and the highest sixth."""
    low, high = np.sort(errors)[[errors.size // 6, -1 - errors.size // 6]]
    return float(high - low) / 2 if low > -math.inf else math.inf


def _acceptance(errors: Array) -> float:
    """Return the rate of the exact chain, whose states are these draws weighted by exp(r)."""
    if not errors.max() > -math.inf:
        return 1e-3
    weights = np.exp(errors - errors.max())
    rate = float(np.minimum.outer(weights, weights).mean() / weights.mean())
    # A few draws miss the large weights at which it sticks. Log-normal ones would give this.
    return min(rate, math.exp(-min(errors[errors > -math.inf].var(), 7.0)))
