"""The surrogate of a model's posterior: its log prior plus the estimator's Laplace approximation.

The engine gives log L̃ and its gradient by its inputs c. The chain rule through the model,

    ∇ log π̃(θ) = ∇ [log p(θ) + (∂ log L̃ / ∂c)ᵀ c(θ)],

is left to the interpreter. For a graph that is compiled instead, it is left to PyTensor, or for a
few parameters to differences, which need no second compilation.
"""

import contextlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable

from pymc_apm.arrays import Array
from pymc_apm.mcmc.engine import Approximating
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.protocols import Surrogate, SurrogatePoint
from pymc_apm.model.reference import UNDEFINED
from pymc_apm.numerics.kernels import DECLINED, DONE, Routine, kernel
from pymc_apm.numerics.metering import charge
from pymc_apm.numerics.steps import Steps, require_between
from pymc_apm.target import costs
from pymc_apm.target.compiled import CompiledFunction
from pymc_apm.target.differences import gradient_by_differences
from pymc_apm.target.interpreted import InterpretedFunction
from pymc_apm.warmup.options import DEFAULTS

if TYPE_CHECKING:
    from pymc_apm.target.target import ModelTarget

_MOST_DIFFERENCES = 60
_HUGE_SLOPE = 1e100
#: Differences serve up to this cost, and up to the next where gradients may end with warm-up.
_CHEAP, _AFFORDABLE = 60_000.0, 5e6


def _differentiated(
    position: Variable,
    graphs: list[Variable],
    inputs: list[Array] | None,
    compile: Callable[..., Any],
) -> CompiledFunction:
    """Compile the gradient, as a function of the position and of the adjoints of the inputs.

    Without example ``inputs`` the graphs simply add up, and are returned before their gradient.
    """
    log_prior, *seen = graphs = rewrite_pregrad(graphs)
    adjoints = [pt.tensor(dtype="float64", shape=np.shape(value)) for value in inputs or ()]
    products = ((adjoint * graph).sum() for adjoint, graph in zip(adjoints, seen, strict=False))
    total = sum(products if inputs else seen, log_prior)
    gradient = pt.grad(total, position, disconnected_inputs="ignore")
    examples = [np.zeros(np.shape(value)) for value in inputs or ()]
    return compile([gradient] if inputs else [*graphs, gradient], adjoints, examples)


@kernel
def _add_prior(log_prior: Array, point: SurrogatePoint) -> int:
    """Complete the point, and decline unless all of it is finite."""
    point.log_density[0] += log_prior[0]
    is_usual = abs(point.log_density[0]) < math.inf
    for j in range(point.gradient.size):
        is_usual &= abs(point.gradient[j]) < _HUGE_SLOPE
    return DONE if is_usual else DECLINED


class ModelSurrogate(Surrogate):
    """Belongs to one `ModelTarget`. Without a ``compiled`` gradient it takes differences."""

    def __init__(
        self, target: "ModelTarget", compiled: CompiledFunction | InterpretedFunction | None
    ) -> None:
        assert isinstance(target.engine, Approximating)
        self._target, self._engine, self.compiled = target, target.engine, compiled
        self.is_exact = target.engine.is_exact
        self.sums_states = target.part.only_sums and not self.is_exact
        self._call: Any = None

    @classmethod
    def of(
        cls,
        target: "ModelTarget",
        position: Variable,
        graphs: list[Variable],
        inputs: Any,
        compile: Any,
    ) -> "ModelSurrogate | None":
        """Choose how to differentiate the log prior and the inputs, if there is any way."""
        dimension = target.dimension
        most = _AFFORDABLE if inputs and dimension <= DEFAULTS.few_parameters else _CHEAP
        is_double = all(value.dtype != "float32" for value in target.owned)
        if dimension * target.graph_cost > most or not is_double:
            with contextlib.suppress(Exception):  # an Op may have no gradient
                return cls(target, _differentiated(position, graphs, inputs, compile))
        return cls(target, None) if is_double and dimension <= _MOST_DIFFERENCES else None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_call": None}

    def bind(self) -> None:
        """Read the data anew."""
        self._call = self.compiled and self.compiled.current()
        target, dimension = self._target, self._target.dimension
        of_graph = (3 if self.compiled else dimension + 1) * target.graph_cost
        if target.interpreted:
            of_graph = target.interpreted.work(with_gradient=True)
        of_chain = target.call_cost + costs.PER_PARAMETER * dimension
        self.cost = of_chain + of_graph + self._engine.costs.approximation

    def estimate_cost(self, n: float) -> float:
        """Return the cost of an estimate with ``n`` particles."""
        return self._target.estimate_cost(n)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return log π̃ and its gradient."""
        charge(costs.PYTHON if self._target.interpreted else self.cost)
        try:
            log_density, gradient = self._evaluate(position)
        except (*UNDEFINED, EstimatorError):  # only a proposal is lost
            log_density, gradient = -math.inf, position
        if not -math.inf < log_density < math.inf:
            return -math.inf, np.zeros(position.size)
        if not gradient.dot(gradient) < math.inf:  # any function of θ is a valid force
            gradient = np.where(np.abs(gradient) < _HUGE_SLOPE, gradient, 0.0)
        return log_density, gradient

    def steps(self, point: SurrogatePoint) -> Steps:
        target, function = self._target, self._target.interpreted
        if not function:
            return []
        (log_prior, *inputs), adjoints = function.outputs(), target.by_name(function.adjoints())
        likelihood = self._engine.approximation_steps(
            target.by_name(inputs), point.log_density, adjoints
        )
        return likelihood and [
            *function.steps(point.position),
            Routine(require_between, -math.inf, log_prior.reshape(()), math.inf),
            *likelihood,
            *function.gradient_steps(point.gradient),
            Routine(_add_prior, log_prior, point),
        ]

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        target = self._target
        interpreted = target.interpreted
        if self.is_exact and interpreted:
            prior, likelihood = interpreted(position, *target.other_values)
            return float(prior) + float(likelihood), interpreted.gradient(1.0)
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
        if interpreted:
            return log_prior + value, interpreted.gradient(*(adjoints[name] for name in params))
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
