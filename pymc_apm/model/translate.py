"""From a PyTensor graph to tensors of elementwise expressions.

Only the part that depends on latent values is translated. What depends on data alone becomes
constants, and what depends on parameters is left to PyTensor, as a vector of coefficients.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import Assert

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, ZERO, apply, rewrite
from pymc_apm.expression.limits import LARGEST_DENSE, Unsupported, check_entries
from pymc_apm.expression.nodes import Node, leaf, unchecked, walk
from pymc_apm.expression.summands import Summand, forbidden, is_impossible, summands
from pymc_apm.expression.tensors import Tensor, elementwise
from pymc_apm.model.by_class import by_class
from pymc_apm.model.concrete import GraphValues
from pymc_apm.model.coordinates import Coordinates
from pymc_apm.model.dependence import Dependence, Kind
from pymc_apm.model.graphs import SHAPES, WRITING, core_names, inner_graph, op_names
from pymc_apm.model.pairs import check_pairs, is_large
from pymc_apm.model.rules import RULES, as_dtype
from pymc_apm.model.signs import Signs
from pymc_apm.model.terms import Term

_ARITHMETIC = {"Elemwise", "CAReduce", "Dot", "Convolve1d", *WRITING}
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

    def __init__(self, latent: list[Variable], points: Sequence[dict[Variable, Array]]) -> None:
        self.points = [GraphValues(point) for point in points]
        self.dependence = Dependence(dict.fromkeys(points[0], Kind.PARAMETERS))
        #: ``kind(variable)`` is what its values depend on.
        self.kind = self.dependence.of
        self._signs = Signs(self.dependence, self.start.__getitem__)
        self._tensors: dict[Variable, Tensor] = {}
        self._inputs: list[tuple[Variable, slice]] = []
        self._assumptions: list[Variable] = []  # on unproved shapes; checked in the run
        #: Conditions that must hold everywhere, from the assertions met so far.
        self.requirements: list[Tensor] = []
        #: PyMC's checks of parameters that read latent values, each as one truth for all rows.
        self.checks: list[Node] = []
        #: Each latent index met so far, with the length of its axis.
        self.indices: list[tuple[Tensor, float]] = []
        #: The latent values that can only be 0 or 1.
        self.binary: Array = np.zeros(0, int)
        #: For the rules: the variables that they have written another way.
        self.rewritten: dict[Variable, Variable] = {}
        self.coordinates = Coordinates(self._trial_inputs)
        self._arguments, self._is_busy = (latent, points), False
        for variable in latent:
            self.bind(variable, self.coordinates.new(np.shape(points[0][variable])))

    @property
    def start(self) -> GraphValues:
        """The values of all variables at the first of the `points`."""
        return self.points[0]

    def is_latent(self, variable: Variable) -> bool:
        """Whether a variable reads latent values."""
        return self.kind(variable) == Kind.LATENT

    def bind(self, variable: Variable, tensor: Tensor) -> None:
        """Declare what a latent variable without an owner stands for."""
        self.dependence.kinds[variable], self._tensors[variable] = Kind.LATENT, tensor

    def value(self, variable: Variable) -> Any:
        """Return the value of an index, a size or the like, which must not change in a run."""
        if self.kind(variable):
            shapes = [v for v in ancestors([variable]) if _is_shape(v) and not self.is_latent(v)]
            reached = ancestors([variable], blockers=shapes)
            if any(item.owner is None and self.kind(item) for item in reached):
                raise Unsupported(
                    "indexes or shapes latent values by another random variable, or writes at a "
                    "latent index. Write the choice with pm.math.switch"
                )
            self._assume(filter(self.kind, shapes))
        return self.start[variable]

    def _assume(self, shapes: Iterable[Variable]) -> None:
        self._assumptions += [pt.eq(shape, self.start[shape]).all() for shape in shapes]

    def tensor(self, variable: Variable) -> Tensor:
        """Return a variable as a tensor."""
        if variable not in self._tensors:
            if not self.is_latent(variable):
                self._tensors[variable] = self._without_latents(variable)
            else:
                self._translate(variable)
        return self._tensors[variable]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return that of a variable that has been translated, or that reads no latent values."""
        if self.is_latent(variable):
            return self.tensor(variable).shape
        return np.shape(self.start[variable])

    def _translate(self, variable: Variable) -> None:
        # Rules ask for parts of a density, of which a later step may keep only a few elements.
        is_whole, self._is_busy = not self._is_busy, True
        may_be_dense = is_whole and self.coordinates.count > LARGEST_DENSE
        known = [v for v, kind in self.dependence.kinds.items() if kind != Kind.LATENT]
        try:
            for node in toposort([variable], blockers=[*known, *self._tensors]):
                if not self.is_latent(node.outputs[0]) or node.outputs[0] in self._tensors:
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

    def _translated(self, node: Apply) -> list[Tensor]:
        try:
            return self._by_rule(node)
        except Unsupported:
            if (picks := by_class(self, node)) is None:
                raise
        return list(map(self.tensor, picks))

    def _by_rule(self, node: Apply) -> list[Tensor]:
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

    def _without_latents(self, variable: Variable) -> Tensor:
        value = self.start[variable]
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

    def _trial_inputs(self, inputs_read: Array) -> list[Array] | None:
        """Return the coefficients at each point, or None if those read can rest at zero."""
        for variable, places in self._inputs:
            is_read = ((inputs_read >= places.start) & (inputs_read < places.stop)).any()
            if is_read and not self._signs.of(variable).is_seldom_zero:
                return None
        return [self.coefficients_at(point) for point in self.points]

    @property
    def input_count(self) -> int:
        return self._inputs[-1][1].stop if self._inputs else 0

    def coefficients_at(self, point: GraphValues) -> Array:
        """Return the vector of coefficients at one of the `points`."""
        return np.concatenate([[], *(np.ravel(_dense(point[v])) for v, _ in self._inputs)])

    def coefficients(self) -> Variable:
        """Return the graph of the vector of coefficients."""
        pieces = [pt.as_tensor(_dense(v)).astype("float64").ravel() for v, _ in self._inputs]
        vector = pt.concatenate(pieces) if pieces else pt.zeros(0, dtype="float64")
        (vector,) = self.closed([vector])  # first, as it may assume more
        assumed = self.closed(list(self._assumptions))
        return _STEADY_SHAPE(vector, *assumed) if assumed else vector

    def closed(self, graphs: list[Variable]) -> list[Variable]:
        """Return graphs that need only the shapes of latent values, with those filled in."""
        shapes = {
            item: item.type.make_constant(self.start[item])
            for item in ancestors(graphs)
            if _is_shape(item) and self.is_latent(item.owner.inputs[0])
        }
        self._assume(item for item in shapes if self.kind(item))
        return clone_replace(graphs, shapes, rebuild_strict=False) if shapes else graphs


