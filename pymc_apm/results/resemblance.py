"""Whether saved estimates could come from this estimator, when its seeds no longer repeat them.

A kept estimate is size-biased. So if a second one of the same likelihood differs from it by D in
the log, the second is the larger with chance 1 / (1 + exp|D|), however the two are correlated.
A changed likelihood breaks that balance, on average or along some parameter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.mcmc.state import State

_KEPT_ROWS, _WARMUP_ROWS = 1000, 200  # over all chains
_Z_LIMIT = 4.5
_SMALL = 0.2  # within this, either sign is about as likely whether or not the bias has set in


class Trial(NamedTuple):
    """A saved state, estimated again with its own seed and with a fresh one."""

    saved: State
    again: float
    fresh: float
    rows: int  # that hold it
    is_kept: bool


def is_rounding(first: float, second: float) -> bool:
    """Whether two log estimates differ by no more than single precision explains."""
    return math.isclose(first, second, rel_tol=1e-7, abs_tol=1e-6)


def rows_to_try(length: int, tune: int, chains: int) -> Array:
    """Return evenly spaced rows of a chain, mostly after tuning."""
    parts = ((0, min(tune, length), _WARMUP_ROWS), (tune, length, _KEPT_ROWS))
    return np.concatenate(
        [np.arange(a, b, max(1, math.ceil((b - a) * chains / most))) for a, b, most in parts]
    )


def agree(trials: list[Trial], steady: bool, saved_sigma: float) -> bool:
    """Judge the trials. With a ``steady`` random stream, some must repeat outright.

    Other data often make the estimator noisier, which would excuse anything. So no more is allowed
    for than ``saved_sigma`` suggests; that is infinite where checksums have vouched for the data.
    """
    differing = [t for t in trials if not is_rounding(t.again, t.saved.log_estimate)]
    if not differing:
        return True
    if steady and len(differing) == len(trials):
        return False
    saved, again, fresh, count, kept = np.array(
        [(t.saved.log_estimate, t.again, t.fresh, t.rows, t.is_kept) for t in differing]
    ).T
    alive = (again > -np.inf) & (fresh > -np.inf)
    if not alive.any():
        return len(differing) < 20
    change = again - saved
    sigma = min(np.median(np.abs(again[alive] - fresh[alive])) * 1.05, 3 * saved_sigma)
    slack = 4 * sigma * (1 + 3 / math.sqrt(alive.sum()))
    if not -slack - 2 * sigma**2 <= np.median(change[alive]) <= slack:
        return False

    places = np.array([t.saved.position for t in differing])
    again, fresh = np.where(alive, again, 0), np.where(alive, fresh, 0)
    settled = alive & (kept == 1)
    if _is_tilted(change[settled], (again - fresh)[settled], places[settled], saved_sigma):
        return False

    usable = (change > -np.inf) & ((kept == 1) | (np.abs(change) < _SMALL))
    if usable.sum() < 2:
        return True
    change, weights = change[usable], np.where(kept == 1, count, 1)[usable]
    chance = special.expit(-np.abs(change))
    places = places[usable]
    sides = np.sign(places - np.median(places, axis=0))
    along = weights[:, None] * np.column_stack([np.ones(len(sides)), sides])
    scores = ((change > 0) - chance) @ along
    return bool((scores**2 <= _Z_LIMIT**2 * (1 + (chance * (1 - chance)) @ along**2)).all())


def _is_tilted(change: Array, noise: Array, places: Array, saved_sigma: float) -> bool:
    """Whether the change differs between two halves of the posterior by more than size bias can."""
    for column in places.T if len(change) >= 40 else ():
        halves = column > np.median(column), column <= np.median(column)
        if min(half.sum() for half in halves) >= 20:
            means = [change[half].mean() for half in halves]
            error = math.sqrt(sum(change[half].var() / half.sum() for half in halves))
            biases = [np.mean(noise[half] ** 2) / 2 for half in halves]
            if np.ptp(means) > _Z_LIMIT * error + min(np.ptp(biases), saved_sigma**2) + 0.1:
                return saved_sigma < math.inf
    return False
