"""From a PyTensor graph to tensors of elementwise expressions.

Only the part that depends on latent values is translated. What depends on data alone becomes
constants, and what depends on parameters is left to PyTensor, as a vector of coefficients.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_apm.marginal.concrete import Point
from pymc_apm.marginal.coordinates import Coordinates
from pymc_apm.marginal.rules import RULES, Kind, op_names
from pymc_apm.marginal.symbolic.nodes import Unsupported, leaf
from pymc_apm.marginal.symbolic.tensors import Tensor, elementwise
from pymc_apm.mcmc.estimator import Array

#: No function made of these alone is zero on a whole region of the parameters.
_ANALYTIC = {
    *("Add", "Sub", "Neg", "Mul", "TrueDiv", "Reciprocal", "Pow", "Sqr", "Sqrt", "Abs", "Identity"),
    *("Exp", "Expm1", "Log", "Log1p", "Sigmoid", "Softplus", "Tanh", "Second", "Cast"),
}


class Translator:
    """Translates the graphs of one model. ``points`` give all its value variables some values."""

    def __init__(self, latent: list[Any], points: list[dict[Any, Array]]) -> None:
        self.points = [Point(point) for point in points]
        self._kinds = dict.fromkeys(points[0], Kind.PARAMETERS)
        self._tensors: dict[Any, Tensor] = {}
        self._inputs: list[tuple[Any, slice]] = []
        #: Conditions that must hold everywhere, from the assertions met so far.
        self.requirements: list[Tensor] = []
        self.coordinates = Coordinates(self._trial_inputs)
        for variable in latent:
            self.bind(variable, self.coordinates.new(np.shape(points[0][variable])))

    def bind(self, variable: Any, tensor: Tensor) -> None:
        """Declare what a latent variable without an owner stands for."""
        self._kinds[variable], self._tensors[variable] = Kind.LATENT, tensor

    def kind(self, variable: Any) -> Kind:
        """Return what the values of a variable depend on."""
        if variable not in self._kinds:
            for node in toposort([variable], blockers=self._kinds):
                kind = max(
                    (self._kinds.get(item, Kind.DATA) for item in node.inputs), default=Kind.DATA
                )
                is_shape = isinstance(node.op, Shape | Shape_i) and kind == Kind.LATENT
                self._kinds.update(dict.fromkeys(node.outputs, Kind.DATA if is_shape else kind))
        return self._kinds.get(variable, Kind.DATA)

    def value(self, variable: Any) -> Any:
        """Return the value of an index, a size or the like, which must not change in a run."""
        if self._varies(variable):
            raise Unsupported(
                "indexes or shapes latent values by another random variable. Marginalise only the "
                "index, or write the choice with pm.math.switch"
            )
        return self.points[0][variable]

    def _varies(self, variable: Any) -> bool:
        """Whether a variable reads the values of random ones, and not just their shapes."""
        reached = (
            ancestors([variable], blockers=_shapes_in(variable)) if self.kind(variable) else ()
        )
        return any(item.owner is None and self.kind(item) for item in reached)

    def tensor(self, variable: Any) -> Tensor:
        """Return a variable as a tensor."""
        if variable not in self._tensors:
            if self.kind(variable) != Kind.LATENT:
                self._tensors[variable] = self._without_latents(variable)
            else:
                known = [v for v, kind in self._kinds.items() if kind != Kind.LATENT]
                for node in toposort([variable], blockers=[*known, *self._tensors]):
                    if (
                        self.kind(node.outputs[0]) == Kind.LATENT
                        and node.outputs[0] not in self._tensors
                    ):
                        self._tensors.update(zip(node.outputs, self._translated(node), strict=True))
        return self._tensors[variable]

    def _translated(self, node: Any) -> list[Tensor]:
        for name in op_names(node.op):
            if name in RULES:
                result = RULES[name](self, node)
                return result if isinstance(result, list) else [result]
        if isinstance(node.op, OpFromGraph):
            return self.inlined(node.op.inner_inputs, node.op.inner_outputs, node.inputs)
        raise Unsupported(
            f"passes latent values through {node.op}, which cannot be analysed. Write that step "
            "with PyTensor's arithmetic, indexing and matrix products, or write an estimator"
        )

    def inlined(self, inputs: list[Any], outputs: list[Any], arguments: list[Any]) -> list[Tensor]:
        """Translate an inner graph, given its arguments in the outer one."""
        outer = dict(zip(inputs, arguments, strict=True))
        for node in toposort(outputs):  # by hand, as PyTensor 3 freezes inner graphs
            copy = node.op.make_node(*(outer.get(item, item) for item in node.inputs))
            outer.update(zip(node.outputs, copy.outputs, strict=True))
        return [self.tensor(outer.get(output, output)) for output in outputs]

    def _without_latents(self, variable: Any) -> Tensor:
        value = self.points[0][variable]
        value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if self.kind(variable) == Kind.DATA or not value.size:
            return Tensor.constant(value)
        if variable.owner and "Exp" in op_names(variable.owner.op):  # may be logged again
            return elementwise("exp", self.tensor(variable.owner.inputs[0]))
        start = self._inputs[-1][1].stop if self._inputs else 0
        places = slice(start, start + value.size)
        self._inputs.append((variable, places))
        return Tensor.of(leaf("input", np.arange(start, places.stop)), value.shape)

    def _trial_inputs(self, inputs_read: Array) -> Any:
        """Return the coefficients at each point, or None if those read can rest at zero."""
        for variable, places in self._inputs:
            if ((inputs_read >= places.start) & (inputs_read < places.stop)).any():
                shapes = _shapes_in(variable)
                for item in set(ancestors([variable], blockers=shapes)) - set(shapes):
                    names = op_names(item.owner.op) if item.owner else []
                    is_smooth = "Elemwise" not in names or names[0] in _ANALYTIC
                    is_real = "float" in getattr(item.type, "dtype", "")
                    if not (is_smooth and is_real) and self._varies(item):
                        return None
        return [self.coefficients_at(point) for point in self.points]

    @property
    def input_count(self) -> int:
        return self._inputs[-1][1].stop if self._inputs else 0

    def coefficients_at(self, point: Point) -> Array:
        """Return the vector of coefficients at one of the `points`."""
        return np.concatenate([[], *(np.ravel(_dense(point[v])) for v, _ in self._inputs)])

    def coefficients(self) -> Any:
        """Return the graph of the vector of coefficients."""
        graphs = self.closed([variable for variable, _ in self._inputs])
        pieces = [pt.as_tensor(_dense(graph)).astype("float64").ravel() for graph in graphs]
        return pt.concatenate(pieces) if pieces else pt.zeros(0, dtype="float64")

    def closed(self, graphs: list[Any]) -> list[Any]:
        """Return graphs that need only the shapes of latent values, with those filled in."""
        shapes = {
            item: item.type.make_constant(self.points[0][item])
            for item in ancestors(graphs)
            if item.owner
            and isinstance(item.owner.op, Shape | Shape_i)
            and self.kind(item.owner.inputs[0]) == Kind.LATENT
        }
        return clone_replace(graphs, shapes, rebuild_strict=False) if shapes else graphs


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value


def _shapes_in(variable: Any) -> list[Any]:
    return [v for v in ancestors([variable]) if v.owner and isinstance(v.owner.op, Shape | Shape_i)]
