"""Functions of ``table[z]`` that have no rule, such as the Cholesky factor of a class's covariance.

If each row of the result reads only its own z, PyTensor can compute it for every class, and z then
picks among those results.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from pymc_apm.expression.limits import WIDEST_TERM
from pymc_apm.model.graphs import INDEXING, op_names
from pymc_apm.model.rules.registry import Translator


def by_class(translator: Translator, node: Apply) -> list[Variable] | None:
    """Return a node's outputs as picks among results without latent values, if they are such."""
    order = [n for n in toposort(node.outputs) if translator.is_latent(n.outputs[0])]
    picks = [step for step in order if _is_pick(translator, step)]
    tables = {pick.outputs[0]: pick.inputs[0] for pick in picks}
    indices = {pick.inputs[1] for pick in picks}
    lengths = {len(translator.start[table]) for table in tables.values()}
    if len(indices) != 1 or len(lengths) > 1 or max(lengths) > WIDEST_TERM:
        return None
    index, by_row = indices.pop(), set(tables)
    for step in toposort(node.outputs, blockers=tables):
        latent = filter(translator.is_latent, step.inputs)
        if by_row.issuperset(latent) and (not index.ndim or _keeps_rows(step)):
            by_row.update(step.outputs)
    if not by_row.issuperset(node.outputs):
        return None
    shape = np.shape(translator.start[index])
    classes = [pt.as_tensor(np.full(shape, k)) for k in range(lengths.pop())]
    rows_by_class = ({pick: table[k] for pick, table in tables.items()} for k in classes)
    results = [clone_replace(node.outputs, rows, rebuild_strict=False) for rows in rows_by_class]
    rows = (index, *map(np.arange, shape))
    return [pt.stack(column)[rows] for column in zip(*results, strict=True)]


def _is_pick(translator: Translator, node: Apply) -> bool:
    """Whether a node is ``table[z]``, for a table without latent values."""
    if not INDEXING.intersection(op_names(node.op)) or len(node.inputs) != 2:
        return False
    (table, index), first = node.inputs, getattr(node.op, "idx_list", [0])[0]
    is_plain = not isinstance(first, slice) and "int" in index.dtype and index.ndim <= 1
    return is_plain and not translator.is_latent(table)


def _keeps_rows(node: Apply) -> bool:
    """Whether each row of the first axis of the outputs reads only that row of the inputs."""
    op, names = node.op, op_names(node.op)
    if "DimShuffle" in names:
        return tuple(op.new_order[:1]) == (0,)
    if "CAReduce" in names:
        return op.axis is not None and 0 not in op.axis
    return "Elemwise" in names or ("Blockwise" in names and op.batch_ndim(node) > 0)
