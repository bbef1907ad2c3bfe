"""The pseudo-marginal transition.

From the state (θ, u):

1. propose ϑ ~ q(· | θ);
2. draw v ~ m_{N,ϑ}, and compute p̂_N(y | ϑ, v);
3. move to (ϑ, v) with probability

       α_N = min{1, p̂_N(y | ϑ, v) p(ϑ) q(θ | ϑ) / [p̂_N(y | θ, u) p(θ) q(ϑ | θ)]}.

A correlated chain draws v = ρ u + √(1 - ρ²) ε, which leaves the law of standard normals unchanged
and so has the same α_N (Deligiannidis, Doucet and Pitt 2018).

This is one kernel for all likelihoods. Step 2 is a routine, which may be a Python function.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.mixture import MixtureArrays, log_density_at
from pymc_apm.mcmc.particle_rule import RuleArrays, particles_at
from pymc_apm.mcmc.proposal import FIT, TRAJECTORY, WALK, Moves
from pymc_apm.mcmc.protocols import Candidate
from pymc_apm.numerics.kernels import DONE, RAISED, Record, Routine, call, kernel, subroutine
from pymc_apm.numerics.vectors import copy_into

_FAR_BELOW = 50.0  # a fall in the log estimate that deserves a second look

#: The moves to make are those from ``cursor`` up to ``stop``. ``stalled`` counts those since the
#: chain last moved.
_TALLIED = ("cursor", "stop", "stalled", "accepted", "far_below", "particles")
TALLY = np.dtype([(name, np.int64) for name in _TALLIED])


class Tuned(NamedTuple):
    """What the transition needs of a `Tuning`."""

    fit: MixtureArrays
    trajectory: Routine  # fills in the candidate's position and its ``log_q_ratio``
    rule: RuleArrays
    prior_guard: float


@subroutine
def transition(
    move: Record, vector: Array, tuned: Tuned, estimate: Routine,
    current: Candidate, candidate: Candidate,
) -> int:  # fmt: skip
    """Make one transition, and note its outcome in the move."""
    new = candidate.values
    new.seed = move.seed

    # 1. ϑ, and log q(θ | ϑ) - log q(ϑ | θ)
    if move.kind == WALK:
        for j in range(vector.size):
            candidate.position[j] = current.position[j] + vector[j]
        new.log_q_ratio = 0.0
    elif move.kind == FIT:
        copy_into(candidate.position, vector)
        back = log_density_at(tuned.fit, current.position)
        new.log_q_ratio = back - log_density_at(tuned.fit, candidate.position)
    elif call(tuned.trajectory) == RAISED:
        return RAISED
    return accept_or_reject(move, tuned, estimate, current, candidate)


@subroutine
def accept_or_reject(
    move: Record, tuned: Tuned, estimate: Routine, current: Candidate, candidate: Candidate
) -> int:
    """Make steps 2 and 3, for a candidate that has its position and its ``log_q_ratio``."""
    old, new = current.values, candidate.values

    # 2. p̂_N(y | ϑ, v), unless the prior alone rejects ϑ
    new.n_particles, new.seed = particles_at(tuned.rule, candidate.position), move.seed
    new.floor = old.log_prior - tuned.prior_guard + move.log_uniform
    if call(estimate) == RAISED:
        return RAISED

    # 3. α_N. The current estimate is the one that was accepted: a fresh one would be a bias.
    prior_change = new.log_prior - old.log_prior
    log_alpha = new.log_q_ratio + (prior_change + (new.log_estimate - old.log_estimate))
    if tuned.prior_guard < abs(prior_change) < math.inf:
        log_alpha = in_two_stages(log_alpha, prior_change, tuned.prior_guard)
    move.log_alpha, move.log_target = log_alpha, new.log_prior + new.log_estimate
    if move.log_uniform < log_alpha:  # never if it is NaN, as where the surrogate is not defined
        copy_into(current.position, candidate.position)
        copy_into(current.latent, candidate.latent)
        old.n_particles, old.seed = new.n_particles, new.seed
        old.log_prior, old.log_estimate = new.log_prior, new.log_estimate
    return DONE


@subroutine
def in_two_stages(log_ratio: float, prior_change: float, guard: float) -> float:
    """Return log α when the prior's change beyond ``guard`` must be accepted by itself.

    This is delayed acceptance (Christen and Fox 2005). It is exact as both directions split alike.
    """
    excess = prior_change - math.copysign(guard, prior_change)
    return min(excess, 0.0) + min(log_ratio - excess, 0.0)


@kernel
def transitions(
    moves: Moves, tuned: Tuned, estimate: Routine, current: Candidate, candidate: Candidate,
    tally: Record, far_below: Array,
) -> int:  # fmt: skip
    """Make some of a block's moves. Keep a proposal whose estimate is ``far_below`` the state's."""
    old, new = current.values, candidate.values
    while tally.cursor < tally.stop:
        move, vector = moves.table[tally.cursor], moves.vectors[tally.cursor]
        if transition(move, vector, tuned, estimate, current, candidate) == RAISED:
            return RAISED
        tally.cursor, tally.particles = tally.cursor + 1, tally.particles + new.n_particles
        if move.log_uniform < move.log_alpha:
            tally.accepted, tally.stalled = tally.accepted + 1, 0
        else:
            tally.stalled += 1
        if move.kind != TRAJECTORY:  # the windows of warm-up learn from all their proposals
            copy_into(vector, candidate.position)
        is_low = new.log_estimate < old.log_estimate - _FAR_BELOW
        if is_low and new.log_prior > old.log_prior - _FAR_BELOW:
            copy_into(far_below, candidate.position)
            tally.far_below += 1
    return DONE
