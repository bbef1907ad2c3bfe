"""What the windows teach about the moves: the walk, the fit, their shares and their speed."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_apm.mcmc import optimal
from pymc_apm.mcmc.mixture import Mixture
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import PRIOR_GUARD, Walker
from pymc_apm.mcmc.warmup import fitting
from pymc_apm.mcmc.warmup.clusters import TAIL_POWER, Sample, fit_mixture
from pymc_apm.mcmc.warmup.probes import Probes
from pymc_apm.mcmc.warmup.survey import Peak
from pymc_apm.mcmc.warmup.windows import History

#: The wide component's share of the fit: while learning, and afterwards.
_WIDE_TRIAL, _WIDE = 0.12, 0.04
_PEAKS_SHARE, _SCOUTS_SHARE = 0.06, 0.25
_COMPLEX_MARGIN = 1.25
_UNSEEN = 2.3  # in log density, over the fit
_FIRST_FIT_SHARE, _TRIAL_FIT_SHARE = 0.8, 0.15


def weighs_draws(walker: Walker) -> bool:
    """Whether estimates from different moments are comparable, as importance weights must be."""
    return walker.tuning.correlation is None and not walker.target.is_coupled


def _tail_power(sample: Sample) -> float:
    """Return how much to favour the tails. It slows the bulk, so light ones get less."""
    low, high = (np.diag(rows) for rows in sample.at_quantiles([0.01, 0.99]))
    reach = ((high - low) / (2 * sample.centre_and_spread()[1])).max()  # 2.3 for a normal
    return float(np.interp(reach, (2.8, 3.8), (0.3, TAIL_POWER)))


@dataclass
class Moves:
    """The proposal's progress."""

    peaks: list[Peak] = field(default_factory=list)
    main: Mixture | None = None
    wide: Mixture | None = None
    fit_share: float = 0.0
    inefficiency: float = 1.0
    gain: float = math.inf  # of the latest fit over the one before, in mean log density
    size: float = 0.0  # the independent draws that the windows are worth
    refits: int = 0
    is_complex: bool = False  # whether the fit needs more than a component for each peak
    #: Points beyond the draws where the posterior is far higher than the fit.
    scouts: list[np.ndarray] = field(default_factory=list)

    def begin(self, walker: Walker, settings: Settings, peaks: list[Peak]) -> None:
        """Start from the peaks' Gaussians."""
        self.peaks, proposal = peaks, walker.tuning.proposal
        proposal = replace(proposal, mean=peaks[0].mean, root=peaks[0].root)
        if settings.walk is None:
            self.main = fitting.of_peaks(peaks)
            self.wide = replace(self.main, roots=2 * self.main.roots, dofs=0 * self.main.dofs + 4)
            self.fit_share = _FIRST_FIT_SHARE if weighs_draws(walker) else _TRIAL_FIT_SHARE
            proposal = replace(proposal, fit=self._fit(_WIDE_TRIAL), fit_share=self.fit_share)
        walker.set_proposal(proposal)

    def _fit(self, wide_share: float) -> Mixture | None:
        if self.main is None or self.wide is None:
            return None
        fit = self.main.joined(self.wide, wide_share)
        return (
            fit.joined(fitting.of_peaks(self.peaks, fit), _PEAKS_SHARE)
            if len(self.peaks) > 1
            else fit
        )

    def is_plain(self, walker: Walker) -> bool:
        """Whether the posterior is close to a skewed Student-t, and the noise even across it."""
        is_single = self.main is not None and not self.is_complex and self.main.dofs.min() > 5
        return (
            is_single
            and walker.tuning.rule is None
            and self.fit_share > 0.7
            and self.inefficiency < 10
        )

    def _final_fit(self, walker: Walker) -> Mixture | None:
        return self._fit(_WIDE if self.is_plain(walker) else 2 * _WIDE)

    def learn(self, walker: Walker, settings: Settings, history: History, climbing: bool) -> Sample:
        """Refit to the windows so far; return what they say of the posterior."""
        tuning, dimension = walker.tuning, walker.state.position.size
        sample = fitting.posterior_sample(history, weighs_draws(walker) and not climbing)
        self.size, self.inefficiency = sample.size, history.inefficiency()
        if not settings.learns_proposal:
            self.gain = 0.0
            return sample
        correction = fitting.scale_correction(history.windows[-1], tuning.sigma_hat, dimension)
        proposal = fitting.refit_walk(tuning.proposal, correction, sample)
        if settings.walk is not None:
            self.gain = abs(math.log(correction)) / 5
            walker.set_proposal(replace(proposal, scale=settings.walk.scale or proposal.scale))
            return sample

        self.refits += 1
        self.fit_share = 0.0 if climbing else fitting.fit_share(history.windows[-3:])
        if self.inefficiency > 50 + 10 * dimension:  # worse than a walk: the fit leaves it stuck
            self.fit_share = min(self.fit_share, 0.3)
        if len(self.peaks) > 1:
            self.fit_share = max(self.fit_share, 0.5)  # only the fit can change modes
        self._refit(walker, sample, proposal.mean, proposal.root, climbing)
        is_hopeful = weighs_draws(walker) and (self.refits < 6 or self.gain > 0.1)
        share = max(min(self.fit_share, 0.9), 0.5 if is_hopeful else _TRIAL_FIT_SHARE)
        walker.set_proposal(replace(proposal, fit=self._fit(_WIDE_TRIAL), fit_share=share))
        if (
            weighs_draws(walker)
            and self.fit_share >= 0.5
            and sample.size > 60
            and (fit := self._final_fit(walker))
        ):
            expected = fitting.expected_inefficiency(history, fit, self.fit_share)
            # It cannot know of the places that are still proposed too seldom.
            self.inefficiency = min(expected, 2 * self.inefficiency) * (
                _COMPLEX_MARGIN if self.is_complex else 1
            )
        return sample

    def _refit(
        self, walker: Walker, sample: Sample, mean: np.ndarray, root: np.ndarray, climbing: bool
    ) -> None:
        is_surveyed = len(self.peaks) == 1 and weighs_draws(walker) and not climbing
        is_surveyed = is_surveyed and self.peaks[0].distances(mean[None])[0] < 2 + math.sqrt(
            mean.size
        )
        guess = (self.peaks[0].mean, self.peaks[0].root) if is_surveyed else (mean, root)
        # A chain sticks where the fit is too thin, so unless the shape is simple, favour the tails.
        is_bent = self.main and (
            self.main.dofs.min() < 10 or (self.main.warp and abs(self.main.warp.skew).max() > 0.2)
        )
        if (
            self.is_complex
            or walker.tuning.rule is not None
            or self.scouts
            or (is_bent and self.refits > 1)
        ):
            sample, is_surveyed = sample.with_heavier_tails(_tail_power(sample)), False
        sample = sample.enough()
        before = (
            -math.inf
            if self.main is None
            else float(sample.mean(self.main.log_density(sample.points, blas=True)))
        )
        self.main, self.wide, score = fit_mixture(
            sample,
            *guess,
            is_surveyed,
            self.main.weights.size if self.main else 1,
            walker.stream.generator(),
        )
        self.gain = score - before
        self.is_complex = self.main.weights.size > len(self.peaks)

    def scout(self, walker: Walker, history: History, probes: Probes) -> None:
        """Aim a part of the next window's proposals at the tails that the fit does not reach."""
        self.scouts, proposal = [], walker.tuning.proposal
        found = history.weighted_draws() if weighs_draws(walker) else None
        if found is None or self.main is None or proposal.fit is None:
            return
        excess = probes.levels - self.main.log_density(probes.points) - special.logsumexp(found[2])
        self.scouts = [probes.points[k] for k in np.argsort(-excess)[:3] if excess[k] > _UNSEEN]
        if self.scouts:
            extra = fitting.of_peaks(
                [Peak(point, proposal.root, 0.0) for point in self.scouts], self.main
            )
            walker.set_proposal(replace(proposal, fit=proposal.fit.joined(extra, _SCOUTS_SHARE)))

    def freeze(self, walker: Walker) -> None:
        """Set the proposal for the kept draws."""
        fit = self._final_fit(walker) if self.fit_share else None
        walker.set_proposal(replace(walker.tuning.proposal, fit=fit, fit_share=self.fit_share))

    def missed_peak(self, history: History) -> Peak | None:
        """Return a peak of some weight that the chain has not visited."""
        rows = history.rows()
        for peak in self.peaks if len(self.peaks) > 1 else ():
            is_far = peak.distances(rows).min() > 2 + math.sqrt(rows.shape[1])
            if is_far and peak.log_mass > self.peaks[0].log_mass - 3:
                return peak
        return None


def widen_guard(walker: Walker, rows: np.ndarray) -> None:
    """Keep the prior's guard from slowing moves within a posterior that lies far from its prior."""
    logs = [walker.target.evaluate(row)[0] for row in rows[:: len(rows) // 30 + 1]]
    if np.isfinite(logs).all():
        walker.tuning.prior_guard = max(PRIOR_GUARD, 2 * float(np.ptp(logs)))


def target_sigma(settings: Settings, dimension: int, fit_share: float | None = None) -> float:
    """Return the noise to aim for, between the optima of the two kinds of move."""
    if settings.target_sigma is not None:
        return settings.target_sigma
    if settings.correlation is not None:
        return optimal.CORRELATED_SIGMA
    ends = (optimal.walk_sigma(dimension), optimal.DEFAULT_SIGMA)
    return float(
        np.interp(settings.walk is None if fit_share is None else fit_share, (0.3, 0.7), ends)
    )
