"""Learning the independence proposal: a mixture fitted to the posterior, and its share of moves.

Such a chain sticks wherever the posterior is much higher than the proposal (Mengersen and Tweedie
1996). So the fit errs on the wide side, and the random walk always keeps a share.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.mcmc.adaptation.history import History, Window, is_comparable, truncated
from pymc_apm.mcmc.adaptation.mixture_fit import fit_mixture
from pymc_apm.mcmc.adaptation.modes import Mode
from pymc_apm.mcmc.adaptation.phase import Run
from pymc_apm.mcmc.adaptation.probes import Probes
from pymc_apm.mcmc.adaptation.sample import TAIL_POWER, Sample
from pymc_apm.mcmc.mixture import Mixture
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.state import Tuning

#: The wide component's share of the fit: while learning, and afterwards.
_WIDE_TRIAL, _WIDE = 0.12, 0.04
#: The same after the few windows that follow a surrogate's Gaussian, by the dimension. They see
#: little of the tails. Case: the respiratory model, where one run in ten would stick for a while.
_FEW_WINDOWS, _WIDE_AFTER_FEW = 3, ((4, 9), (_WIDE, 0.15))
_MODES_SHARE, _UNCOVERED_SHARE = 0.06, 0.25
#: The fit's share of the moves: at first, the least while on trial, and the most.
_FIRST_SHARE, _TRIAL_SHARE, _MOST_SHARE = 0.8, 0.15, 0.95
_COMPLEX_MARGIN = 1.25  # on the inefficiency, for places that are still proposed too seldom
_UNCOVERED = 2.3  # the log of the posterior over the fit


@dataclass
class IndependenceFit:
    """The fit to the posterior's bulk, a wide one that guards its tails, and their share."""

    main: Mixture | None = None
    wide: Mixture | None = None
    share: float = 0.0
    refits: int = 0
    is_complex: bool = False  # whether it needs more than a component for each mode
    #: Points beyond the draws where the posterior is far higher than the fit.
    uncovered: list[Array] = field(default_factory=list)

    @property
    def components(self) -> int:
        return self.main.weights.size if self.main else 1

    @property
    def skewness(self) -> float:
        """The largest skew of any axis."""
        return float(abs(self.main.skew.amounts).max()) if self.main and self.main.skew else 0.0

    def begin(self, run: Run, proposal: Proposal) -> Proposal:
        """Start from the modes' Gaussians."""
        self.main = main = _of_modes(run.modes.found)
        self.wide = replace(main, roots=2 * main.roots, dofs=np.full_like(main.dofs, 4))
        self.share = _FIRST_SHARE if is_comparable(run.sampler) else _TRIAL_SHARE
        return replace(proposal, fit=self._joined(run, _WIDE_TRIAL), fit_share=self.share)

    def _joined(self, run: Run, wide_share: float) -> Mixture:
        assert self.main is not None and self.wide is not None
        fit, modes = self.main.joined(self.wide, wide_share), run.modes.found
        return fit.joined(_of_modes(modes, fit), _MODES_SHARE) if len(modes) > 1 else fit

    def is_plain(self, tuning: Tuning, inefficiency: float) -> bool:
        """Whether the posterior is close to a skewed Student-t, and the noise even across it."""
        is_single = self.main is not None and not self.is_complex and self.main.dofs.min() > 5
        return is_single and tuning.rule is None and self.share > 0.7 and inefficiency < 10

    def frozen(self, run: Run, tuning: Tuning, inefficiency: float) -> Proposal:
        """Return the proposal for the kept draws."""
        wide_share = _WIDE if self.is_plain(tuning, inefficiency) else 2 * _WIDE
        if run.sampler.target.surrogate and self.refits <= _FEW_WINDOWS:
            wide_share = max(wide_share, np.interp(tuning.proposal.mean.size, *_WIDE_AFTER_FEW))
        fit = self._joined(run, wide_share) if self.share else None
        return replace(tuning.proposal, fit=fit, fit_share=self.share)

    def update(
        self,
        run: Run,
        walk: Proposal,
        history: History,
        sample: Sample,
        is_rising: bool,
        inefficiency: float,
    ) -> tuple[Proposal, float, float]:
        """Refit; return the next proposal, its gain in log density, and the inefficiency."""
        self.refits += 1
        self.share = 0.0 if is_rising else _earned_share(history.windows[-3:])
        # Worse than a walk alone: the fit leaves it stuck. Case: the cusps in test_warmup.py.
        if inefficiency > 50 + 10 * walk.mean.size:
            self.share = min(self.share, 0.3)
        if len(run.modes.found) > 1:
            self.share = max(self.share, 0.5)  # only the fit can change modes
        gain, is_weighted = self._refit(run, sample, walk, is_rising), is_comparable(run.sampler)
        if is_weighted and self.share >= 0.5 and sample.size > 60:
            fit = self.frozen(run, run.sampler.tuning, inefficiency).fit
            assert fit is not None
            inefficiency = min(_expected_inefficiency(history, fit, self.share), 2 * inefficiency)
            inefficiency *= _COMPLEX_MARGIN if self.is_complex else 1
        is_hopeful = is_weighted and (self.refits < 6 or gain > 0.1)
        share = max(min(self.share, 0.9), 0.5 if is_hopeful else _TRIAL_SHARE)
        return (
            replace(walk, fit=self._joined(run, _WIDE_TRIAL), fit_share=share),
            gain,
            inefficiency,
        )

    def _refit(self, run: Run, sample: Sample, walk: Proposal, is_rising: bool) -> float:
        modes, old = run.modes.found, self.main
        from_mode = len(modes) == 1 and is_comparable(run.sampler) and not is_rising
        from_mode = from_mode and modes[0].covers(walk.mean)
        guess = (modes[0].mean, modes[0].root) if from_mode else (walk.mean, walk.root)
        if power := self._tail_power(run.sampler.tuning, sample):
            sample, from_mode = sample.with_heavier_tails(power), False
        sample, rng = sample.enough(), run.sampler.stream.generator()
        before = sample.mean(old.log_density(sample.points, blas=True)) if old else -math.inf
        self.main, self.wide, score = fit_mixture(sample, *guess, from_mode, self.components, rng)
        self.is_complex = self.components > len(modes)
        return score - float(before)

    def _tail_power(self, tuning: Tuning, sample: Sample) -> float:
        """Return how much to favour the tails: not at all if the shape is simple.

        It slows the bulk, but spares the rare run that sticks. Case: heavy_tails, correlated.
        """
        fit = self.main if self.refits > 1 else None
        is_bent = fit and (fit.dofs.min() < 10 or self.skewness > 0.2)
        if not (is_bent or self.is_complex or self.uncovered or tuning.rule):
            return 0.0
        low, high = (np.diag(rows) for rows in sample.at_quantiles([0.01, 0.99]))
        reach = ((high - low) / (2 * sample.centre_and_spread()[1])).max()  # 2.3 for a normal
        return float(np.interp(reach, (2.8, 3.8), (0.3, TAIL_POWER)))

    def aimed_at_tails(
        self, run: Run, proposal: Proposal, history: History, probes: Probes
    ) -> Proposal:
        """Aim some of the next proposals at tails that the fit misses. Case: local_level."""
        found = history.weighted_draws() if is_comparable(run.sampler) else None
        self.uncovered = []
        if found is None or self.main is None or proposal.fit is None:
            return proposal
        log_posteriors = probes.log_targets - special.logsumexp(found.log_weights)
        excess = log_posteriors - self.main.log_density(probes.points)
        self.uncovered = [
            probes.points[k] for k in np.argsort(-excess)[:3] if excess[k] > _UNCOVERED
        ]
        if not self.uncovered:
            return proposal
        extra = _of_modes([Mode(point, proposal.root, 0.0) for point in self.uncovered], self.main)
        return replace(proposal, fit=proposal.fit.joined(extra, _UNCOVERED_SHARE))


