"""The estimator that a model implies, and the latent draws that come with it."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_apm.marginal import choice
from pymc_apm.marginal.analysis import Analysis
from pymc_apm.marginal.concrete import Point
from pymc_apm.marginal.forward import ForwardDraws, childless
from pymc_apm.marginal.terms import Refusal, sources_of
from pymc_apm.mcmc.engine import BuiltIn, Engine
from pymc_apm.mcmc.estimator import Array, Estimate, Values
from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.messages import Concerns, Outbox, log

_NO_LATENT_VARIABLES = (
    "This model has no latent variables to integrate out: none is discrete, has many values, or is "
    "an array whose spread depends on other variables. Use pm.sample() without step=, name some "
    "with marginalize=[...], or pass an estimator= for a likelihood that the model does not hold."
)
_PARTICLE_MEMORY = 4_000_000  # numbers in all particles together


class DerivedEstimator(BuiltIn):
    """What a step holds as its ``estimator`` when it integrates latent variables out."""

    def __init__(self, model: Any, marginalize: Any) -> None:
        self._engine = (
            _chosen(model)
            if marginalize is None
            else MarginalEngine(model, choice.named(model, marginalize))
        )

    def __call__(self, params: Values, n: int, rng: np.random.Generator) -> float:
        return self._engine.estimate(params, n, rng)


def _chosen(model: Any) -> "MarginalEngine":
    refusals = []
    for latent in choice.candidates(model):
        try:
            engine = MarginalEngine(model, latent)
        except Refusal as refusal:
            refusals.append(refusal)
            continue
        names = [rv.name for rv in latent]
        log.info("Integrating out %s. To choose others, pass marginalize=[...].", names)
        return engine
    raise refusals[0] if refusals else ValueError(_NO_LATENT_VARIABLES)


class MarginalEngine(Engine):
    """Integrates the given variables out of a model, following changes to its data."""

    name = "derived estimator"
    is_derived = True

    def __init__(self, model: Any, latent: list[Any]) -> None:
        self.concerns = Concerns()
        self.model, self.latent = model, latent
        self.values = [model.rvs_to_values[rv] for rv in latent]
        self._analyse()

    def _analyse(self) -> None:
        model = self.model
        drawn = childless(model, self.latent)
        self._integrated = [rv for rv in self.latent if rv not in drawn]
        if not self._integrated:
            raise Refusal(
                f"Nothing depends on {[rv.name for rv in drawn]}, so there is no likelihood to "
                "estimate. Use pm.sample() without step=."
            )
        self.analysis = analysis = Analysis(model, self._integrated, drawn)
        self._forward = ForwardDraws(model, drawn) if drawn else None
        density = analysis.density
        self.start = {value.name: density.start[value.name] for value in self.values}
        self.prior_terms, self.inputs = density.prior_terms, {"coefficients": density.coefficients}
        self.log_prior = pt.sum(self.prior_terms)
        read = {*ancestors([density.coefficients]), *(self._forward.given if self._forward else ())}
        #: The parameters that share a term with latent values.
        self.needed = [v for v in model.value_vars if v in read and v not in self.values]
        self._sources = sources_of(model)
        shared = (
            v
            for v in ancestors([*self._sources, *model.rvs_to_values.values()])
            if isinstance(v, SharedVariable)
        )
        self._data = {v: v.get_value() for v in shared if not isinstance(v.type, RandomType)}

        cost = sum(part.cost for _, part in analysis.parts)
        is_continuous = not density.is_discrete.all()
        # Finding the mode costs as much as several particles, and Python's share as much again.
        self.least_particles = (
            2 * min(2 + 2000 // cost, 16)
            if is_continuous and not analysis.parts[0][1].is_exact
            else 1
        )
        self.overhead = 16.0 if is_continuous else 1.0
        self.most_particles = max(_PARTICLE_MEMORY // cost * 4, 256)
        for point, coefficients in zip(density.points, density.trial_inputs, strict=True):
            totals, coordinates = analysis.integrate(coefficients, 2, 1)
            if np.isfinite(totals).all():
                self._check(point, coefficients, coordinates)
                break

    def follow(self) -> None:
        """Analyse the model again if it, or its data, have changed."""
        is_same = self._sources == sources_of(self.model) and all(
            _equal(shared.get_value(borrow=True), seen) for shared, seen in self._data.items()
        )
        if not is_same:
            self._analyse()

    def estimate(self, params: Values, n: int, rng: np.random.Generator) -> float:
        """Return a log estimate, with the coordinates of one of its particles."""
        coefficients, key = params["coefficients"], int(rng.bit_generator.random_raw())
        totals, coordinates = self.analysis.integrate(coefficients, n, key)
        total = totals.sum() + self.analysis.rest(coefficients)
        return Estimate.of(total if total < math.inf else -math.inf, coordinates)

    def _integrated_values(self, coordinates: Array, coefficients: Any) -> dict[str, Array]:
        flat, point, start = self.analysis.values(coordinates, coefficients), {}, 0
        for rv in self._integrated:
            example = self.start[(name := self.model.rvs_to_values[rv].name)]
            piece = flat[start : (start := start + example.size)]
            point[name] = piece.reshape(example.shape).astype(example.dtype)
        return point

    def latent_values(
        self, coordinates: Array, point: Any, params: Any, rng: Any
    ) -> dict[str, Array]:
        """Return the latent variables. The last three are functions, called if needed."""
        coefficients = params()["coefficients"] if self.analysis.is_recentred else None
        values = self._integrated_values(coordinates, coefficients)
        return values | self._forward(point() | values, rng()) if self._forward else values

    @exclusive()
    def _check(self, point: dict[str, Array], coefficients: Array, coordinates: Array) -> None:
        """Refuse to go on unless the terms add up to PyMC's own log density at this point."""
        density = self.analysis.density
        point = point | self._integrated_values(coordinates, coefficients)
        by_term = np.concatenate(
            [[0.0], *(rows for _, rows in self.analysis.by_term(coefficients, coordinates))]
        )
        graphs = [
            graph for graph, is_in in zip(density.graphs, density.involved, strict=True) if is_in
        ]
        known = {plain: point[value.name] for value, plain in density.stand_ins.items()}
        values = Point(known)
        ours, theirs = by_term.sum(), sum(np.sum(values[graph]) for graph in graphs)
        # PyMC keeps some constants in single precision, and its graph is not yet stabilised here.
        slack = 1e-4 * (1 + np.abs(by_term).sum())
        if np.isfinite(theirs) and not abs(ours - theirs) < slack:
            stable = self.model.compile_fn(
                sum(g.sum() for g in graphs),
                inputs=list(known),
                on_unused_input="ignore",
                point_fn=False,
            )
            if not abs(ours - stable(*known.values())) < slack:
                raise EstimatorError(
                    f"The model's log density is {theirs:.8g}, but the terms derived from it add "
                    f"up to {ours:.8g}. This is a fault in pymc_apm, and the posterior would be "
                    "wrong. Please report the model, and sample it with NUTS."
                )

    def inspect(self, point: Any, params: Values, coordinates: Array, outbox: Outbox) -> None:
        """Check a stored draw against the model, and look for modes that the particles miss."""
        coefficients = params["coefficients"]
        self._check(point, coefficients, coordinates)
        ids, part = self.analysis.parts[0]
        if hasattr(part, "rival_modes") and "latent_modes" not in outbox.sent:
            rivals = ids[part.rival_modes(coefficients, np.random.default_rng(0))]
            if rivals.size:
                names = sorted({self.analysis.variable_of(rival) for rival in rivals[:1000]})
                outbox.send("latent_modes", names=names, count=rivals.size)

    def explain_zero(self, params: Values, n: int) -> str:
        """Name a term that is impossible at the best latent values found."""
        coefficients = params["coefficients"]
        coordinates = self.analysis.integrate(coefficients, 2, 1)[1]
        found = [
            (term, rows)
            for term, rows in self.analysis.by_term(coefficients, coordinates)
            if not np.isfinite(rows).all()
        ]
        if not found:
            return ""
        term, rows = max(found, key=lambda pair: pair[0].is_data)
        return (
            f"No latent values were found at which row {term.places[~np.isfinite(rows)].min()} of "
            f"{term.name!r} (flattened) is possible."
        )

    def prepare(self, params: Values) -> None:
        """Do nothing: `follow` has to run before the parameters are even compiled."""

    def responses(self) -> list[Array]:
        """Return nothing: the data are the model's own."""
        return []

    def contents(self) -> dict[str, Any]:
        """Return the model's ``pm.Data``."""
        return {shared.name: value for shared, value in self._data.items() if shared.name}


def _equal(first: Any, second: Any) -> bool:
    if hasattr(first, "toarray"):
        return first.shape == second.shape and not (first != second).nnz
    return np.shape(first) == np.shape(second) and first.tobytes() == second.tobytes()
