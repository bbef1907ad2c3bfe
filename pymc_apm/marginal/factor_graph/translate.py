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
from pytensor.raise_op import Assert

from pymc_apm.arrays import Array
from pymc_apm.marginal.expression.limits import LARGEST_DENSE, Unsupported, check_entries
from pymc_apm.marginal.expression.nodes import Node, leaf, unchecked
from pymc_apm.marginal.expression.tensors import Tensor, elementwise
from pymc_apm.marginal.factor_graph.by_class import by_class
from pymc_apm.marginal.factor_graph.concrete import Point
from pymc_apm.marginal.factor_graph.coordinates import Coordinates
from pymc_apm.marginal.factor_graph.dependence import Dependence, Kind
from pymc_apm.marginal.factor_graph.graphs import core_names, inner_graph, op_names
from pymc_apm.marginal.factor_graph.pairs import check_pairs, is_large
from pymc_apm.marginal.factor_graph.rules import RULES, as_dtype
from pymc_apm.marginal.factor_graph.signs import Signs

_ARITHMETIC = {
    *("Elemwise", "CAReduce", "Dot", "Convolve1d"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
}
_RESIZED = (
    "has an array whose shape or slice depends on latent values. Keep the shape fixed, and mask "
    "with pm.math.switch: x[:k].sum() is pm.math.switch(np.arange(len(x)) < k, x, 0).sum()"
)
_STEADY_SHAPE = Assert(
    "An array that meets the latent variables changed its shape with the parameters. Keep the "
    "shape fixed, and mask with pm.math.switch."
)


class Translator:
    """Translates the graphs of one model. ``points`` give all its value variables some values."""

    def __init__(self, latent: list[Any], points: list[dict[Any, Array]]) -> None:
        self.points = [Point(point) for point in points]
        self.dependence = Dependence(dict.fromkeys(points[0], Kind.PARAMETERS))
        #: ``kind(variable)`` is what its values depend on.
        self.kind = self.dependence.of
        self._signs = Signs(self.dependence, self.points[0].__getitem__)
        self._tensors: dict[Any, Tensor] = {}
        self._inputs: list[tuple[Any, slice]] = []
        self._assumptions: list[Any] = []  # on shapes that cannot be proved; checked in the run
        #: Conditions that must hold everywhere, from the assertions met so far.
        self.requirements: list[Tensor] = []
        #: PyMC's checks of parameters that read latent values, each as one truth for all rows.
        self.checks: list[Node] = []
        #: Each latent index met so far, with the length of its axis.
        self.indices: list[tuple[Tensor, float]] = []
        #: The latent values that can only be 0 or 1.
        self.binary: Array = np.zeros(0, int)
        #: For the rules: the variables that they have written another way.
        self.rewritten: dict[Any, Any] = {}
        self.coordinates = Coordinates(self._trial_inputs)
        self._arguments, self._is_busy = (latent, points), False
        for variable in latent:
            self.bind(variable, self.coordinates.new(np.shape(points[0][variable])))

    def bind(self, variable: Any, tensor: Tensor) -> None:
        """Declare what a latent variable without an owner stands for."""
        self.dependence.kinds[variable], self._tensors[variable] = Kind.LATENT, tensor

    def value(self, variable: Any) -> Any:
        """Return the value of an index, a size or the like, which must not change in a run."""
        if self.kind(variable):
            shapes = [v for v in ancestors([variable]) if _is_shape(v) and self.kind(v) < 2]
            reached = ancestors([variable], blockers=shapes)
            if any(item.owner is None and self.kind(item) for item in reached):
                raise Unsupported(
                    "indexes or shapes latent values by another random variable, or writes at a "
                    "latent index. Write the choice with pm.math.switch"
                )
            self._assume(filter(self.kind, shapes))
        return self.points[0][variable]

    def _assume(self, shapes: Any) -> None:
        self._assumptions += [pt.eq(shape, self.points[0][shape]).all() for shape in shapes]

    def tensor(self, variable: Any) -> Tensor:
        """Return a variable as a tensor."""
        if variable not in self._tensors:
            if self.kind(variable) != Kind.LATENT:
                self._tensors[variable] = self._without_latents(variable)
            else:
                self._translate(variable)
        return self._tensors[variable]

    def shape(self, variable: Any) -> tuple[int, ...]:
        """Return that of a variable that has been translated, or that reads no latent values."""
        is_latent = self.kind(variable) == Kind.LATENT
        return self.tensor(variable).shape if is_latent else np.shape(self.points[0][variable])

    def _translate(self, variable: Any) -> None:
        # Rules ask for parts of a density, of which a later step may keep only a few elements.
        is_whole, self._is_busy = not self._is_busy, True
        may_be_dense = is_whole and self.coordinates.count > LARGEST_DENSE
        known = [v for v, kind in self.dependence.kinds.items() if kind != Kind.LATENT]
        try:
            for node in toposort([variable], blockers=[*known, *self._tensors]):
                if self.kind(node.outputs[0]) != Kind.LATENT or node.outputs[0] in self._tensors:
                    continue
                if may_be_dense and is_large(node, self.shape):
                    check_pairs(self._scratch(), variable)
                    may_be_dense = False
                self._tensors.update(zip(node.outputs, self._translated(node), strict=True))
        finally:
            self._is_busy = not is_whole

    def _scratch(self) -> "Translator":
        """Return another translator, whose work leaves our order of the coefficients as it is."""
        other = Translator(*self._arguments)
        other.points, other.binary, other._is_busy = self.points, self.binary, True
        other.coordinates.is_discrete[:] = self.coordinates.is_discrete[: other.coordinates.count]
        return other

    def _translated(self, node: Any) -> list[Tensor]:
        try:
            return self._by_rule(node)
        except Unsupported:
            if (picks := by_class(self, node)) is None:
                raise
        return list(map(self.tensor, picks))

    def _by_rule(self, node: Any) -> list[Tensor]:
        names = op_names(node.op)
        rule = next((RULES[name] for name in names if name in RULES), None)
        is_resized = Kind.LATENT in map(self.dependence.of_shape, node.outputs)
        if is_resized and set(names) - {"Blockwise"} and "Scan" not in names:
            raise Unsupported(_RESIZED)
        if rule:
            result = rule(self, node)
            tensors = result if isinstance(result, list) else [result]
            is_arithmetic = core_names(node.op) & _ARITHMETIC
            return [as_dtype(tensors[0], node.outputs[0].dtype)] if is_arithmetic else tensors
        if isinstance(node.op, OpFromGraph):
            return list(map(self.tensor, inner_graph(node.op, node.inputs)))
        raise Unsupported(
            f"passes latent values through {node.op}, which cannot be analysed. Write that step "
            "with PyTensor's arithmetic, indexing and matrix products, or write an estimator"
        )

    def _without_latents(self, variable: Any) -> Tensor:
        value = self.points[0][variable]
        check_entries(np.prod(np.shape(value), dtype=float))
        value = np.asarray(_dense(value))
        if self.dependence.of_shape(variable):
            self._assume([variable.shape])
        if self.kind(variable) == Kind.DATA or not value.size:
            return Tensor.constant(value)
        if variable.owner and "Exp" in op_names(variable.owner.op):  # may be logged again
            return elementwise("exp", self.tensor(variable.owner.inputs[0]))
        places = slice(self.input_count, self.input_count + value.size)
        self._inputs.append((variable, places))
        node = leaf("input", np.arange(places.start, places.stop))
        return Tensor.of(node if self._signs.of(variable).range else unchecked(node), value.shape)

    def _trial_inputs(self, inputs_read: Array) -> Any:
        """Return the coefficients at each point, or None if those read can rest at zero."""
        for variable, places in self._inputs:
            is_read = ((inputs_read >= places.start) & (inputs_read < places.stop)).any()
            if is_read and not self._signs.of(variable).is_seldom_zero:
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
        pieces = [pt.as_tensor(_dense(v)).astype("float64").ravel() for v, _ in self._inputs]
        vector = pt.concatenate(pieces) if pieces else pt.zeros(0, dtype="float64")
        (vector,) = self.closed([vector])  # first, as it may assume more
        assumed = self.closed(list(self._assumptions))
        return _STEADY_SHAPE(vector, *assumed) if assumed else vector

    def closed(self, graphs: list[Any]) -> list[Any]:
        """Return graphs that need only the shapes of latent values, with those filled in."""
        shapes = {
            item: item.type.make_constant(self.points[0][item])
            for item in ancestors(graphs)
            if _is_shape(item) and self.kind(item.owner.inputs[0]) == Kind.LATENT
        }
        self._assume(item for item in shapes if self.kind(item))
        return clone_replace(graphs, shapes, rebuild_strict=False) if shapes else graphs


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value


def _is_shape(variable: Any) -> bool:
    return bool(variable.owner and core_names(variable.owner.op) & {"Shape", "Shape_i"})
