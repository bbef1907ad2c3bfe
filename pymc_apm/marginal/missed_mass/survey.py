"""Where and when the missed mass is measured: at the centre of the posterior, and in its tails.

A chain stays away from where its estimates are too low, so its own draws would not show that. The
tails are three standard deviations out along each parameter, with the others at their conditional
means. Bounded parameters come first, as scales do most to the shape of the latent values' density.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.missed_mass.findings import TOLERATED, Missed
from pymc_apm.mcmc.chain import Chain
from pymc_apm.mcmc.proposal import along_parameter
from pymc_apm.mcmc.state import PRIOR_GUARD

if TYPE_CHECKING:
    from pymc_apm.marginal.engine import MarginalEngine

_TAIL = 3.0  # posterior standard deviations
#: The kept draws at which one more tail is measured. The first has two, and its own position.
_LATER = (250, 500, 750, 1000, 2000, 4000, 8000, 16_000)
_NEGLIGIBLE = -9.0  # the log of a ratio of posterior densities


class Finding(NamedTuple):
    """Mass that is missed at a position that matters."""

    position: Array
    missed: Missed
    names: list[str]  # of the variables at fault


def tails(
    engine: "MarginalEngine", target: Any, mean: Array, root: Array, numbers: range
) -> list[Array]:
    """Return the tails with these numbers. Each parameter has two, the upper one first."""
    model = engine.model
    bounded: list[int] = []
    for rv, part in zip(target.variables, target.parts, strict=True):
        if model.rvs_to_transforms[rv] and model.rvs_to_values[rv] in engine.needed:
            bounded += range(part.start, part.stop)
    places = list(dict.fromkeys([*bounded, *range(mean.size)]))
    moves = (along_parameter(root, places[number // 2 % len(places)]) for number in numbers)
    sides = (-_TAIL if number % 2 else _TAIL for number in numbers)
    return [mean + side * move for side, move in zip(sides, moves, strict=True)]


def first_finding(
    engine: "MarginalEngine",
    target: Any,
    centre: Array,
    positions: list[Array],
    particles_at: Callable[[Array], int],
    rng: np.random.Generator,
) -> Finding | None:
    """Measure at each position in turn: thoroughly at the ``centre``, elsewhere along the axes."""
    analysis, (log_prior, params) = engine.analysis, target.evaluate(centre)
    for position in positions:
        own_prior, own = target.evaluate(position)
        if not own_prior > log_prior - PRIOR_GUARD:
            continue
        coefficients, n, starts = own["coefficients"], particles_at(position), []
        if position is centre and analysis.may_have_other_modes:
            near = analysis.particle(coefficients)
            far = None if near is None else engine.from_prior(target.full_point(centre), near, rng)
            starts = [start for start in (far, near) if start is not None][:1]
        missed = analysis.missed_mass(coefficients, n, starts, rng)
        if missed.total > TOLERATED and not missed.has_other_modes:
            # A grid that happens to meet a narrow mode overstates it, so take the median of three.
            again = [analysis.missed_mass(coefficients, n, starts, rng) for _ in range(2)]
            missed = sorted([missed, *again], key=lambda found: found.total)[1]
        if missed.total <= TOLERATED:
            continue
        here = own_prior + engine.estimate(own, n, rng) + missed.total
        there = log_prior + engine.estimate(params, particles_at(centre), rng)
        if position is centre or here > there + _NEGLIGIBLE:
            return Finding(position, missed, analysis.names_in(missed.worst_blocks))
    return None


def inspect(engine: "MarginalEngine", chain: Chain) -> None:
    """Measure what is due at a chain's latest kept draw, and tell its messages of any finding."""
    draw, messages = chain.draws, chain.messages
    if (draw != 1 and draw not in _LATER) or {"missed_mass", "latent_modes"} & set(messages.sent):
        return
    target = chain.target
    centre, tuning = chain.sampler.state.position, chain.sampler.tuning
    numbers = range(2) if draw == 1 else range(_LATER.index(draw) + 2, _LATER.index(draw) + 3)
    positions = tails(engine, target, tuning.proposal.mean, tuning.proposal.root, numbers)
    if draw == 1:
        positions.insert(0, centre)
    rng = chain.side_generator(purpose=2)
    found = first_finding(engine, target, centre, positions, tuning.particles_at, rng)
    if found and found.missed.has_other_modes:
        messages.send("latent_modes", names=found.names)
    elif found:
        where = target.describe(found.position)
        messages.send("missed_mass", names=found.names, error=found.missed.total, where=where)
