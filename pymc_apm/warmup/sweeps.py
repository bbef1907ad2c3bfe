"""Tuning the sweeps that move many integers, and the phase for a chain that needs nothing else.

Each class is proposed about as often as the latest window saw it. Each walk's length follows
Robbins and Monro's rule towards an acceptance of 0.35, the best for one value under these steps.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.state import Tuning, nearest_integer
from pymc_apm.mcmc.sweep import Sweep
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup.history import inefficiency_of
from pymc_apm.warmup.phase import Learnt, Phase, affordable_steps
from pymc_apm.warmup.run import Run

_ACCEPTANCE = 0.35
_SHORTEST = 0.2  # of an integer's walk, whose steps are then nearly all of one
_MOST_CLASSES = 100  # beyond which a value walks
_REPLICATES = 16  # estimates for σ̂
_DECIDED = 0.1  # an integer that leaves its commonest value less often than this


def needs_sweeps(run: Run) -> bool:
    """Whether the integers are too many, or among too many parameters, to move all at once."""
    options, count = run.options, len(run.sampler.target.integers)
    if not (count and run.settings.allows_trajectories):
        return False
    if run.sampler.target.surrogate:
        return count > options.few_integers or run.dimension > options.few_parameters
    return count > max(options.few_integers, run.dimension - count)


def telling_columns(run: Run, rows: Array) -> Array:
    """Return what shows how fast a chain mixes: not the integers that the data nearly decide.

    Their rare changes say little, so each variable's sum stands in for them.
    """
    target = run.sampler.target
    if not target.integers:
        return rows
    columns = [np.delete(rows, list(target.integers), axis=1)]
    for places, _ in target.integer_variables():
        values = nearest_integer(rows[:, places])
        values = np.column_stack([values, values.sum(axis=1)])
        columns.append(values[:, (values != np.median(values, axis=0)).mean(axis=0) > _DECIDED])
    return np.hstack(columns)


@dataclass
class SweepTuner:
    """The sweep on trial, and the classes that its window has seen."""

    sweep: Sweep
    seen: Array
    total: int = 0
    estimates: float = 0.0  # in a pass, lately

    @classmethod
    def begin(cls, run: Run, with_reals: bool) -> "SweepTuner":
        """Visit the integers, and perhaps all else, with equal chances and steps of about one."""
        target = run.sampler.target
        variables, classes = np.zeros(run.dimension, int), np.zeros(run.dimension, int)
        for number, (places, count) in enumerate(target.integer_variables(), start=1):
            variables[places], classes[places] = number, count if count <= _MOST_CLASSES else 0
        places = np.argsort(variables, kind="stable")
        places = places if with_reals else places[variables[places] > 0]
        is_class = np.arange(classes.max()) < classes[places, None]
        chances = np.where(is_class, 1 / np.maximum(classes[places, None], 1), 0.0)
        sweep = Sweep(
            places, variables[places], variables[places] > 0, chances, np.ones(len(places))
        )
        return cls(sweep, np.zeros(chances.shape))

    def try_sweep(self, run: Run) -> None:
        """Make one, and learn from it."""
        sweep, self.total = self.sweep, self.total + 1
        outcomes = run.sampler.sweep(sweep)
        self.estimates += (outcomes.counters["estimates"] / sweep.passes - self.estimates) / min(
            self.total, 5
        )
        values = nearest_integer(run.sampler.state.position[sweep.places])
        self.seen += values[:, None] == np.arange(self.seen.shape[1])
        gain = 1.5 / (1 + self.total / 10) ** 0.6
        scales = sweep.scales * np.exp(gain * (outcomes.accepted / sweep.passes - _ACCEPTANCE))
        scales = np.where(sweep.is_integer, np.maximum(scales, _SHORTEST), scales)
        self.sweep = replace(sweep, scales=scales)

    def refit(self, run: Run) -> None:
        """Take the window's shares as the chances. The old ones count as one draw."""
        is_class, options = self.sweep.chances > 0, run.options
        spread = np.clip(options.even_values / len(is_class), *options.even_shares)
        counts = np.where(is_class, self.seen + self.sweep.chances, 0.0)
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        even = np.where(is_class, 1 / np.maximum(is_class.sum(axis=1, keepdims=True), 1), 0.0)
        self.sweep = replace(self.sweep, chances=(1 - spread) * shares + spread * even)
        self.seen = np.zeros(self.seen.shape)


@dataclass
class Sweeps(Phase):
    """Sweeps over all parameters, in windows of growing length."""

    name = "sweeps"

    tuner: SweepTuner
    length: int
    left: int
    rows: list[Array] = field(default_factory=list)  # of the last two windows
    inefficiency: float = 1.0

    @classmethod
    def begin(cls, run: Run) -> "Sweeps":
        length = run.options.first_trajectories[0]
        return cls(SweepTuner.begin(run, with_reals=True), length, length)

    def enter(self, run: Run, learnt: Learnt) -> Tuning:
        return replace(run.sampler.tuning, prior_guard=math.inf)

    def moves_per_draw(self, run: Run) -> int:
        return 1 if run.sampler.target.is_coupled else 1 + self.tuner.total // 200

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        self.tuner.try_sweep(run)
        self.rows.append(run.sampler.state.position)
        self.left -= 1
        if self.left:
            return run.sampler.tuning
        with one_thread():
            return self._end_window(run, learnt)

    def _end_window(self, run: Run, learnt: Learnt) -> Tuning:
        options, before, tuner = run.options, run.sampler.tuning, self.tuner
        rows = np.array(self.rows)
        self.inefficiency = inefficiency_of(telling_columns(run, rows), with_spread=False)
        tuning = learnt.noise.update(run, before, rows[-1], _REPLICATES)
        learnt.note_cost(run, tuning, estimates=self.inefficiency * tuner.estimates)
        is_calm = abs(math.log(tuning.n_particles / before.n_particles)) < options.small_change
        has_seen = len(rows) > options.enough_sweep_draws * self.inefficiency
        is_enough = has_seen or tuner.total > options.enough_trajectories
        self.is_over = (is_calm and is_enough) or tuner.total > options.most_trajectories

        tuner.refit(run)
        self.rows = self.rows[-self.length :]
        self.length = self.left = round(options.trajectory_growth * self.length)
        sds = rows[len(rows) // 2 :].std(axis=0)
        summary = Proposal(rows[-1], np.where(sds > 0, sds, 0.1), before.proposal.scale)
        return replace(tuning, proposal=summary)

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        tuning = super().conclude(run, learnt)
        steps = affordable_steps(run, self.inefficiency, learnt.cost)
        return replace(tuning, sweep=self.tuner.sweep, steps_per_draw=steps)

    def shortfall(self, run: Run, learnt: Learnt) -> str:
        if self.is_over or self.tuner.total > run.options.enough_trajectories:
            return ""
        return f"it ended after {self.tuner.total} sweeps, while they were still being tuned"
