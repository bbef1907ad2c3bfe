"""The phase that runs the chain in windows of growing length, and retunes after each.

The proposals of a window, accepted or not, are an importance sample of the posterior, so this is
adaptive importance sampling inside a chain. After each window it learns, in this order:

1. the proposal: the random `walk`, and the mixture of `independence`;
2. N at the centre, in `particles`;
3. how the noise and the posterior behave just beyond the draws, in `probes` and `tails`.

While the log posterior still rises, the chain has not arrived, and its windows do not count.
"""

import math
import sys
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.proposal import Moves
from pymc_apm.mcmc.state import PRIOR_GUARD, Tuning
from pymc_apm.numerics.threads import one_thread
from pymc_apm.warmup import walk
from pymc_apm.warmup.averages import holds_at
from pymc_apm.warmup.bias import mean_changes
from pymc_apm.warmup.history import History, Window
from pymc_apm.warmup.independence import IndependenceFit
from pymc_apm.warmup.inherited import moved_to
from pymc_apm.warmup.modes import Mode, Modes
from pymc_apm.warmup.noise import NOISELESS, choose_centre, target_sigma
from pymc_apm.warmup.phase import Learnt, Phase, kept_steps
from pymc_apm.warmup.probes import edge_points, probe
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.sample import Sample
from pymc_apm.warmup.tails import TailNoise
from pymc_apm.warmup.trajectories import expected_cost

_DRAWS_PER_WINDOW = 12  # so that all windows fit the default of 1,000 tuning draws
_LONGEST, _LONGEST_IN_DRAWS = 1500, 150  # a window may have so many transitions, or draws' worth
_MOST_STEPS = 200  # per draw
#: When no N tames the noise, more steps or windows only delay the bad news.
_MOST_STEPS_IN_TROUBLE, _MOST_WINDOWS_IN_TROUBLE = 10, 3
#: Estimates for σ̂: a tenth of a window, within these limits. A derived estimator's N is seldom near
#: its target, so the least does for it.
_FEWEST_INFORMED, _FEWEST_REPLICATES, _MOST_REPLICATES = 20, 50, 250
_TRIAL_WINDOWS = 3  # in which a low share of the fit says nothing of the moves to come
_MOSTLY = 0.7  # of the moves
_WILDEST_NOISE = 3.0  # beyond which the limiting chain says nothing


def _first_length(run: Run) -> int:
    least, per_parameter = run.options.first_window
    return least + per_parameter * run.dimension


