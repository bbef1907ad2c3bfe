"""Prefetching (Brockwell 2006): guessing which estimates a chain will ask for.

A wrong guess costs work, and changes no draw.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.proposal import BLOCK, FIT, WALK, Proposal
from pymc_apm.mcmc.sampler import Sampler

# The chances that an undecided move leaves the state as guessed, and that an accepted draw from
# the fit is accepted whatever came before it.
_WALK_STAYS, _FIT_STAYS, _FORGETS = 0.8, 0.45, 0.8
_LEAST_URGENCY = 0.03


class _Move(NamedTuple):
    kind: int
    seed: int
    log_uniform: float
    vector: Array
    log_fit: float | None  # at the vector, if that is a draw from the fit


def _listed(proposal: Proposal, rng: np.random.Generator) -> list[_Move]:
    table, vectors = proposal.draw_moves(rng)
    log_fits, is_fit = np.full(BLOCK, None), table["kind"] == FIT
    if proposal.fit:
        log_fits[is_fit] = proposal.fit.log_density(vectors[is_fit])
    columns = (table[name].tolist() for name in ("kind", "seed", "log_uniform"))
    return list(map(_Move, *columns, vectors, log_fits))


class Guesser:
    """Plays a chain's coming transitions through, taking those not yet decided as rejections."""

    def __init__(self) -> None:
        self._proposal: Proposal | None = None
        self._blocks: dict[int, list[_Move]] = {}
        self._log_fits: dict[bytes, float] = {}

    def _moves(self, sampler: Sampler) -> Iterator[_Move]:
        """Yield the move that is under way, and those that follow if nothing is retuned."""
        progress, stream = sampler.progress, sampler.stream
        for number in itertools.chain([progress.block], itertools.count(stream.used + 1)):
            if number not in self._blocks:
                self._blocks = {k: v for k, v in self._blocks.items() if k >= progress.block}
                self._blocks[number] = _listed(sampler.tuning.proposal, stream.generator(number))
            yield from self._blocks[number][progress.cursor if number == progress.block else 0 :]

    def __call__(
        self, sampler: Sampler, depth: int, look_up: Callable[[Array, int], float | None]
    ) -> Iterator[tuple[Array, int]]:
        """Yield the position and seed of the estimates that ``look_up`` does not know, by urgency.

        ``look_up`` gives the log target. The urgency falls with the distance, and with the doubt.
        """
        waiting: list[tuple[float, int, Array, int]] = []
        for k, chance, position, seed in self._play(sampler, min(depth, sampler.horizon), look_up):
            nearness = 1 - k / depth
            if chance * nearness > _LEAST_URGENCY:
                heapq.heappush(waiting, (-chance * nearness, k, position, seed))
            while waiting and -waiting[0][0] >= nearness:  # no later one can come before it
                yield heapq.heappop(waiting)[2:]
        yield from (guess[2:] for guess in sorted(waiting))

    def _play(
        self, sampler: Sampler, depth: int, look_up: Callable[[Array, int], float | None]
    ) -> Iterator[tuple[int, float, Array, int]]:
        proposal, state = sampler.tuning.proposal, sampler.state
        if sampler.progress.cursor == BLOCK:
            return
        if proposal is not self._proposal or len(self._log_fits) > 64 * BLOCK:
            self._proposal, self._blocks, self._log_fits = proposal, {}, {}
        position, log_target, log_fit, chance = state.position, state.log_target, None, 1.0
        for k, move in zip(range(depth), self._moves(sampler), strict=False):
            if move.kind not in (WALK, FIT):  # where it ends cannot be guessed
                return
            is_fit, proposed, log_q_ratio = move.kind == FIT, position + move.vector, 0.0
            if proposal.fit and move.log_fit is not None:
                if log_fit is None:
                    if (key := position.tobytes()) not in self._log_fits:
                        self._log_fits[key] = proposal.fit.log_density(position[None])[0]
                    log_fit = self._log_fits[key]
                proposed, log_q_ratio = move.vector, log_fit - move.log_fit
            new_log_target = look_up(proposed, move.seed)
            if new_log_target is None:
                yield k, 1.0 if is_fit else chance, proposed, move.seed
                chance *= _FIT_STAYS if is_fit else _WALK_STAYS
            elif move.log_uniform < new_log_target - log_target + log_q_ratio:
                position, log_target, log_fit = proposed, new_log_target, move.log_fit
                chance = max(chance, _FORGETS) if is_fit else chance