def terms_of(translator: Translator, name: str, is_data: bool, graph: Variable) -> list[Term]:
    """Return the terms that add up to a graph, and those for the assertions inside it."""
    pieces = translator.tensor(graph).parts()
    parts = [(places, summands(node, places.size)) for places, node in pieces]
    for check in _nested(translator.checks, parts):
        # Where the data rule out the component's absence, the check is one more requirement.
        failed = ((rewrite(node, {check: ZERO}.get), places.size) for places, node in pieces)
        if any(is_impossible(*piece).any() for piece in failed):
            pieces = [(places, rewrite(node, {check: ONE}.get)) for places, node in pieces]
            translator.requirements.append(Tensor.of(check, ()))
            parts = [(places, summands(node, places.size)) for places, node in pieces]
    while translator.requirements:
        for places, node in translator.requirements.pop().parts():
            parts.append((places, forbidden(apply("not", node), places.size)))
    return [
        Term(name, places[part.rows], part.node, part.forbids, part.neighbours, is_data)
        for places, found in parts
        for part in found
    ]


def _nested(checks: list[Node], parts: list[tuple[Array, list[Summand]]]) -> list[Node]:
    """Return the checks that stand inside a term, as in a mixture, and so tie all rows together."""
    inside = set(walk(part.node for _, found in parts for part in found)) if checks else set()
    return [check for check in dict.fromkeys(checks) if check in inside]


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value


def _is_shape(variable: Variable) -> bool:
    return bool(variable.owner and core_names(variable.owner.op) & SHAPES)
