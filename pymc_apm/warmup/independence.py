"""Learning the independence proposal: a mixture fitted to the posterior, and its share of moves.

The fit maximises its mean log density over the posterior, less a price for its parameters. It errs
on the wide side, and the random walk always keeps a share.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import Mixture
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.warmup.history import History, Window, truncated
from pymc_apm.warmup.mixture_fit import fit_mixture
from pymc_apm.warmup.modes import Mode
from pymc_apm.warmup.probes import Probes
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.sample import TAIL_POWER, Sample

#: Shares of the mixture: for the modes' own Gaussians, and for the tails that it misses.
_MODES_SHARE, _UNCOVERED_SHARE = 0.06, 0.25
_MOST_UNCOVERED = 3
#: The mixture's share of the moves: at first, and the most.
_FIRST_SHARE, _MOST_SHARE = 0.8, 0.95
#: The limits on that share in later windows, which must try both kinds of move. The least is
#: higher where the proposals serve as an importance sample.
_LEAST_TRIED, _LEAST_WEIGHED, _MOST_TRIED = 0.15, 0.5, 0.9
_STUCK_SHARE = 0.3
_RELIABLE_DRAWS = 60  # for the inefficiency that the weights predict
#: A fit with fewer degrees of freedom, or more skew, shows a long tail.
_FEW_DOFS, _SOME_SKEW = 10, 0.2


@dataclass
class IndependenceFit:
    """The fit to the posterior's bulk, a wide one that guards its tails, and their share."""

    main: Mixture | None = None
    wide: Mixture | None = None
    share: float = 0.0
    refits: int = 0
    #: Whether more proposals must make up for the noise in the tails, as N does not rise there.
    has_noisy_tails: bool = False
    gain: float = 0.0  # of the latest fit over the one before, in its mean log density
    #: Points beyond the draws where the posterior is far higher than the fit.
    uncovered: list[Array] = field(default_factory=list)

    @property
    def skewness(self) -> float:
        """The largest skew of any axis."""
        return float(abs(self.main.skew.amounts).max()) if self.main and self.main.skew else 0.0

    def begin(self, run: Run, modes: list[Mode], proposal: Proposal) -> Proposal:
        """Start from the modes' Gaussians."""
        self.main = main = _of_modes(modes)
        self.wide = replace(main, roots=2 * main.roots, dofs=np.full_like(main.dofs, 4))
        self.share = _FIRST_SHARE if run.is_comparable else _LEAST_TRIED
        return replace(proposal, fit=self.mixture(run, modes), fit_share=self.share)

    def inherit(self, run: Run, modes: list[Mode], walk: Proposal, sample: Sample) -> Proposal:
        """Start from a fit to the draws of an earlier run."""
        draws, rng = sample.with_heavier_tails().enough(), run.sampler.stream.generator()
        self.main, self.wide, _ = fit_mixture(
            draws, walk.mean, walk.root, False, 1, rng, run.options
        )
        self.refits = 1
        return replace(walk, fit=self.mixture(run, modes))

    def mixture(self, run: Run, modes: list[Mode]) -> Mixture:
        """Return what the proposals are drawn from."""
        assert self.main is not None and self.wide is not None
        fit = self.main.joined(self.wide, run.options.wide_share or 1e-12)
        return fit.joined(_of_modes(modes, fit), _MODES_SHARE) if len(modes) > 1 else fit

    def update(
        self,
        run: Run,
        modes: list[Mode],
        walk: Proposal,
        history: History,
        sample: Sample,
        is_rising: bool,
    ) -> Proposal:
        """Refit, and return the proposal for the next window."""
        self.share = 0.0 if is_rising else _earned_share(history.windows[-3:])
        # Worse than a walk alone, so the fit leaves it stuck. Case: the cusps in test_warmup.py.
        if history.inefficiency > 50 + 10 * run.dimension:
            self.share = min(self.share, _STUCK_SHARE)
        if len(modes) > 1:  # only the fit can change modes
            self.share = max(self.share, _LEAST_WEIGHED)

        is_at_mode = len(modes) == 1 and not is_rising and modes[0].covers(walk.mean)
        leans_on_mode = is_at_mode and run.is_comparable and run.options.leans_on_mode
        guess = modes[0] if leans_on_mode else walk
        if power := self._tail_power(run, modes, sample):
            sample, leans_on_mode = sample.with_heavier_tails(power), False
        assert self.main is not None
        sample, rng = sample.enough(), run.sampler.stream.generator()
        before = float(sample.mean(self.main.log_density(sample.points)))
        self.main, self.wide, score = fit_mixture(
            sample, guess.mean, guess.root, leans_on_mode, self.main.weights.size, rng, run.options
        )
        self.gain, self.refits = score - before, self.refits + 1
        least = _LEAST_WEIGHED if run.is_comparable else _LEAST_TRIED
        share = min(max(self.share, least), _MOST_TRIED)
        return replace(walk, fit=self.mixture(run, modes), fit_share=share)

    def inefficiency(self, run: Run, modes: list[Mode], history: History, sample: Sample) -> float:
        """Return the transitions per independent draw to expect of the latest fit."""
        if run.is_comparable and self.share >= _LEAST_WEIGHED and sample.size > _RELIABLE_DRAWS:
            expected = _expected_inefficiency(history, self.mixture(run, modes), self.share)
            return min(expected, 2 * history.inefficiency)
        return history.inefficiency

    def _tail_power(self, run: Run, modes: list[Mode], sample: Sample) -> float:
        """Return how much to favour the tails: not at all if the shape is simple.

        It slows the bulk, but spares the rare run that sticks.
        """
        assert self.main is not None
        if self.has_noisy_tails and run.options.favours_tails:
            return TAIL_POWER
        is_long = self.refits and (self.main.dofs.min() < _FEW_DOFS or self.skewness > _SOME_SKEW)
        is_curved = self.main.weights.size > len(modes)
        is_odd = is_long or is_curved or self.uncovered or run.sampler.tuning.rule
        if not (is_odd and run.options.favours_tails):
            return 0.0
        low, high = (np.diag(rows) for rows in sample.at_quantiles([0.01, 0.99]))
        reach = ((high - low) / (2 * sample.centre_and_spread()[1])).max()  # 2.3 for a normal
        return float(np.interp(reach, (2.8, 3.8), (0.3, TAIL_POWER)))

    def aimed_at_tails(
        self, run: Run, proposal: Proposal, history: History, probes: Probes
    ) -> Proposal:
        """Aim some of the next proposals at tails that the fit misses."""
        found = history.weighted_draws if run.is_comparable else None
        self.uncovered = []
        if found is None or self.main is None or proposal.fit is None:
            return proposal
        log_posteriors = probes.log_targets - special.logsumexp(found.log_weights)
        excess = log_posteriors - self.main.log_density(probes.points)
        worst = np.argsort(-excess)[:_MOST_UNCOVERED]
        self.uncovered = list(probes.points[worst[excess[worst] > run.options.uncovered]])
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
    """Return the fit's share: nearly all for the kind of move whose mean squared jump is longer."""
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
    if (found := history.weighted_draws) is None:
        return math.inf
    draws, log_targets, log_weights = found
    ratios = log_targets - fit.log_density(draws) - special.logsumexp(log_weights)
    order = np.argsort(ratios)
    weights, inverses = truncated(log_weights)[order], np.exp(np.clip(-ratios[order], -30, 30))
    below, above = np.cumsum(weights), np.cumsum((weights * inverses)[::-1])[::-1]
    leaving = share * np.minimum(below * inverses + np.r_[above[1:], 0], 1)
    centre, spread = Sample(draws[order], weights, 1).thinned(1000).centre_and_spread()
    shares = weights[:, None] * np.minimum(((draws[order] - centre) / spread) ** 2, 6)
    by_axis = (shares * (2 / leaving - 1)[:, None]).sum(axis=0) / (shares.sum(axis=0) + 1e-300)
    return float(np.quantile(by_axis, 0.8))
