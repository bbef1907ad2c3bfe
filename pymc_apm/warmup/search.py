"""The phase that reaches the posterior from anywhere, and finds the scale of each axis.

This is a noisy pattern search (after Hooke and Jeeves 1961), not a sampler. It re-estimates the
current point before every move, so however large the noise, most small steps succeed and the step
sizes cannot collapse.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.state import PRIOR_GUARD, State, Tuning
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.numerics.weights import log_mean
from pymc_apm.warmup.modes import Mode
from pymc_apm.warmup.noise import choose_centre
from pymc_apm.warmup.phase import Learnt, ModePhase
from pymc_apm.warmup.run import Run

_SWEEPS = 10  # in a round, after which progress is judged
_GROW, _SHRINK = 2.5, 0.5  # so that a step settles where 43% succeed
_STEP_IN_SDS = 2.5  # which is at about this many conditional standard deviations
_FIRST_STEP, _LONGEST_STEP = 0.1, 1e20
#: A fall in the log posterior that shows a step to be in the wrong units, and the least factor by
#: which it is then cut. Case: tests/warmup/test_units.py.
_HUGE_FALL, _DEEPEST_CUT = 1e4, 0.01
#: Estimates at each of three points, and the noises by which a gain must show in them.
_CONFIRMING, _MARGIN = 3, 3.0
_DRIFTING = 5.0  # a noise that lets a flat axis drift against its prior
_LONGEST_PATH = 200
_PATIENCE = 6  # flat rounds, while an axis has yet to show a limit
_MOST_SWEEPS_AGAIN = 60  # from a later start


@dataclass
class Search(ModePhase):
    """Tries a step each way along every axis, then along the path travelled so far."""

    name = "search"

    steps: Array
    bounded: Array  # the axes along which a step was clearly too long, in this round
    path_step: float = 1.0
    alive: float = 1.0  # the recent share of estimates above zero
    trusted_prior: float = -math.inf  # the highest log prior since a gain was last confirmed
    highest_prior: float = -math.inf
    tries: int = 0
    cursor: int = -1  # before the noise is first measured
    sweeps: int = 0
    flat_rounds: int = 0
    path: list[Array] = field(default_factory=list)
    log_targets: list[float] = field(default_factory=list)
    log_steps: list[Array] = field(default_factory=list)

    @classmethod
    def begin(cls, dimension: int, steps: Array | None = None) -> "Search":
        steps = np.full(dimension, _FIRST_STEP) if steps is None else steps
        return cls(steps, np.zeros(dimension, dtype=bool))

    def _sweep_length(self, run: Run) -> int:
        if run.dimension == 1 or not run.options.searches_along_path:
            return run.dimension
        return run.dimension + max(2, run.dimension // 2)

    def moves_per_draw(self, run: Run) -> int:
        return 2 * self._sweep_length(run)

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        sampler, tuning, known = run.sampler, run.sampler.tuning, learnt.modes.found
        if self.cursor < 0:
            self.cursor = 0
            return tuning if known else self._tune_noise(run, learnt, tuning, True, 12)
        if known:  # short steps, or the search would leap the valley back to a known mode
            self.steps = np.minimum(self.steps, _STEP_IN_SDS * known[0].sds)
        with sampler.likelihood.forgiving(bool(known)):
            self._step(run)
        if self.cursor:
            return tuning
        is_back = learnt.modes.covers(sampler.state.position)
        if known and (is_back or self.sweeps > _MOST_SWEEPS_AGAIN):
            self.is_over = True
        elif self.sweeps % _SWEEPS == 0:
            tuning = self._end_round(run, learnt)
            if self.is_over:
                mean, sds = np.mean(self.path[-5:], axis=0), self._scales()
                self.mode = Mode(mean, np.diag(sds), sampler.state.log_target + np.log(sds).sum())
        return tuning

    def is_rough(self, run: Run) -> bool:
        """Whether it has a mode that a regression can refine. Correlated estimates will not do."""
        is_allowed = run.sampler.tuning.correlation is None and run.options.most_quadratic_fits > 0
        return self.mode is not None and is_allowed

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        tuning = super().conclude(run, learnt)
        root = np.diag(self._scales()) if self.sweeps else tuning.proposal.root
        return replace(tuning, proposal=replace(tuning.proposal, root=root))

    def _step(self, run: Run) -> None:
        sampler = run.sampler
        rng, axis = sampler.stream.generator(), self.cursor
        if axis < self.steps.size:
            step = np.zeros(self.steps.size)
            step[axis] = self.steps[axis] * rng.choice((-1, 1))
            factor, too_long = self._try_both_ways(run, step, rng)
            self.steps[axis] = min(self.steps[axis] * factor, _LONGEST_STEP)
            self.bounded[axis] |= too_long
        elif len(self.path) > 2:
            past = self.path[rng.integers(len(self.path) // 2, len(self.path) - 1)]
            step = self.path_step * (sampler.state.position - past)
            factor, _ = self._try_both_ways(run, step, rng)
            self.path_step = min(max(self.path_step * factor, 0.05), 2.0)
        self.cursor = (axis + 1) % self._sweep_length(run)
        if self.cursor == 0:
            self.sweeps += 1
            self.path = [*self.path[-_LONGEST_PATH:], sampler.state.position]
            self.log_targets = [*self.log_targets[1 - 2 * _SWEEPS :], sampler.state.log_target]
            self.log_steps = [*self.log_steps[1 - _SWEEPS // 2 :], np.log(self.steps)]

    def _try_both_ways(self, run: Run, step: Array, rng: np.random.Generator) -> tuple[float, bool]:
        """Return the factor for the next such step, and whether this one was clearly too long."""
        sampler = run.sampler
        first, *seeds = rng.integers(SEED_LIMIT, size=3).tolist()
        step, best, tuning = step * rng.uniform(0.6, 1.4), -math.inf, sampler.tuning
        here = sampler.state.position
        trials = list(zip((here + step, here - step), seeds, strict=True))
        with sampler.expecting([(here, first), *trials], tuning):
            is_alive = sampler.restart_at(here, [first])
            if run.options.allows_for_zeros:
                self.tries += 1
                self.alive += max(0.05, 1 / self.tries) * (float(is_alive) - self.alive)
            current = sampler.state
            # The size of the log estimate hints at how large a fall in the prior it could make up.
            floor = current.log_prior - PRIOR_GUARD - abs(current.log_estimate)
            for position, seed in trials:
                candidate = sampler.estimate(position, seed, tuning, current.normals, floor)
                log_ratio = candidate.log_target - current.log_target
                if -rng.standard_exponential() < log_ratio:
                    if not self._may_go(run, current, candidate):
                        is_long = current.log_prior - candidate.log_prior > 1
                        return (_SHRINK if is_long else 1.0), is_long
                    sampler.state = candidate
                    return _GROW, False
                best = max(best, log_ratio)
        noise = tuning.sigma_hat if tuning.sigma_hat < math.inf else 0
        # Log estimates far below zero may be as noisy as they are low.
        huge = _HUGE_FALL + 10 * (noise + abs(current.log_estimate))
        if best == -math.inf:  # perhaps the prior spared the estimates
            best_prior = max(sampler.target.evaluate(position)[0] for position, _ in trials)
            fall = current.log_prior - best_prior
        else:
            fall = -best
        if huge < fall < math.inf:
            return max(fall**-0.5, _DEEPEST_CUT), True
        return _SHRINK**self.alive, best < -2 - 2 * noise

    def _may_go(self, run: Run, current: State, candidate: State) -> bool:
        """Whether a step stays where the prior allows, or else fresh estimates confirm its gain.

        Noise alone would carry a flat axis, such as the log of a small scale, ever further out.
        There a user's function may round to a false mode, behind a valley that a long step leaps.
        """
        self.trusted_prior = max(self.trusted_prior, current.log_prior)
        if candidate.log_prior > min(
            self.trusted_prior - run.options.unconfirmed_fall, current.log_prior
        ):
            return True
        self.highest_prior = max(self.highest_prior, self.trusted_prior)
        so_far = self.highest_prior - current.log_prior
        if current.log_prior - candidate.log_prior > so_far + 2 * run.options.unconfirmed_fall:
            return False  # so that no single chance finding carries it far
        moves_several = np.count_nonzero(candidate.position != current.position) > 1
        if moves_several and run.sampler.tuning.sigma_hat > _DRIFTING:
            return False  # one axis's true gain would vouch for another's drift
        way = np.linspace(current.position, candidate.position, 3)
        states = run.sampler.estimates(np.repeat(way, _CONFIRMING, axis=0), normals=current.normals)
        logs = np.reshape([state.log_target for state in states], (3, _CONFIRMING))
        here, halfway, there = map(log_mean, logs)
        noises = [noise for noise in map(noise_level, logs) if noise < math.inf]
        margin = _MARGIN * math.sqrt(np.mean(np.square(noises or [0.0])))
        if is_confirmed := there > here + margin and halfway > here + margin / 2:
            self.trusted_prior = candidate.log_prior
        return is_confirmed

    def _end_round(self, run: Run, learnt: Learnt) -> Tuning:
        """Judge progress, and during the first search retune the noise."""
        sampler, tuning, is_rising = run.sampler, run.sampler.tuning, self._is_rising()
        self.flat_rounds = 0 if is_rising else self.flat_rounds + 1
        # Where `curvature` follows, it will finish the climb.
        patience = 2 if tuning.correlation and not learnt.modes.found else 1
        self.is_over = self.flat_rounds >= (patience if self.bounded.all() else _PATIENCE)
        self.bounded &= not is_rising
        if learnt.modes.found:
            return tuning
        learnt.modes.report_prior_tail(run, sampler.state.position)
        walk = replace(tuning.proposal, mean=sampler.state.position, root=np.diag(self._scales()))
        tuning = self._tune_noise(run, learnt, replace(tuning, proposal=walk), is_rising, 20)
        is_noisy = tuning.sigma_hat > 2 * tuning.target_sigma and run.settings.learns_particles
        self.is_over &= not is_noisy or learnt.noise.is_in_trouble(run, tuning)
        return tuning

    def _tune_noise(
        self, run: Run, learnt: Learnt, tuning: Tuning, is_rising: bool, count: int
    ) -> Tuning:
        centre = run.sampler.state.position
        if not is_rising:
            rows, log_targets = np.array(self.path[-_SWEEPS:]), self.log_targets[-_SWEEPS:]
            centre = choose_centre(run, tuning, rows, np.array(log_targets))
        return learnt.noise.update(run, tuning, centre, count, is_rising)

    def _is_rising(self) -> bool:
        """Whether the log posterior rose over the last two rounds by more than it fluctuates."""
        early, late = np.array_split(np.maximum(self.log_targets, -1e150), 2)
        jitter = np.median(np.abs(np.diff(late)))
        return bool(np.median(late) - np.median(early) > max(jitter, self.steps.size**0.5))

    def _scales(self) -> Array:
        """Return each axis's standard deviation given the others, roughly."""
        return np.exp(np.mean(self.log_steps or [np.log(self.steps)], axis=0)) / _STEP_IN_SDS
