"""Small tools for PyTensor graphs that work alike in PyTensor 2 and 3."""

from typing import Any

from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

_ARITHMETIC = (Elemwise, DimShuffle, CAReduce, CheckAndRaise, MakeVector, ScalarFromTensor)
_FIRST_INPUT_IS_DATA = (Reshape, SpecifyShape, Subtensor, AdvancedSubtensor)


def op_names(op: Any) -> list[str]:
    """Return the names that an Op goes by, the most specific first.

    The names of the classes have stayed put while their modules moved. A user's Op has none.
    """
    if type(op).__name__ == "Elemwise":
        return [type(op.scalar_op).__name__, "Elemwise"]
    core = getattr(op, "core_op", op)
    is_own = type(core).__module__.partition(".")[0] in ("pytensor", "pymc")
    names = [kind.__name__ for kind in type(core).__mro__] if is_own else []
    return names if core is op else [*(f"Blockwise {name}" for name in names), "Blockwise"]


def core_names(op: Any) -> set[str]:
    """Return the names of an Op, or of the one that it applies to each member of a batch."""
    return {name.removeprefix("Blockwise ") for name in op_names(op)}


def inner_graph(op: Any, arguments: list[Any]) -> list[Any]:
    """Return the outputs of an Op's inner graph, built anew on ``arguments``."""
    copies = dict(zip(op.inner_inputs, arguments, strict=True))
    for node in toposort(op.inner_outputs):  # by hand, as PyTensor 3 freezes inner graphs
        copy = node.op.make_node(*(copies.get(item, item) for item in node.inputs))
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(output, output) for output in op.inner_outputs]


def rewritten(graphs: list[Any], *tags: str) -> list[Any]:
    """Return copies of graphs with PyTensor's rewrites of these tags, on the same inputs."""
    copies = clone_get_equiv(
        list(graph_inputs(graphs)), graphs, copy_inputs=False, copy_orphans=False
    )
    return rewrite_graph([copies[graph] for graph in graphs], include=tags, clone=False)


def is_random(graph: Any) -> bool:
    """Whether evaluating a graph draws random numbers."""
    return any(isinstance(item.type, RandomType) for item in graph_inputs([graph]))


def without_idle_draws(graph: Any) -> Any:
    """Drop draws of which only the shape is read, as by `pm.logp` of a mixture on PyMC 5."""
    return rewritten([graph], "ShapeOpt", "canonicalize")[0] if is_random(graph) else graph


def may_index_by(inputs: list[Any], outputs: list[Any]) -> bool:
    """Whether a whole number that depends on ``inputs`` may serve as an index or a size."""
    moving = set(inputs)
    for node in toposort(outputs):
        if isinstance(node.op, Shape | Shape_i) or moving.isdisjoint(node.inputs):
            continue
        moving.update(node.outputs)
        if isinstance(node.op, _ARITHMETIC):
            continue
        used = node.inputs[isinstance(node.op, _FIRST_INPUT_IS_DATA) :]
        if any(item in moving and "int" in getattr(item.type, "dtype", "") for item in used):
            return True
        inner = getattr(node.op, "inner_outputs", None)
        if inner and may_index_by(_moving_inside(node, moving), list(inner)):
            return True
    return False


def _moving_inside(node: Any, moving: set[Any]) -> list[Any]:
    """Return an Op's inner inputs, less those through which a scan reads data."""
    op, inner = node.op, list(node.op.inner_inputs)
    if "Scan" not in op_names(op):
        return inner
    given = zip(
        [*op.inner_seqs(inner), *op.inner_non_seqs(inner)],
        [*op.outer_seqs(node.inputs), *op.outer_non_seqs(node.inputs)],
        strict=True,
    )
    data = {inside for inside, outside in given if outside not in moving}
    return [item for item in inner if item not in data]
