"""What the values and the shape of each variable of a graph depend on."""

from enum import IntEnum

from pytensor.graph import Apply, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_apm.model.graphs import SHAPES, WRITING, core_names, core_op, dtype_of


class Kind(IntEnum):
    """What something depends on."""

    DATA = 0
    PARAMETERS = 1
    LATENT = 2


#: The shapes of their results follow from those of their arguments.
_SHAPED_BY_SHAPES = {
    *("Elemwise", "Dot", "Join", "MakeVector", "CheckAndRaise", "SolveBase", "SpecifyShape"),
    *("AdvancedSubtensor1", "StructuredDot", "TrueDot", "Convolve1d", "SearchsortedOp", *WRITING),
}
_SHAPED_BY_VALUES = {"Nonzero", "Unique", "ARange", "AllocEmpty", "Eye", "Tri", "MakeSlice"}


class Dependence:
    """Follows given kinds through a graph. A variable that nothing reaches is data."""

    def __init__(
        self, kinds: dict[Variable, Kind], shapes: dict[Variable, Kind] | None = None
    ) -> None:
        self.kinds, self._shapes = kinds, shapes or {}

    def of(self, variable: Variable) -> Kind:
        """Return what the values of a variable depend on."""
        if variable not in self.kinds:
            for node in toposort([variable], blockers=self.kinds):
                self._follow(node)
        return self.kinds.get(variable, Kind.DATA)

    def of_shape(self, variable: Variable) -> Kind:
        """Return what the shape of a variable may depend on."""
        self.of(variable)
        return self._shapes.get(variable, Kind.DATA)

    def _follow(self, node: Apply) -> None:
        names = core_names(node.op)
        kind = max((self.kinds.get(item, Kind.DATA) for item in node.inputs), default=Kind.DATA)
        if names & SHAPES:
            kind = self.of_shape(node.inputs[0])
        self.kinds.update(dict.fromkeys(node.outputs, kind))
        shapes = self._shapes_of(node, names) if kind else []
        for output, shape in zip(node.outputs, shapes, strict=False):
            if shape and ("MakeSlice" in names or None in getattr(output.type, "shape", ())):
                self._shapes[output] = shape

    def _shapes_of(self, node: Apply, names: set[str]) -> list[Kind]:
        op = core_op(node.op)
        if "OpFromGraph" in names:
            pairs = list(zip(op.inner_inputs, node.inputs, strict=True))
            inner = Dependence(*({i: get(o) for i, o in pairs} for get in (self.of, self.of_shape)))
            return list(map(inner.of_shape, op.inner_outputs))
        kinds = [*map(self.of_shape, node.inputs), *map(self.of, _sizes_in(node, op, names))]
        return [max(kinds)] * len(node.outputs)


def _sizes_in(node: Apply, op: Op, names: set[str]) -> list[Variable]:
    """Return the inputs whose values may set the shapes of a node's outputs."""
    inputs = node.inputs
    if names & _SHAPED_BY_SHAPES:
        return []
    if names & _SHAPED_BY_VALUES or names <= {"Blockwise"}:
        return inputs
    if "IfElse" in names:
        return inputs[:1]
    if "Scan" in names:
        return inputs if op.info.as_while else inputs[:1]
    if names & {"Subtensor", "AdvancedSubtensor"}:
        found = []
        for index in indices_from_subtensor(inputs[1:], getattr(op, "idx_list", None)):
            if isinstance(index, slice):
                ends = index.start, index.stop, index.step
                found += [end for end in ends if hasattr(end, "type")]
            elif hasattr(index, "type") and getattr(index.type, "dtype", "bool") == "bool":
                found.append(index)  # a mask, or a slice as one variable
        return found
    return [item for item in inputs[1:] if "float" not in dtype_of(item)]
