"""The record that warm-up keeps of recent transitions, in bounded memory."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, stats

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import Mixture, multiply_rows
from pymc_apm.mcmc.proposal import FIT, WALK, Moves, Proposal
from pymc_apm.mcmc.state import State
from pymc_apm.numerics.weights import log_sum_exp
from pymc_apm.warmup.sample import Sample

_ROWS = 600  # kept per window
_MOST_WINDOWS = 8
_KEPT_SHARE = 0.7  # of all transitions so far


def truncated(log_weights: Array) -> Array:
    """Return weights that sum to one, none above √n times their mean (Ionides 2008)."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.sum() / math.sqrt(weights.size))
    return weights / weights.sum()


class WeightedDraws(NamedTuple):
    """Independence proposals. The weights add up to an estimate of the evidence."""

    points: Array
    log_targets: Array
    log_weights: Array


@dataclass
class Tally:
    """Totals for one kind of move."""

    count: float = 0.0
    acceptance: float = 0.0
    squared_jumps: float = 0.0

    def add(self, acceptances: Array, squared_jumps: Array) -> None:
        self.count += acceptances.size
        self.acceptance += acceptances.sum()
        self.squared_jumps += (acceptances * squared_jumps).sum()


@dataclass
class Window:
    """A stretch of transitions under one proposal."""

    length: int
    fit: Mixture | None = None
    count: int = 0
    rows: list[Array] = field(default_factory=list)
    log_targets: list[float] = field(default_factory=list)
    #: The proposals from ``fit``, accepted or not, and their log posteriors as estimated.
    draws: list[Array] = field(default_factory=list)
    draw_log_targets: list[float] = field(default_factory=list)
    walks: Tally = field(default_factory=Tally)
    fits: Tally = field(default_factory=Tally)

    @property
    def stride(self) -> int:
        return math.ceil(self.length / _ROWS)

    @property
    def squared_jumps(self) -> float:
        return self.walks.squared_jumps + self.fits.squared_jumps

    @cached_property
    def arrays(self) -> tuple[Array, Array]:
        """The rows and the draws of a window that has ended."""
        return np.array(self.rows), np.reshape(self.draws, (-1, self.rows[0].size))

    @cached_property
    def _intensities(self) -> dict[int, tuple[Mixture, Array]]:
        return {}  # it holds each fit, so that no id is used again

    def log_intensity(self, other: "Window") -> Array:
        """Return how densely this window proposed at each of the draws of another."""
        assert self.fit is not None
        if id(self.fit) not in other._intensities:
            logs = self.fit.log_density(other.arrays[1])
            other._intensities[id(self.fit)] = self.fit, logs
        return math.log(self.fits.count) + other._intensities[id(self.fit)][1]

    @np.errstate(all="ignore")
    def record(self, proposal: Proposal, start: State, made: list[Moves]) -> None:
        """Note the transitions that were just made from ``start``."""
        table, proposed = (np.concatenate(parts) for parts in zip(*made, strict=True))
        points = np.concatenate([start.position[None], proposed])
        log_targets = np.concatenate([[start.log_target], table["log_target"]])
        # The row of ``points`` that the chain is at, before the first move and after each.
        is_accepted = np.concatenate([[True], table["log_uniform"] < table["log_alpha"]])
        states = np.maximum.accumulate(np.where(is_accepted, np.arange(len(points)), 0))

        acceptances = np.exp(np.minimum(table["log_alpha"], 0.0))
        jumps = multiply_rows(proposal.inverse_root, proposed - points[states[:-1]])
        # Capped, so that one leap out of a heavy tail does not decide the mixture.
        squared_jumps = np.fmin((jumps**2).sum(axis=1), 8 * start.position.size)
        is_walk, is_fit = table["kind"] == WALK, table["kind"] == FIT
        self.walks.add(acceptances[is_walk], squared_jumps[is_walk])
        self.fits.add(acceptances[is_fit], squared_jumps[is_fit])

        is_draw = is_fit & (table["log_target"] > -math.inf)
        self.draws += list(proposed[is_draw])
        self.draw_log_targets += table["log_target"][is_draw].tolist()
        kept = states[1:][-self.count % self.stride :: self.stride]
        self.rows += list(points[kept])
        self.log_targets += log_targets[kept].tolist()
        self.count += len(table)


