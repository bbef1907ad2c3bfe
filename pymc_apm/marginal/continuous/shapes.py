"""Bending each latent value's normal draw to the skew and the tails of its true density.

The bend is a cubic, so its tails are heavier than exponential. It is fitted to the residuals at a
point on either side of the mode.
"""

import math
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.continuous.cholesky import solve_back
from pymc_apm.marginal.continuous.layout import (
    COEFFICIENT,
    COUNT,
    DELTA,
    FIRST_PORT,
    FIRST_TERM,
    GAIN,
    INVERSE,
    NORMAL,
    PORT_COUNT,
    PREVIOUS,
    REPAIR,
    RESIDUAL,
    RESIDUALS,
    SCALE,
    SKEW,
    STEP,
    TAIL,
    WHITE,
    Factor,
    Stages,
    Terms,
    Work,
)
from pymc_apm.marginal.continuous.sums import add_into
from pymc_apm.marginal.expression.interpreter import inline, kernel, run, subroutine

_PROBE = 2.5  # conditional standard deviations


@subroutine
def add_residuals(
    machine: Any,
    terms: Terms,
    family: int,
    first: int,
    last: int,
    moves: Array,
    homes: Array,
    out: Array,
) -> None:
    """Add the residuals of a family's rows, at ``moves`` from the mode, into ``out[homes]``."""
    if first == last:
        return
    memory, at, own = machine[2], terms.addresses, terms.families[family]
    delta, coefficient = memory[at[DELTA] :], memory[at[COEFFICIENT] :]
    for k in range(own[PORT_COUNT]):
        port = own[FIRST_PORT] + k * own[COUNT]
        cleared = delta[port + first : port + last]
        for r in range(cleared.size):
            cleared[r] = 0.0
        for e in range(terms.port_starts[port + first], terms.port_starts[port + last]):
            delta[terms.entry_ports[e]] += coefficient[e] * moves[terms.entry_latents[e]]
    run(machine, own[RESIDUALS], first, last)
    residual = memory[at[RESIDUAL] + own[FIRST_TERM] + first :]
    add_into(out, homes[own[FIRST_TERM] + first : own[FIRST_TERM] + last], residual)


@subroutine
def _probe_alone(machine: Any, terms: Terms, inverse: Array, distance: float, gains: Array) -> None:
    """Move each latent value by itself, and add up the terms of which it is the last drawn."""
    memory, at = machine[2], terms.addresses
    delta, coefficient = memory[at[DELTA] :], memory[at[COEFFICIENT] :]
    for f in range(terms.curved):
        first, count = terms.families[f, FIRST_TERM], terms.families[f, COUNT]
        leads = terms.leads[first : first + count]
        for k in range(terms.families[f, PORT_COUNT]):
            port = terms.families[f, FIRST_PORT] + k * count
            starts, moves = terms.port_starts[port:], delta[port:]
            for r in range(count):
                e = starts[r]
                is_lead = e < starts[r + 1] and terms.entry_latents[e] == leads[r]
                moves[r] = distance * coefficient[e] * inverse[leads[r]] if is_lead else 0.0
        run(machine, terms.families[f, RESIDUALS], 0, count)
        residual = memory[at[RESIDUAL] + first :]
        for r in range(count):
            gains[leads[r]] += residual[r]


@kernel
def shape_innovations(
    machine: Any, terms: Terms, factor: Factor, stages: Stages, work: Work, n: int
) -> None:
    """Fill in `SCALE`, `SKEW` and `TAIL`, and the whitened mean in `PREVIOUS`."""
    latents = work.latents
    inverse, skews, tails = latents[INVERSE], latents[SKEW], latents[TAIL]
    moves, sums = latents[NORMAL], latents[GAIN]
    for side in range(2):
        gains, distance = (skews, _PROBE) if side else (tails, -_PROBE)
        for j in range(gains.size):
            gains[j] = 0.5 * latents[REPAIR, j] * (_PROBE * inverse[j]) ** 2
        _probe_alone(machine, terms, inverse, distance, gains)
        # A parent takes its descendants with it. Those of one level share none.
        for level in range(stages.owners.shape[0]):
            for j in range(gains.size):
                moves[j], sums[j] = distance * (stages.levels[j] == level), 0.0
            solve_back(factor, work.factor, inverse, moves, np.int64(0), gains.size)
            for f in range(terms.curved):
                add_residuals(
                    machine,
                    terms,
                    f,
                    np.int64(0),
                    terms.families[f, COUNT],
                    moves,
                    stages.owners[level],
                    sums,
                )
            for j in range(gains.size):
                if stages.levels[j] == level:
                    gains[j] = sums[j] + 0.5 * latents[REPAIR, j] * moves[j] ** 2
    scales, growth = latents[SCALE], (n / 2) ** 0.25
    for j in range(scales.size):
        right, left = _stretch(skews[j]), _stretch(tails[j])
        skew, tail = (right - left) / (2 * _PROBE), ((right + left) / 2 - 1) / (_PROBE**2 + 3)
        # Enough to keep the cubic rising, and some more in case the probes were deceived.
        least = max(skew * skew, min(growth * stages.least_tails[j], 0.1))
        scales[j] = max(1 + 3 * tail - 2 * max(least - max(tail, skew * skew), 0.0), 0.8)
        skews[j], tails[j] = skew, max(tail, least)
    for j in range(scales.size):  # where the search failed, its last step is not to be trusted
        latents[PREVIOUS, j] = latents[WHITE, j] if work.blocks[STEP, factor.blocks[j]] < 4 else 0.0


@inline
def _stretch(gain: float) -> float:
    """Return how much further than the Gaussian the density reaches, on one side."""
    drop = 1 - gain / (_PROBE**2 / 2)
    drop = drop if drop < 3 else 3.0  # a NaN too
    return 1 / math.sqrt(max(drop, 0.15))
