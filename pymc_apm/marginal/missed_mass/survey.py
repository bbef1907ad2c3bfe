"""Where and when the missed mass is measured: at the centre of the posterior, and in its tails.

A chain stays away from where its estimates are too low, so its own draws would not show that. The
tails are three standard deviations out along each parameter, with the others at their conditional
means. Bounded parameters come first, as scales do most to the shape of the latent values' density.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.missed_mass.findings import TOLERATED, Missed
from pymc_apm.marginal.model_part import TargetOfModel
from pymc_apm.mcmc.engine import KeptDraw
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.proposal import along_parameter
from pymc_apm.mcmc.state import PRIOR_GUARD

if TYPE_CHECKING:
    from pymc_apm.marginal.engine import MarginalEngine

_TAIL = 3.0  # posterior standard deviations
#: The tails that the first kept draw measures beside its own position: of one parameter, or of
#: three where the latent values may have other modes, as few parameters may then show a loss.
_FIRST, _FIRST_WITH_MODES = 2, 6
#: The kept draws at which one more tail is measured.
_LATER = (250, 500, 750, 1000, 2000, 4000, 8000, 16_000)
_PURPOSE = 2  # of its random numbers
_NEGLIGIBLE = -9.0  # the log of a ratio of posterior densities


class Finding(NamedTuple):
    """Mass that is missed at a position that matters."""

    position: Array
    missed: Missed
    names: list[str]  # of the variables at fault


def tails(
    engine: "MarginalEngine", target: TargetOfModel, mean: Array, root: Array, numbers: range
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
    target: TargetOfModel,
    centre: Array,
    positions: list[Array],
    particles_at: Callable[[Array], int],
    rng: np.random.Generator,
) -> Finding | None:
    """Measure at each position in turn: thoroughly at the ``centre``, elsewhere along the axes."""
    analysis, (log_prior, params) = engine.analysis, target.evaluate(centre)
    for position in positions:
        tail_prior, tail_params = target.evaluate(position)
        if not tail_prior > log_prior - PRIOR_GUARD:
            continue
        coefficients, n, starts = tail_params["coefficients"], particles_at(position), []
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
        here = tail_prior + engine.estimate(tail_params, n, rng) + missed.total
        there = log_prior + engine.estimate(params, particles_at(centre), rng)
        if position is centre or here > there + _NEGLIGIBLE:
            return Finding(position, missed, analysis.names_in(missed.worst_blocks))
    return None


def inspect(
    engine: "MarginalEngine", kept: KeptDraw, target: TargetOfModel, messages: MessageQueue
) -> None:
    """Measure what is due at a chain's latest kept draw, and tell of any finding."""
    draw, centre, tuning = kept.number, kept.state.position, kept.tuning
    if (draw != 1 and draw not in _LATER) or {"missed_mass", "latent_modes"} & set(messages.sent):
        return
    first = _FIRST_WITH_MODES if engine.analysis.may_have_other_modes else _FIRST
    due = first + sum(1 for later in _LATER if later <= draw)
    numbers = range(due) if draw == 1 else range(due - 1, due)
    positions = tails(engine, target, tuning.proposal.mean, tuning.proposal.root, numbers)
    if draw == 1:
        positions.insert(0, centre)
    rng = kept.generator(_PURPOSE)
    found = first_finding(engine, target, centre, positions, tuning.particles_at, rng)
    if found and found.missed.has_other_modes:
        messages.send("latent_modes", names=found.names)
    elif found:
        where = target.describe(found.position)
        messages.send("missed_mass", names=found.names, error=found.missed.total, where=where)
