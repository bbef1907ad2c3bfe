"""The surrogate of a model's posterior: its log prior plus the estimator's Laplace approximation.

The engine gives log L̃ and its gradient by its inputs c. The chain rule through the model,

    ∇ log π̃(θ) = ∇ [log p(θ) + (∂ log L̃ / ∂c)ᵀ c(θ)],

is left to the interpreter. For a graph that is compiled instead, it is left to PyTensor, or for a
few parameters to differences, which need no second compilation.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import toposort

from pymc_apm.arrays import Array
from pymc_apm.marginal.factor_graph.concrete import Point
from pymc_apm.marginal.factor_graph.reference import UNDEFINED
from pymc_apm.mcmc.adaptation.windows import FEW_PARAMETERS
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.step.compiled import CompiledFunction
from pymc_apm.step.differences import gradient_by_differences
from pymc_apm.step.interpreted import InterpretedFunction

_MOST_DIFFERENCES = 60
#: Counted costs: of Python's part in a call of the graph, an estimate and a leapfrog step.
_CALL, _ESTIMATE, STEP_COST = 4000.0, 15_000.0, 30_000.0
#: Differences serve up to this cost, and up to the next where gradients may end with warm-up.
_CHEAP, _AFFORDABLE = 60_000.0, 5e6


def graph_cost(graphs: list[Any], variables: list[Any], output_size: int) -> float:
    """Count the operations of a graph in some variables, roughly: its nodes, and the data read."""
    moving, nodes = set(variables), 0
    data: set[Any] = set()
    for node in toposort(graphs):
        if not moving.isdisjoint(node.inputs):
            data.update(item for item in node.inputs if item not in moving)
            moving.update(node.outputs)
            nodes += 1
    values = Point()
    return 20.0 * nodes + 0.4 * sum(getattr(values[v], "size", 1) for v in data) + 3 * output_size


def _differentiated(
    position: Any, graphs: list[Any], inputs: list[Array] | None, compile: Callable[..., Any]
) -> CompiledFunction:
    """Compile the gradient, as a function of the position and of the adjoints of the inputs.

    Without example ``inputs`` the graphs simply add up, and are returned before their gradient.
    """
    log_prior, *seen = graphs = rewrite_pregrad(graphs)
    adjoints = [pt.tensor(dtype="float64", shape=np.shape(own)) for own in inputs or ()]
    products = ((adjoint * graph).sum() for adjoint, graph in zip(adjoints, seen, strict=False))
    total = sum(products if inputs else seen, log_prior)
    gradient = pt.grad(total, position, disconnected_inputs="ignore")
    examples = [np.zeros(np.shape(own)) for own in inputs or ()]
    return compile([gradient] if inputs else [*graphs, gradient], adjoints, examples)


class ModelSurrogate:
    """Belongs to one `ModelTarget`. Without a ``compiled`` gradient it takes differences."""

    def __init__(self, target: Any, cost_of_graph: float, compiled: Any) -> None:
        self._target, self._engine, self.compiled = target, target.engine, compiled
        self.is_exact, self.graph_cost = target.engine.is_exact, cost_of_graph
        calls = 2.5 if compiled else target.dimension + 1
        self.cost = STEP_COST + calls * (_CALL + cost_of_graph) + self._engine.approximation_cost
        self.known: Any = None
        self._call: Any = None

    @classmethod
    def of(
        cls, target: Any, position: Any, graphs: list[Any], inputs: Any, compile: Any
    ) -> "ModelSurrogate | None":
        """Choose how to differentiate the log prior and the inputs, if there is any way."""
        cost, dimension = (
            graph_cost(graphs, [position, *target.others], sum(map(np.size, inputs or ()))),
            target.dimension,
        )
        most = _AFFORDABLE if inputs and dimension <= FEW_PARAMETERS else _CHEAP
        is_double = all(value.dtype != "float32" for value in target.owned)
        if dimension * (_CALL + cost) > most or not is_double:
            with contextlib.suppress(Exception):  # an Op may have no gradient
                return cls(target, cost, _differentiated(position, graphs, inputs, compile))
        return cls(target, cost, None) if is_double and dimension <= _MOST_DIFFERENCES else None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_call": None}

    def bind(self) -> None:
        """Read the data anew."""
        self._call = self.compiled and self.compiled.current()

    def estimate_cost(self, n: float) -> float:
        """Return the cost of an estimate with ``n`` particles."""
        engine = self._engine
        return _ESTIMATE + self.graph_cost + (engine.overhead + n) * engine.particle_cost

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return log π̃ and its gradient."""
        try:
            log_density, gradient = self._evaluate(position)
        except (*UNDEFINED, EstimatorError):  # only a proposal is lost
            log_density, gradient = -math.inf, position
        if not -math.inf < log_density < math.inf:
            return -math.inf, np.zeros(position.size)
        if not gradient.dot(gradient) < math.inf:  # any function of θ is a valid force
            gradient = np.where(np.abs(gradient) < 1e100, gradient, 0.0)
        return log_density, gradient

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        target = self._target
        is_interpreted = isinstance(self.compiled, InterpretedFunction)
        if self.is_exact and is_interpreted:
            prior, likelihood = self.compiled(position, *target.other_values)
            return float(prior) + float(likelihood), self.compiled.gradient(1.0)
        if self.is_exact and self._call and not target.integers:
            prior, likelihood, gradient = self._call[0](
                position, *target.other_values, *self._call[1]
            )
            return float(prior) + float(likelihood), gradient
        log_prior, params = target.evaluate(position)
        if log_prior == -math.inf:
            return log_prior, position
        value, adjoints = self._engine.approximate(params)
        if value == -math.inf:
            return value, position
        if is_interpreted:
            return log_prior + value, self.compiled.gradient(*(adjoints[name] for name in params))
        if self._call:
            given = (np.asarray(adjoints[name]) for name in params if not self.is_exact)
            gradient = self._call[0](position, *given, *target.other_values, *self._call[1])[-1]
            return log_prior + value, gradient

        def change_at(moved: Array) -> float:
            """Return the change in log π̃, to first order in the inputs."""
            change, other = target.evaluate(moved)
            change -= log_prior
            for name in other:
                # An input may hold constants that are infinite.
                is_moved, shift = other[name] != params[name], np.zeros(np.shape(other[name]))
                np.subtract(other[name], params[name], out=shift, where=is_moved)
                change += np.vdot(adjoints[name], shift)
            return float(change)

        places = [place for place in range(position.size) if place not in target.integers]
        height = abs(log_prior) + abs(value)
        return log_prior + value, gradient_by_differences(change_at, position, places, height)
