"""Functions of ``table[z]`` that have no rule, such as the Cholesky factor of a class's covariance.

If each row of the result reads only its own z, PyTensor can compute it for every class, and z then
picks among those results.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from pymc_apm.marginal.expression.limits import WIDEST_TERM
from pymc_apm.marginal.factor_graph.dependence import Kind
from pymc_apm.marginal.factor_graph.graphs import op_names


def by_class(translator: Any, node: Any) -> list[Any] | None:
    """Return a node's outputs as picks among results without latent values, if they are such."""
    order = [n for n in toposort(node.outputs) if translator.kind(n.outputs[0]) == Kind.LATENT]
    picks = [own for own in order if _is_pick(translator, own)]
    lengths = {len(translator.points[0][own.inputs[0]]) for own in picks}
    if len({own.inputs[1] for own in picks}) != 1 or len(lengths) > 1 or max(lengths) > WIDEST_TERM:
        return None
    index, picked = picks[0].inputs[1], [own.outputs[0] for own in picks]
    by_row = set(picked)
    for own in toposort(node.outputs, blockers=picked):
        latent = [item for item in own.inputs if translator.kind(item) == Kind.LATENT]
        if by_row.issuperset(latent) and (not index.ndim or _keeps_rows(own)):
            by_row.update(own.outputs)
    if not by_row.issuperset(node.outputs):
        return None
    shape = np.shape(translator.points[0][index])
    classes = [pt.as_tensor(np.full(shape, k)) for k in range(lengths.pop())]
    results = [
        clone_replace(
            node.outputs, {own.outputs[0]: own.inputs[0][k] for own in picks}, rebuild_strict=False
        )
        for k in classes
    ]
    rows = (index, *map(np.arange, shape))
    return [pt.stack(column)[rows] for column in zip(*results, strict=True)]


def _is_pick(translator: Any, node: Any) -> bool:
    """Whether a node is ``table[z]``, for a table without latent values."""
    kinds = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
    if not kinds.intersection(op_names(node.op)) or len(node.inputs) != 2:
        return False
    (table, index), first = node.inputs, getattr(node.op, "idx_list", [0])[0]
    is_plain = not isinstance(first, slice) and "int" in index.dtype and index.ndim <= 1
    return is_plain and translator.kind(table) != Kind.LATENT


def _keeps_rows(node: Any) -> bool:
    """Whether each row of the first axis of the outputs reads only that row of the inputs."""
    op, names = node.op, op_names(node.op)
    if "DimShuffle" in names:
        return tuple(op.new_order[:1]) == (0,)
    if "CAReduce" in names:
        return op.axis is not None and 0 not in op.axis
    return "Elemwise" in names or ("Blockwise" in names and op.batch_ndim(node) > 0)