@dataclass
class Windows(Phase):
    """The current window, the earlier ones, and what has been learnt from them."""

    name = "windows"

    window: Window
    is_informed: bool = False  # whether it begins from a surrogate's Gaussian
    history: History = field(default_factory=History)
    fit: IndependenceFit = field(default_factory=IndependenceFit)
    tails: TailNoise = field(default_factory=TailNoise)
    inefficiency: float = 1.0  # transitions per independent draw
    independent_draws: float = 0.0  # that the windows are worth
    is_rising: bool = True  # the log posterior
    is_biased: bool | None = None  # whether the mean estimate changes with N, once tested
    since_arrival: int = 0  # windows since the rise ended
    calm: int = 0  # windows in a row after which the noise needed no change
    troubled: int = 0  # windows in a row in which no N could tame it
    #: A warm start's draws, while the proposals agree with them; and whether those lie far off.
    inherited: Sample | None = None
    is_misled: bool = False

    @classmethod
    def begin(cls, run: Run, is_informed: bool = False) -> "Windows":
        length = _first_length(run)
        return cls(Window(length // 2 if is_informed else length), is_informed)

    def enter(self, run: Run, learnt: Learnt) -> Tuning:
        tuning, modes = run.sampler.tuning, learnt.modes.found
        proposal = replace(tuning.proposal, mean=modes[0].mean, root=modes[0].root)
        if run.settings.walk is None:
            proposal = self.fit.begin(run, modes, proposal)
        tuning = replace(tuning, proposal=proposal)
        if run.settings.epochs is None and not run.sampler.target.surrogate:
            around = [modes[0].mean + side * move for move in modes[0].root.T for side in (-2, 2)]
            tuning = replace(tuning, prior_guard=_prior_guard(run, learnt.modes, around))
        tuning = self._inherit(run, learnt, tuning) if learnt.earlier else tuning
        self.window.fit = tuning.proposal.fit
        return tuning

    def _inherit(self, run: Run, learnt: Learnt, tuning: Tuning) -> Tuning:
        """Fit the proposal and N(θ) to the earlier draws, unless another mode has been found."""
        earlier, modes = learnt.earlier, learnt.modes.found
        assert earlier is not None
        is_alone = len(modes) == 1 and modes[0].covers(earlier.positions.mean(axis=0))
        if not (is_alone and run.is_comparable and run.settings.walk is None):
            return tuning
        self.inherited = sample = earlier.sample()
        self.window.length, self.calm = _first_length(run) // 2, 1
        with one_thread():
            proposal = self.fit.inherit(run, modes, tuning.proposal, sample)
            rule = self.tails.inherit(run, tuning.n_particles, earlier, sample)
        learnt.noise.inherit(earlier.sigma, has_rule=rule is not None)
        return replace(tuning, proposal=proposal, rule=rule)

    def reopen(self) -> None:
        self.is_over = False
        self.window.length //= 3

    def moves_per_draw(self, run: Run) -> int:
        least = max(self._steps_per_draw(run), run.dimension + 2)
        if run.sampler.target.is_coupled or self.troubled:
            return least
        return max(least, min(self.window.length // _DRAWS_PER_WINDOW, _MOST_STEPS))

    def move(self, run: Run, learnt: Learnt, most: int) -> Tuning:
        sampler, window = run.sampler, self.window
        start, moves = sampler.state, list[Moves]()
        sampler.horizon = window.length - window.count
        sampler.advance(min(most, sampler.horizon), moves)
        window.record(sampler.tuning.proposal, start, moves)
        return self._end_window(run, learnt) if window.count == window.length else sampler.tuning

    def reason_to_go_on(self, run: Run, learnt: Learnt, tuning: Tuning) -> str:
        """Say why another window is worth its estimates, or nothing if none is."""
        options, fit = run.options, self.fit
        is_easy = self.is_informed and self.history.inefficiency < options.easy_inefficiency
        is_easy = is_easy and fit.skewness <= options.long_tail
        if self._is_near_gaussian(run, tuning):
            look = options.short_look if is_easy else options.usual_look
        else:
            look = options.usual_look if is_easy else options.long_look
        least, per_parameter = options.enough_draws
        draws = look.share * (least + per_parameter * run.dimension)
        draws *= (fit.main.weights.size if fit.main else 1) ** options.power_of_components
        if self.inherited:  # a whole run, which has seen more than any window would
            look, draws = options.short_look, least + per_parameter * run.dimension
        if self.since_arrival < look.windows or self.independent_draws < draws:
            return "too little of the posterior has been seen"
        # N(θ) and ρ each change what the next window sees, so they must hold still twice.
        if self.calm < (1 if tuning.rule is None and tuning.correlation is None else 2):
            return "N is still changing"
        # A gain of g in the mean log density saves about a share g of the transitions to come.
        repays = not is_easy or fit.gain * options.repaying_transitions >= self.window.length
        if fit.gain >= options.small_gain and repays and not self.inherited:
            return "the fit is still improving"
        is_lone_miss = is_easy and len(fit.uncovered) == 1 and self.since_arrival > 1
        if fit.uncovered and self.since_arrival < options.patience_with_tails and not is_lone_miss:
            return "the fit misses a tail"
        if run.sampler.target.is_coupled and learnt.draws < options.coupled_draws:
            return "another step is still tuning"
        return ""

    def _is_near_gaussian(self, run: Run, tuning: Tuning) -> bool:
        """Whether one light-tailed Student-t is a good proposal, and the noise is even."""
        fit, options = self.fit.main, run.options
        is_single = fit is not None and fit.weights.size == 1 and fit.dofs[0] > options.heavy_tail
        is_good = self.fit.share > _MOSTLY and self.inefficiency < options.easy_inefficiency
        has_long_tail = self.is_informed and self.fit.skewness > options.long_tail
        is_even = run.is_comparable and tuning.rule is None
        return is_single and is_good and is_even and not has_long_tail

    def _is_in_vain(self, run: Run, modes: Modes) -> bool:
        """Whether more windows would not help, although they are not done."""
        options = run.options
        if self.since_arrival >= options.most_windows:
            return True
        if self.troubled > _MOST_WINDOWS_IN_TROUBLE and not self.is_rising:
            return True
        if self.is_informed and run.dimension > options.most_ridge_dimensions:
            has_tried = self.since_arrival > 1
        else:
            has_tried = self.history.transitions > options.transitions_for_a_ridge
        return has_tried and self.is_outdone(run, modes, options.giving_up_margin)

    def is_outdone(self, run: Run, modes: Modes, margin: float) -> bool:
        """Whether trajectories promise to be so many times cheaper per independent draw."""
        target, n = run.sampler.target, run.sampler.tuning.n_particles
        is_allowed = run.settings.allows_trajectories and run.options.uses_trajectories
        if not (target.surrogate and is_allowed) or len(modes.found) != 1 or target.integers:
            return False
        cost = self.inefficiency * target.surrogate.estimate_cost(n)
        return cost > margin * expected_cost(target.surrogate, n)

    def _end_window(self, run: Run, learnt: Learnt) -> Tuning:
        before, options, was_average = run.sampler.tuning, run.options, bool(learnt.noise.average)
        tuning, sample = self._learn_proposal(run, learnt.modes)
        if learnt.earlier and not self.inherited and self._drop_warm_start(learnt, tuning):
            return before
        tuning, centre = self._learn_noise(run, learnt, tuning)
        change = max(
            abs(math.log(tuning.n_particles / before.n_particles)),
            abs(math.log((1 - (tuning.correlation or 0)) / (1 - (before.correlation or 0)))),
        )
        if not self.is_rising and run.settings.epochs is None:
            tuning = replace(tuning, prior_guard=_prior_guard(run, learnt.modes, self.window.rows))
            if tuning.correlation is None:
                with one_thread():
                    tuning, in_tails = self._learn_tails(run, learnt, tuning, sample, centre)
                if (
                    self.independent_draws <= options.explored_draws * run.dimension
                    or in_tails == math.inf
                ):
                    change = max(change, in_tails / 2)  # few draws lie there
        self.calm = self.calm + 1 if change < options.small_change else 0
        learnt.note_cost(run, tuning, estimates=self.inefficiency)
        is_done = not self.reason_to_go_on(run, learnt, tuning)
        if learnt.noise.average and (is_done or not was_average):  # again when the edges are final
            edges = edge_points(sample, flanks=False)[: 4 * run.dimension]
            if not holds_at(run, tuning, edges if is_done else edges[2 * run.dimension :]):
                learnt.noise.average, self.calm, is_done = None, 0, False
        self.is_over = is_done or self._is_in_vain(run, learnt.modes)

        length = self.window.length
        if not self.is_rising:
            longest = max(_LONGEST, _LONGEST_IN_DRAWS * self.inefficiency, 2 * _first_length(run))
            length = round(min(options.window_growth * length, longest))
        self.window = Window(length, tuning.proposal.fit)
        return tuning

    def _drop_warm_start(self, learnt: Learnt, tuning: Tuning) -> bool:
        """Go on without a warm start; say if it lies so far off that warm-up must begin again."""
        assert learnt.earlier is not None
        here, old_centre = tuning.proposal, learnt.earlier.positions.mean(axis=0)
        is_near = Mode(here.mean, here.root).covers(old_centre) or len(learnt.modes.found) > 1
        learnt.earlier, self.calm = None, 0
        self.is_over = self.is_misled = self.is_rising or not is_near
        return self.is_misled

    def _learn_proposal(self, run: Run, modes: Modes) -> tuple[Tuning, Sample]:
        """Take in the current window; return the refitted proposal, and the posterior's sample."""
        tuning, settings, history = run.sampler.tuning, run.settings, self.history
        noise = tuning.sigma_hat if tuning.sigma_hat < _WILDEST_NOISE else _WILDEST_NOISE
        # Two standard deviations of the log posterior. But a correlated chain's estimate drifts far
        # and slowly, and modes differ in height.
        is_uneven = tuning.correlation or len(modes.found) > 1
        spread = math.inf if is_uneven else 2 * math.sqrt(run.dimension / 2 + noise**2)
        self.is_rising = history.add(self.window, spread)
        self.since_arrival = 0 if self.is_rising else self.since_arrival + 1
        with one_thread():
            sample = history.sample(with_proposals=run.is_comparable and not self.is_rising)
            self.inherited = self.inherited and moved_to(self.inherited, sample)
            if self.inherited and not self.is_rising:
                sample = self.inherited.joined(sample)
            else:
                self.inherited = None
            self.independent_draws, self.inefficiency = sample.size, history.inefficiency
            if not settings.learns_proposal:
                return tuning, sample
            proposal = walk.refitted(run, self.window.walks, noise, sample)
            if settings.walk is None:
                proposal = self.fit.update(
                    run, modes.found, proposal, history, sample, self.is_rising
                )
                self.inefficiency = self.fit.inefficiency(run, modes.found, history, sample)
        return replace(tuning, proposal=proposal), sample

    def _learn_noise(self, run: Run, learnt: Learnt, tuning: Tuning) -> tuple[Tuning, Array]:
        """Return the tuning with a new N, and the centre θ̂ at which the noise was measured."""
        history, centre = self.history, run.sampler.state.position
        aim = target_sigma(run.settings, run.dimension, self.fit.share)
        if self.since_arrival > _TRIAL_WINDOWS or aim <= tuning.target_sigma:
            tuning = replace(tuning, target_sigma=aim)
        fewest = _FEWEST_INFORMED if self.is_informed or self.inherited else _FEWEST_REPLICATES
        count = min(max(self.window.length // 10, fewest), _MOST_REPLICATES)
        if self.is_rising:
            tuning = learnt.noise.update(run, tuning, centre, count, is_rising=True)
        else:
            centre = choose_centre(run, tuning, history.rows(), history.log_targets())
            tuning = learnt.noise.update(run, tuning, centre, count, history=history)
        learnt.modes.report_prior_tail(run, centre)
        self.troubled = self.troubled + 1 if learnt.noise.is_in_trouble(run, tuning) else 0
        if self.troubled > 1 and not self.is_rising:
            learnt.noise.report(run, tuning)
        return tuning, centre

    def _learn_tails(
        self, run: Run, learnt: Learnt, tuning: Tuning, sample: Sample, centre: Array
    ) -> tuple[Tuning, float]:
        """Aim the fit and N(θ) at what lies just beyond the draws; give the most log N moved."""
        sampler, settings = run.sampler, run.settings
        is_average = self.fit.has_noisy_tails = learnt.noise.average is not None
        probes = probe(sampler, tuning, sample, with_noise=not is_average)
        tunes = settings.learns_particles and not self.troubled
        is_testable = tuning.sigma_hat > NOISELESS and not sampler.likelihood.engine.is_unbiased
        is_due = self.is_biased is None and not (self.inherited and tuning.rule is None)
        if tunes and is_testable and is_due:
            noisier = None if is_average else probes
            change = mean_changes(sampler, tuning, centre, noisier, settings.max_particles)
            self.is_biased = None if change is None else bool(change)
            if change:
                tuning = replace(tuning, rule=None)
                run.messages.send("biased", change=change)
        proposal = self.fit.aimed_at_tails(run, tuning.proposal, self.history, probes)
        if is_average:
            return replace(tuning, proposal=proposal), 0.0
        model = learnt.noise.model if tunes and not self.is_biased else None
        return self.tails.update(
            run, replace(tuning, proposal=proposal), probes, sample, centre, model
        )

    def _steps_per_draw(self, run: Run) -> int:
        """Return the transitions per kept draw: enough for the ESS, and more if they are cheap."""
        # In many dimensions warm-up outweighs the draws, so it pays to make those nearly
        # independent.
        factor = np.interp(run.dimension, (3, 10, 30), (1, 1.25, 2))
        least = math.ceil(run.options.thinning * factor * self.inefficiency)
        most = _MOST_STEPS_IN_TROUBLE if self.troubled else _MOST_STEPS
        if least >= most or not (surrogate := run.sampler.target.surrogate):
            return min(least, most)
        # Minimise the work of k transitions and one stored draw, times the draws' inefficiency.
        k, rho = np.arange(least, most + 1), (self.inefficiency - 1) / (self.inefficiency + 1)
        work = run.options.draw_cost + k * surrogate.estimate_cost(run.sampler.tuning.n_particles)
        return int(k[np.argmin(work * (1 + rho**k) / (1 - rho**k))])

    def frozen(self, run: Run, learnt: Learnt, tuning: Tuning) -> Tuning:
        """Return the tuning with this phase's proposal in its final form."""
        run.sampler.horizon = sys.maxsize
        fit = self.fit.mixture(run, learnt.modes.found) if self.fit.share else None
        proposal = replace(tuning.proposal, fit=fit, fit_share=self.fit.share)
        steps = run.settings.steps_per_draw or self._steps_per_draw(run)
        return replace(tuning, proposal=proposal, steps_per_draw=steps)

    def conclude(self, run: Run, learnt: Learnt) -> Tuning:
        tuning = run.sampler.tuning
        if self.window.count > self.window.length / 3:
            tuning = self._learn_proposal(run, learnt.modes)[0]
        if self.tails.untamed:
            run.messages.send("noisy_tail", tails=self.tails.untamed)
        if self.history.windows:
            learnt.modes.report_unvisited(run, self.history.rows())
        super().conclude(run, learnt)
        kept_steps(run, self._steps_per_draw(run), self.inefficiency)
        return self.frozen(run, learnt, tuning)

    def shortfall(self, run: Run, learnt: Learnt) -> str:
        tuning, settings = run.sampler.tuning, run.settings
        if not self.history.windows:
            return super().shortfall(run, learnt)
        if self.is_rising:
            return "the log posterior was still rising"
        draws = self.history.count / self.inefficiency
        if draws < 15 + run.dimension and not self.inherited:
            return f"it saw only about {draws:.0f} independent draws"
        learns_noise = settings.learns_particles or settings.correlation == "auto"
        if learns_noise and tuning.sigma_hat > 1.6 * tuning.target_sigma:
            return f"the noise was {tuning.sigma_hat:.2f}, not yet {tuning.target_sigma:.2f}"
        if (
            tuning.rule is not None
            and not self.calm
            and self.since_arrival < run.options.most_windows
        ):
            return "N was still rising in the tails"
        return ""


def _prior_guard(run: Run, modes: Modes, rows: list[Array]) -> float:
    """Return a guard that is twice as wide as the log prior varies across the posterior."""
    rows = [*rows[:: len(rows) // 30 + 1], *modes.tops]
    logs = [run.sampler.target.evaluate(row)[0] for row in rows]
    if not (run.options.widens_prior_guard and np.isfinite(logs).all()):
        return run.sampler.tuning.prior_guard
    least = PRIOR_GUARD if run.sampler.target.surrogate else run.options.least_prior_guard
    return max(least, 2 * float(np.ptp(logs)))
