"""The phase that tunes Hamiltonian proposals: their step size, their Gaussian, their tilt, and N.

It runs NUTS on the surrogate in windows of growing length. The step size follows Robbins and
Monro's rule towards a mean acceptance, and after each window the Gaussian is refitted (`metric`).

An estimate at each end point gives the surrogate's *error*, r = log p̂ - log L̃. While r varies too
much for the exact chain to move, every end point is kept, and r tells the rate at which they would
be accepted. Otherwise the exact rule decides.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.hamiltonian import Hamiltonian
from pymc_apm.mcmc.mixture import student
from pymc_apm.mcmc.nuts import MOST_DOUBLINGS
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.protocols import Surrogate
from pymc_apm.mcmc.state import Tuning
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup import metric
from pymc_apm.warmup.history import inefficiency_of
from pymc_apm.warmup.inherited import EarlierRun
from pymc_apm.warmup.modes import Modes
from pymc_apm.warmup.phase import Learnt, Phase, affordable_steps
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.scales import unusual_scales
from pymc_apm.warmup.sweeps import SweepTuner, needs_sweeps, telling_columns
from pymc_apm.warmup.tilt import tilted

#: Step sizes: the first without a Gaussian, the first with one, and the longest. Three of those
#: pass the U-turn at π, and stay short of a whole turn.
_BLIND_STEP, _FIRST_STEP, _LONGEST_STEP = 0.1, 0.7, 1.25
_EARLY_WINDOWS, _EARLY_DOUBLINGS = 3, 6  # on the way from a start with no Gaussian
_STALE = 10.0  # the factor by which a scale must be off, for the windows to begin again
_POINTS = 8  # kept of each trajectory, for a dense fit
_SHORT = 8  # steps in a trajectory, which no better Gaussian would cut by much
_STILL = 1e-3  # the sd of the integers in a walk, which leaves them to the sweeps
_REPLICATES = 16  # estimates for σ̂
_FEWEST_ERRORS = 10  # to judge a bias by


def expected_cost(surrogate: Surrogate, n: int) -> float:
    """Return what an independent draw by Hamiltonian proposals usually costs."""
    return 15 * surrogate.cost + 3 * surrogate.estimate_cost(n)


@dataclass
class Trials:
    """The trajectories of one window."""

    length: int
    log_step_sizes: list[float] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    have_diverged: list[bool] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    log_densities: list[float] = field(default_factory=list)
    #: Points along them, and the gradients there.
    points: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)

    def is_rising(self, dimension: int) -> bool:
        """Whether log π̃ has changed by far more than it does within the posterior."""
        return bool(np.ptp(self.log_densities) > 10 * math.sqrt(dimension) + 10)


@dataclass
class Trajectories(Phase):
    """The Hamiltonian on trial, the current window, and the draws of the last two."""

    name = "trajectories"

    hamiltonian: Hamiltonian
    step_size: float
    trials: Trials
    early_windows: int = 0  # that are left before the chain can be trusted to have arrived
    #: Transitions per independent draw with the proposal of the windows, if they came first.
    rival: float = math.inf
    rows: list[Array] = field(default_factory=list)
    windows: int = 0
    total: int = 0
    aim: int = 0  # which of the `_aims`
    tilts: int = 0
    steps: float = math.inf  # per trajectory, in the latest window
    inefficiency: float = math.inf
    keeps_all: bool = False
    is_blind: bool = False  # whether it began without a Gaussian
    sweeps: SweepTuner | None = None

    @classmethod
    def begin(cls, run: Run, modes: Modes) -> "Trajectories":
        """Start from the mode, or else from the scale of the gradient."""
        if modes.found:
            return cls._from_gaussian(run, modes.found[0].mean, modes.found[0].root)
        surrogate, position = _surrogate(run), run.sampler.state.position
        places = np.setdiff1d(np.arange(run.dimension), list(run.sampler.target.integers))
        sds = unusual_scales(surrogate, position, places, run.options)
        if sds is None:
            sds = np.maximum(np.abs(surrogate(position)[1][places]), 1.0) ** -0.5
        return cls._from_scales(run, places if run.sampler.target.integers else None, sds)

    @classmethod
    def after_windows(cls, run: Run, rival: float) -> "Trajectories":
        """Start from the Gaussian of the windows' random walk."""
        walk = run.sampler.tuning.proposal
        return replace(cls._from_gaussian(run, walk.mean, walk.root), rival=rival)

    @classmethod
    def after(cls, run: Run, earlier: EarlierRun) -> "Trajectories":
        """Start from the draws of an earlier run."""
        if run.sampler.target.integers:
            return cls.begin(run, Modes(run.sampler.state.position))
        phase = cls._from_gaussian(run, *earlier.gaussian(run.options.most_dense))
        return replace(phase, steps=earlier.gradients)

    @classmethod
    def _from_gaussian(cls, run: Run, mean: Array, root: Array) -> "Trajectories":
        trials = Trials(run.options.first_trajectories[1])
        return cls(Hamiltonian(None, mean, root, _FIRST_STEP), _FIRST_STEP, trials)

    @classmethod
    def _from_scales(cls, run: Run, places: Array | None, sds: Array) -> "Trajectories":
        position, trials = run.sampler.state.position, Trials(run.options.first_trajectories[0])
        mean = position if places is None else position[places]
        first = Hamiltonian(places, mean, sds, _BLIND_STEP, doublings=_EARLY_DOUBLINGS)
        return cls(first, _BLIND_STEP, trials, _EARLY_WINDOWS, keeps_all=True, is_blind=True)

    def enter(self, run: Run, learnt: Learnt) -> Tuning:
        self.sweeps = SweepTuner.begin(run, with_reals=False) if needs_sweeps(run) else None
        # In many dimensions the log prior changes by more than any guard allows.
        tuning = replace(run.sampler.tuning, prior_guard=math.inf, proposal=self._others(run))
        return replace(tuning, sigma_hat=0.0) if _surrogate(run).is_exact else tuning

    def reopen(self) -> None:
        self.is_over = False
        self.trials.length += self.trials.length // 3

    def moves_per_draw(self, run: Run) -> int:
        # More as time goes on, so that the longest tuning fits the default of 1,000 draws.
        return 1 if run.sampler.target.is_coupled else 1 + self.total // 200

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        if self.sweeps:
            self.sweeps.try_sweep(run)
        acceptance = self._try_trajectory(run)
        # The gain starts afresh, and lower, in each window.
        gain = 2.5 / (len(self.trials.steps) + 2 * self.windows) ** 0.7
        change = gain * (acceptance - _aims(run)[self.aim])
        self.step_size = min(self.step_size * math.exp(change), _LONGEST_STEP)
        if len(self.trials.steps) < self.trials.length:
            return run.sampler.tuning
        with one_thread():
            return run.sampler.tuning if self._begins_again(run) else self._end_window(run, learnt)

    def _try_trajectory(self, run: Run) -> float:
        """Make one, and move the chain or not; return the mean acceptance of its steps."""
        sampler, hamiltonian, trials = run.sampler, self.hamiltonian, self.trials
        rng, before = sampler.stream.generator(), sampler.state
        seed, other = rng.integers(SEED_LIMIT, size=2).tolist()
        is_dense = hamiltonian.mean.size <= run.options.most_dense
        found = sampler.trajectory(hamiltonian, self.step_size, seed, _POINTS if is_dense else 1)
        error, log_density = -math.inf, found.end_log_density
        if sampler.restart_at(found.end, [other]):
            error = sampler.state.log_target - found.end_log_density
        log_alpha = error - (before.log_target - found.start_log_density)
        if not self.keeps_all and log_alpha < -rng.standard_exponential():
            sampler.state, log_density = before, found.start_log_density

        self.rows.append(sampler.state.position)
        self.total += 1
        trials.log_step_sizes.append(math.log(self.step_size))
        trials.steps.append(found.steps)
        trials.have_diverged.append(found.has_diverged)
        trials.errors.append(error)
        trials.log_densities.append(log_density)
        trials.points += list(hamiltonian.moved(found.positions))
        trials.gradients += list(hamiltonian.moved(found.gradients) + hamiltonian.dynamics.tilt)
        return found.acceptance

    def _begins_again(self, run: Run) -> bool:
        """Start afresh if unusual scales have changed much on the way to the posterior.

        They follow the residual sd, which may fall by many powers of ten. The step size would
        shrink to match, and then take too long to recover.
        """
        old, position = self.hamiltonian, run.sampler.state.position
        is_on_the_way = self.early_windows or self.trials.is_rising(old.mean.size)
        if not (self.is_blind and is_on_the_way) or self.total > run.options.enough_trajectories:
            return False
        before = old.conditional_sds
        sds = unusual_scales(_surrogate(run), position, old.dynamics.places, run.options, before)
        if sds is None or np.abs(np.log(sds / before)).max() < math.log(_STALE):
            return False
        fresh = self._from_scales(run, old.places, sds)
        vars(self).update(vars(fresh), total=self.total, sweeps=self.sweeps)
        return True

    def reason_to_go_on(self, run: Run, steps_before: float, n_change: float) -> str:
        """Say why another window is worth its gradients, or nothing if none is."""
        options = run.options
        has_few_draws = len(self.rows) <= options.enough_trajectory_draws * self._row_inefficiency(
            run
        )
        if has_few_draws and self.total <= options.enough_trajectories:
            return "too little of the posterior has been seen"
        if _SHORT <= self.steps <= 0.75 * steps_before:
            return "the trajectories are still getting shorter"
        if abs(n_change) >= options.small_change:
            return "N is still changing"
        return ""

    def _row_inefficiency(self, run: Run) -> float:
        """Return the latest draws per independent one."""
        # Where the windows did poorly the tails are probably heavy, and mix slowest.
        return inefficiency_of(
            telling_columns(run, np.array(self.rows)), with_spread=self.rival < math.inf
        )

    def _end_window(self, run: Run, learnt: Learnt) -> Tuning:
        sampler, options, trials = run.sampler, run.options, self.trials
        late, errors = slice(trials.length // 2, None), np.array(trials.errors)
        self.step_size = math.exp(np.mean(trials.log_step_sizes[late]))
        steps_before, self.steps = self.steps, float(np.mean(trials.steps[late]))
        self.inefficiency = self._row_inefficiency(run)
        if self.keeps_all:  # each state would be held for a geometric time
            self.inefficiency = (self.inefficiency + 1) / _acceptance(errors) - 1
        self.windows += 1
        before = tuning = sampler.tuning

        if self.early_windows:
            self.early_windows -= 1
            self._refit(run)
        else:
            self.keeps_all = not _spread(errors) < options.widest_error
            if not (surrogate := _surrogate(run)).is_exact:
                particle_cost = surrogate.estimate_cost(1) - surrogate.estimate_cost(0)
                cost = self.steps * surrogate.cost / particle_cost
                tuning = learnt.noise.update(run, before, self.rows[-1], _REPLICATES, overhead=cost)
            n_change = math.log(tuning.n_particles / before.n_particles)
            is_done = not self.reason_to_go_on(run, steps_before, n_change)
            if any(trials.have_diverged[late]) and self.aim + 1 < len(_aims(run)):
                self.aim, is_done = self.aim + 1, False
            if self._is_biased(run, errors, tuning.sigma_hat**2 * math.exp(n_change)):
                self.hamiltonian = tilted(self.hamiltonian, sampler, tuning, surrogate)
                self.tilts, self.rows, self.trials = self.tilts + 1, [], Trials(trials.length)
            elif is_done or self.total > options.most_trajectories:
                self.is_over = True
            else:
                self._refit(run)
        self._count_cost(run, learnt, tuning)
        # Keep the turn of the angles around the chain.
        return replace(tuning, proposal=self._others(run)) if sampler.angles else tuning

    def _count_cost(self, run: Run, learnt: Learnt, tuning: Tuning) -> None:
        """Note the cost of an independent draw, and share the work with any sweeps."""
        surrogate, estimates = _surrogate(run), 1.0
        if tuner := self.sweeps:
            estimates += tuner.sweep.passes * tuner.estimates
            one_pass = max(tuner.estimates, 1) * surrogate.estimate_cost(tuning.n_particles)
            passes = np.clip(self.steps * surrogate.cost / 2 / one_pass, 1, run.options.most_passes)
            tuner.sweep = replace(tuner.sweep, passes=int(passes))
            tuner.refit(run)
        if self.windows > _EARLY_WINDOWS or not self.is_blind:  # short ones would seem cheap
            calls = self.inefficiency * np.array([estimates, self.steps])
            learnt.note_cost(run, tuning, *calls.tolist())

    def _is_biased(self, run: Run, errors: Array, noise_variance: float) -> bool:
        """Whether r varies by so much more than the noise that a tilt is worth its estimates."""
        dimension, errors = self.hamiltonian.mean.size, errors[errors > -math.inf]
        is_possible = dimension <= run.options.most_dense and errors.size >= _FEWEST_ERRORS
        if self.tilts >= run.options.most_tilts or not is_possible:
            return False
        return bool(_spread(errors) ** 2 > 2 * noise_variance + 0.25 + dimension / 1000)

    def _refit(self, run: Run) -> None:
        """Fit the Gaussian to the window, or to its second half if it was still on the way."""
        old, trials, options = self.hamiltonian, self.trials, run.options
        is_rising = trials.is_rising(old.mean.size)
        if options.fits_metric:
            kept = slice(len(trials.points) // 2 if is_rising else 0, None)
            fit = metric.best if options.compares_metrics else metric.dense
            if (self.is_blind and self.windows == 1) or old.mean.size > options.most_dense:
                fit = metric.diagonal
            self.hamiltonian = fit(
                old, np.array(trials.points[kept]), np.array(trials.gradients[kept])
            )
        if not self.early_windows:
            self.hamiltonian = replace(self.hamiltonian, doublings=_doublings(run, trials.steps))
        self.rows = self.rows[-trials.length // 2 if is_rising else -trials.length :]
        self.trials = Trials(round(options.trajectory_growth * trials.length))

    def _others(self, run: Run) -> Proposal:
        """Return the proposals beside the trajectories, for places where the surrogate is poor."""
        if self.rival < math.inf:
            return run.sampler.tuning.proposal
        gaussian, position = self.hamiltonian, run.sampler.state.position
        scale = optimal.walk_scale(position.size)
        if run.sampler.target.integers:
            sds = gaussian.placed(gaussian.conditional_sds, np.full(position.size, _STILL))
            return Proposal(position, sds, scale)
        if gaussian.root.ndim == 1:
            return Proposal(position, gaussian.root, scale)
        fit = student(gaussian.mean, gaussian.root, 4.0 + position.size)
        return Proposal(
            position if run.sampler.angles else gaussian.mean, gaussian.root, scale, fit, 0.5
        )

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        """Take the trajectories, unless the windows' proposal costs less per independent draw."""
        tuning, surrogate, options = run.sampler.tuning, _surrogate(run), run.options
        if self.rows:
            learnt.modes.report_unvisited(run, np.array(self.rows))
        super().conclude(run, learnt)
        doublings = MOST_DOUBLINGS if self.early_windows else self.hamiltonian.doublings
        hamiltonian = replace(self.hamiltonian, step_size=self.step_size, doublings=doublings)
        gradients_cost = min(self.steps, 2**MOST_DOUBLINGS) * surrogate.cost
        estimates = 1 + gradients_cost / surrogate.estimate_cost(tuning.n_particles)  # per move
        if self.rival < self.inefficiency * estimates:
            proposal = tuning.proposal.with_hamiltonian(
                hamiltonian, options.other_share / estimates
            )
            return replace(tuning, proposal=proposal)
        share = 1.0 if surrogate.is_exact else 1 - options.other_share
        steps = affordable_steps(run, self.inefficiency / share if self.windows else 1, learnt.cost)
        proposal = self._others(run).with_hamiltonian(hamiltonian, share)
        sweep = self.sweeps.sweep if self.sweeps else None
        return replace(tuning, proposal=proposal, steps_per_draw=steps, sweep=sweep)

    def shortfall(self, run: Run, learnt: Learnt) -> str:
        if self.is_over or self.total > run.options.enough_trajectories:
            return ""
        return f"it ended after {self.total} trajectories, while they were still being tuned"


def _aims(run: Run) -> list[float]:
    """Return the mean acceptance of a step to aim for, and those to go on to after divergences."""
    first = run.settings.target_accept or run.options.acceptance_aims[0]
    return [first, *(aim for aim in run.options.acceptance_aims if aim > first)]


def _doublings(run: Run, steps: list[int]) -> int:
    """Return one more than the median trajectory made, within limits."""
    usual = int(np.median(steps)).bit_length()
    return min(max(usual + 1, run.options.fewest_doublings), MOST_DOUBLINGS)


def _surrogate(run: Run) -> Surrogate:
    assert run.sampler.target.surrogate is not None
    return run.sampler.target.surrogate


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
