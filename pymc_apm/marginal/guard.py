"""Checking a derived estimator against PyMC's own density, also where the chain does not go.

At a stored draw all went well, or it would not have been stored. So the guard also compares the
densities at latent values from the prior and at proposals that would be rejected.

Its test of a low estimate at θ′ rests on Markov's inequality. With u a posterior draw at θ, the
ratio r = p(y, u | θ′) / p(y, u | θ) has a mean of at most L(θ′) / L(θ). So the chance that
L(θ′) < r L(θ) / K is at most 1 / K, and estimates that stay below that are wrong.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.mixed.integrator import Mixed
from pymc_apm.marginal.model_part import TargetOfModel
from pymc_apm.mcmc.engine import KeptDraw
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.mixture import multiply_rows
from pymc_apm.mcmc.state import PRIOR_GUARD, State

if TYPE_CHECKING:
    from pymc_apm.marginal.engine import MarginalEngine

#: The kept draws that are checked.
_INSPECTED = {1, 300, 3000, 30_000}
#: Among the kept draws that meet an estimate near zero, those whose proposal is checked.
_INSPECTED_LOW = {3**power for power in range(12)}
_LARGE_MOVE = 3.0  # in steps of the random walk
_PURPOSE = 1  # of its random numbers
_LOG_K = 15.0
_NEGLIGIBLE = -9.0  # the log of a ratio of posterior densities
_RETRIES, _LONGEST_TABLE = 10, 64
_DEEP = -30.0  # below this log density, either formula may have lost its digits
_FAULT = (
    "This is a fault in pymc_apm, and the posterior would be wrong. Please report the model, and "
    "sample it with NUTS."
)


class Place(NamedTuple):
    """One value of the parameters."""

    point: dict[str, Array]  # of all the model's values, with the latent ones at their start
    log_prior: float
    params: Values
    describe: Callable[[], str]  # writes the parameters out

    @classmethod
    def at(cls, position: Array, target: TargetOfModel) -> "Place":
        log_prior, params = target.evaluate(position)
        describe = functools.partial(target.describe, position)
        return cls(target.full_point(position), log_prior, params, describe)


class Guard:
    """Belongs to one `MarginalEngine`. It has no state, and changes no draw."""

    def __init__(self, engine: "MarginalEngine") -> None:
        self._engine, self._analysis, self._reference = engine, engine.analysis, engine.reference

    def check_terms(self, point: dict[str, Array], coefficients: Array) -> Array | None:
        """Stop unless the terms add up to PyMC's density at a particle; return that, if any."""
        coordinates = self._analysis.particle(coefficients)
        if coordinates is not None and (text := self._difference(point, coefficients, coordinates)):
            raise EstimatorError(f"{text}. {_FAULT}")
        ids, part = self._analysis.parts[0]
        if (
            coordinates is not None
            and isinstance(part, Mixed)
            and part.formulas_differ(coefficients, coordinates[ids])
        ):
            raise EstimatorError(f"Two ways to sum the discrete states out disagree. {_FAULT}")
        return coordinates

    def inspect(self, draw: KeptDraw, target: TargetOfModel, messages: MessageQueue) -> None:
        """Check a few of a chain's kept draws, and proposals around them."""
        is_low = draw.far_below is not None and draw.low_draws in _INSPECTED_LOW
        if not (is_low or draw.number in _INSPECTED):
            return
        state, walk, rng = draw.state, draw.tuning.proposal, draw.generator(_PURPOSE)
        here, proposals = Place.at(state.position, target), []
        if draw.far_below is not None and is_low:
            proposals.append(draw.far_below)
        if draw.number in _INSPECTED:
            self._inspect_draw(here, state, rng, messages)
            move = multiply_rows(walk.root, rng.standard_normal((1, state.position.size)))[0]
            proposals.append(state.position + _LARGE_MOVE * walk.scale * move / move.size**0.5)
        for there in (Place.at(position, target) for position in proposals):
            if there.log_prior > here.log_prior - PRIOR_GUARD:
                self._inspect_proposal(here, there, state, rng, messages)

    def _inspect_draw(
        self, here: Place, state: State, rng: np.random.Generator, messages: MessageQueue
    ) -> None:
        """Check a stored draw, and the latent values far from it."""
        coefficients = here.params["coefficients"]
        self._check_draw(here, state)
        if (near := self.check_terms(here.point, coefficients)) is None:
            return
        if (far := self._engine.from_prior(here.point, near, rng)) is not None:
            is_moved = rng.random(near.size) * near.size < 2
            for coordinates in (far, np.where(is_moved, far, near)):
                self._warn_of_difference(here, coordinates, messages)

    def _inspect_proposal(
        self,
        here: Place,
        there: Place,
        state: State,
        rng: np.random.Generator,
        messages: MessageQueue,
    ) -> None:
        """Check the terms at a proposal, and that its estimates are not too low."""
        if (coordinates := self._analysis.particle(there.params["coefficients"])) is not None:
            self._warn_of_difference(there, coordinates, messages)
        n, best = state.n_particles, self._engine.estimate(there.params, state.n_particles, rng)
        if best > state.log_estimate - _LOG_K or "cut_off" in messages.sent:
            return
        assert state.latent is not None
        latent = self._engine.split(state.latent)
        log_ratio = self._joint(there.point | latent) - self._joint(here.point | latent)
        least = state.log_estimate + log_ratio - _LOG_K
        matters = math.inf > log_ratio > _NEGLIGIBLE + here.log_prior - there.log_prior
        again = (self._engine.estimate(there.params, n, rng) for _ in range(_RETRIES))
        if matters and best < least and all(estimate < least for estimate in again):
            messages.send("cut_off", where=there.describe())

    def _joint(self, point: dict[str, Array]) -> float:
        """Return log p(y, u | θ) by PyMC."""
        rows = self._reference(point)
        with np.errstate(all="ignore"):
            return float(sum(rows[k].sum() for k in self._engine.involved)) if rows else math.nan

    def _check_draw(self, here: Place, state: State) -> None:
        assert state.latent is not None
        point = here.point | self._engine.split(state.latent)
        joint = self._joint(point)
        # Their difference is -log p(u | y, θ), and no density lies beyond the range of a float.
        if (
            abs(state.log_estimate - joint)
            > 1500 * state.latent.size + 1e-4 * abs(joint)
            < math.inf
        ):
            raise EstimatorError(
                f"The estimate of the log-likelihood is {state.log_estimate:.8g} where PyMC's log "
                f"density is {joint:.8g}. {_FAULT}"
            )
        for rv, value in zip(self._engine.latent, self._engine.values, strict=True):
            if rv.name in self._engine.involved and self._wraps_around(point, rv.name, value.name):
                text = f"A negative index has been taken for a state of {rv.name!r}"
                raise EstimatorError(f"{text}. {_FAULT}")

    def _wraps_around(self, point: dict[str, Array], name: str, key: str) -> bool:
        """Whether negative states repeat those a table's length above, and end where it does."""
        states = point[key]
        if states.dtype.kind != "i" or states.min(initial=0) >= 0:
            return False

        def density(replacement: Array | int) -> Any:
            moved = np.where(states < 0, replacement, states)
            return (self._reference(point | {key: moved}) or {}).get(name)

        as_drawn = density(states)
        return density(-_LONGEST_TABLE - 1) is None and any(
            np.array_equal(as_drawn, density(states + k)) and density(-k - 1) is None
            for k in range(1, _LONGEST_TABLE + 1)
        )

    def _warn_of_difference(self, place: Place, coordinates: Array, messages: MessageQueue) -> None:
        coefficients = place.params["coefficients"]
        if "other_density" in messages.sent or not np.isfinite(coordinates).all():
            return
        if text := self._difference(place.point, coefficients, coordinates, is_far=True):
            messages.send("other_density", text=text, where=place.describe())

    def _difference(
        self, point: dict[str, Array], coefficients: Array, coordinates: Array, is_far: bool = False
    ) -> str:
        """Describe a log density that differs from PyMC's by more than rounding explains."""
        values = self._analysis.values(coordinates, coefficients)
        point = point | self._engine.split(values)
        ours = self._analysis.by_source(coefficients, coordinates)
        ours |= {
            k: (rows, np.abs(rows).sum())
            for k, rows in self._reference.without_terms(point).items()
        }
        # Beyond this, a transformed value may round to the edge of its support.
        is_extreme = not np.abs(values[self._engine.is_transformed]).max(initial=0) < -_DEEP
        suspects = self._reference.names
        theirs: dict[str, Array] = {}
        for is_stable in (False, True):
            if not suspects or not (theirs := self._reference(point, is_stable) or {}):
                return ""
            suspects = [
                name
                for name in suspects
                if _differ(ours[name][0], ours[name][1], theirs[name], is_far, is_extreme)
            ]
        return "".join(
            f"PyMC's log density of {name!r} is {theirs[name].sum():.8g}, but the terms derived "
            f"from it add up to {ours[name][0].sum():.8g}"
            for name in suspects[:1]
        )


@np.errstate(all="ignore")
def _differ(ours: Array, size: float, theirs: Array, is_far: bool, is_extreme: bool) -> bool:
    """Compare two sets of rows. ``size`` is that of the numbers that were added up to ours."""
    totals = np.array([ours.sum(), theirs.sum()])
    if not np.isfinite(totals).any():
        return False
    is_deep = not (ours.min(initial=0) > _DEEP or theirs.min(initial=0) > _DEEP)
    if (is_deep or is_extreme) and (is_far or not np.isfinite(totals).all()):
        return False
    # PyMC keeps some constants in single precision.
    return not abs(totals[0] - totals[1]) < 1e-5 * (10 + size) < math.inf
