"""The estimate of last resort: importance sampling from the prior, with PyMC's own density.

    p̂(θ) = (1/N) Σ_i p(y, u_i | θ) / q(u_i),   u_i ~ q,   N ≤ 64

It is slow and often noisy, but needs neither a mode nor the translation. It serves at the θ where
no Gaussian or window can be placed, so that failed arithmetic never passes for a likelihood of
zero. q is the prior for each variable that PyMC can draw, and a Cauchy law around its start for any
other.
"""

import math

import numpy as np
from pymc import Model
from pytensor.graph import Variable
from scipy import special

from pymc_apm.model.forward import ForwardDraws, can_draw
from pymc_apm.model.reference import UNDEFINED, Reference
from pymc_apm.model.variables import Point, is_angle, is_discrete

# A particle takes about a millisecond. Where more are needed the guard says so.
_MOST_PARTICLES = 64


class PriorSampler:
    """Draws the ``latent`` variables, and weighs them."""

    def __init__(self, model: Model, latent: list[Variable], reference: Reference) -> None:
        self._reference = reference
        drawn = [rv for rv in latent if can_draw(model, rv)]
        self._drawn = [rv.name for rv in drawn]
        self._forward = ForwardDraws(model, drawn) if drawn else None
        self._guessed = [
            (model.rvs_to_values[rv].name, is_discrete(rv), is_angle(model, rv))
            for rv in latent
            if rv not in drawn
        ]

    def draw(self, start: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """Return a point with new latent values, and the log density of those not from the prior.

        That is infinite if the prior is not defined here.
        """
        point, log_density = dict(start), 0.0
        for name, is_whole, is_turn in self._guessed:
            moves = rng.standard_cauchy(start[name].shape)
            if is_turn:
                moves, densities = 2 * np.arctan(moves), np.full(moves.shape, 1 / math.tau)
            elif is_whole:
                moves = np.round(moves)
                densities = np.arctan(1 / (moves**2 + 0.75)) / math.pi
            else:
                densities = 1 / (math.pi * (1 + moves**2))
            point[name] = np.asarray(start[name] + moves).astype(start[name].dtype)
            log_density += np.log(densities).sum()
        try:
            return point | (self._forward(point, rng) if self._forward else {}), log_density
        except UNDEFINED:
            return point, math.inf

    def estimate(
        self, start: Point, n: int, rng: np.random.Generator, names: list[str]
    ) -> tuple[float, Point]:
        """Return the log estimate of the terms of these ``names``, and a point picked by weight."""
        points, logs = [], np.full(min(n, _MOST_PARTICLES), -np.inf)
        for particle in range(logs.size):
            point, log_density = self.draw(start, rng)
            points.append(point)
            if (rows := self._reference(point, is_stable=True)) is None:
                continue
            with np.errstate(all="ignore"):
                totals = {name: values.sum() for name, values in rows.items()}
                weight = sum(totals[k] for k in names if k not in self._drawn) - log_density
            if not np.isnan(weight) and all(totals[k] != -np.inf for k in self._drawn):
                logs[particle] = weight
        picked = points[np.argmax(logs + rng.gumbel(size=logs.size))]
        return float(special.logsumexp(logs)) - math.log(logs.size), picked