def _of_modes(modes: list[Mode], like: Mixture | None = None) -> Mixture:
    """Return a mixture with a component for each mode, under the skew of ``like``."""
    skew, means = like.skew if like else None, np.array([mode.mean for mode in modes])
    shares = np.exp(np.nan_to_num([mode.log_mass - modes[0].log_mass for mode in modes])) + 0.2
    dofs, roots = np.full(len(modes), 4.0 + means.shape[1]), np.array([m.root for m in modes])
    return Mixture(
        shares / shares.sum(), skew.remove(means)[0] if skew else means, roots, dofs, skew
    )


def _earned_share(windows: list[Window]) -> float:
    """Return the fit's share, from how far each kind of proposal carried the chain."""
    fits, walks = sum(w.fits.count for w in windows), sum(w.walks.count for w in windows)
    if fits < 10 or not walks:
        return 0.0
    by_fit = sum(window.fits.squared_jumps for window in windows) / fits
    by_walk = sum(window.walks.squared_jumps for window in windows) / walks
    if by_fit <= 0.8 * by_walk:
        return 0.0
    return min(by_fit**3 / (by_fit**3 + by_walk**3), _MOST_SHARE)


def _expected_inefficiency(history: History, fit: Mixture, share: float) -> float:
    """Return the transitions per independent draw that proposals from ``fit`` alone would need.

    A state of weight w = posterior / fit is left with chance a(w) = E[min(1, W / w)], and held for
    a geometric time. So its part in the inefficiency is 2 / a(w) - 1 (Liu 1996).
    """
    if (found := history.weighted_draws()) is None:
        return math.inf
    draws, log_targets, log_weights = found
    ratios = log_targets - fit.log_density(draws, blas=True) - special.logsumexp(log_weights)
    order = np.argsort(ratios)
    weights, inverses = truncated(log_weights)[order], np.exp(np.clip(-ratios[order], -30, 30))
    below, above = np.cumsum(weights), np.cumsum((weights * inverses)[::-1])[::-1]
    leaving = share * np.minimum(below * inverses + np.r_[above[1:], 0], 1)
    centre, spread = Sample(draws[order], weights, 1).thinned(1000).centre_and_spread()
    shares = weights[:, None] * np.minimum(((draws[order] - centre) / spread) ** 2, 6)
    by_axis = (shares * (2 / leaving - 1)[:, None]).sum(axis=0) / (shares.sum(axis=0) + 1e-300)
    return float(np.quantile(by_axis, 0.8))