@dataclass
class History:
    """The recent windows that describe the posterior; the way there is forgotten."""

    windows: list[Window] = field(default_factory=list)
    transitions: int = 0
    #: Transitions per independent draw of the slowest coordinate, lately.
    inefficiency: float = 1.0

    def add(self, window: Window, spread: float) -> bool:
        """Add a window; return whether the log posterior still rises by more than ``spread``."""
        self.windows.append(window)
        self.transitions += window.count
        typical = np.median(window.log_targets[-1 - len(window.log_targets) // 3 :])
        arrived = [np.array(old.log_targets) >= typical - spread for old in self.windows]
        while len(self.windows) > 1 and arrived[0].mean() < 0.05:
            del self.windows[0], arrived[0]
        while len(self.windows) > _MOST_WINDOWS or (
            self.count - self.windows[0].count >= _KEPT_SHARE * self.transitions
        ):
            del self.windows[0]
        recent = self.windows[-max(2, (len(self.windows) + 1) // 2) :]
        rows = np.vstack([window.arrays[0] for window in recent])
        stride = sum(window.count for window in recent) / len(rows)
        self.inefficiency = stride * inefficiency_of(rows)
        vars(self).pop("weighted_draws", None)
        return len(self.windows) == 1 and bool(arrived[-1].argmax() > len(window.log_targets) / 3)

    @property
    def count(self) -> int:
        return sum(window.count for window in self.windows)

    def rows(self) -> Array:
        return np.vstack([window.arrays[0] for window in self.windows])

    def log_targets(self) -> Array:
        return np.concatenate([window.log_targets for window in self.windows])

    def _effective_size(self, by_walk: bool = False) -> float:
        """Return roughly how many independent draws the distance travelled is worth."""
        dimension = self.windows[0].rows[0].size
        jumps = (
            window.walks.squared_jumps if by_walk else window.squared_jumps
            for window in self.windows
        )
        return sum(jumps) / (2 * dimension)

    def sample(self, with_proposals: bool) -> Sample:
        """Return what the windows say of the posterior: their states, and weighted proposals."""
        rows, found = self.rows(), self.weighted_draws if with_proposals else None
        states = np.full(len(rows), 1 / len(rows))
        if found is None:
            return Sample(rows, states, max(self._effective_size(), 1.0))
        weights = truncated(found.log_weights)
        size, walked = 1 / (weights**2).sum(), self._effective_size(by_walk=True)
        # Only the walk knows what the fit never proposed, so the states count as far as it went.
        return Sample(found.points, weights, size).joined(Sample(rows, states, walked))

    @cached_property
    def weighted_draws(self) -> WeightedDraws | None:
        """The independence proposals, each weighed against all the fits together.

        That keeps an early fit's thin tail from dominating (Cornuet, Marin, Mira and Robert 2012).
        """
        used = [window for window in self.windows if window.draws and window.fit]
        if not used:
            return None
        draws = np.vstack([window.arrays[1] for window in used])
        log_targets = np.concatenate([window.draw_log_targets for window in used])
        densities = [np.concatenate([w.log_intensity(other) for other in used]) for w in used]
        return WeightedDraws(draws, log_targets, log_targets - log_sum_exp(np.array(densities)))


def inefficiency_of(rows: Array, with_spread: bool = True) -> float:
    """Return the rows of a chain per independent draw, in its slowest coordinate."""
    if not rows.size:
        return 1.0
    # Ranks and their distance from the middle, as in ArviZ's bulk ESS and r_hat.
    ranks = stats.rankdata(rows, axis=0) - (len(rows) + 1) / 2
    return float(
        autocorrelation_times(np.hstack([ranks, np.abs(ranks)]) if with_spread else ranks).max()
    )


def autocorrelation_times(columns: Array) -> Array:
    """Sum each column's autocorrelations while pairs of them stay positive (Geyer's rule)."""
    length = len(columns)
    power = np.abs(fft.rfft(columns - columns.mean(axis=0), 2 * length, axis=0)) ** 2
    covariance = fft.irfft(power, axis=0)[: length - length % 2]
    if length < 4 or (covariance[0] <= 0).any():
        return np.array([float(length)])
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    return np.maximum(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1, 1)
