"""Running an Op that moves elements on the elements' numbers, which shows where they go."""

import math
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.type import TensorType

from pymc_apm.marginal.factor_graph.concrete import perform
from pymc_apm.marginal.factor_graph.graphs import op_names


def on_numbers(node: Any, given: dict[int, Any], others: Any) -> list[Any]:
    """Run the node with ``given`` arrays in some places, and ``others(input)`` elsewhere."""

    def as_float(variable: Any) -> Any:
        return TensorType("float64", [1 if unit else None for unit in variable.broadcastable])()

    inputs = [item.type() for item in node.inputs]
    values = [given[i] if i in given else others(item) for i, item in enumerate(node.inputs)]
    op = node.op
    for place, value in given.items():
        if np.asarray(value).dtype.kind == "f":
            inputs[place] = as_float(inputs[place])
    if "MakeVector" in op_names(op) or "Blockwise MakeVector" in op_names(op):
        return [np.stack(np.broadcast_arrays(*values), axis=-1)]
    if hasattr(op, "core_op"):
        return _batched(node, inputs, values, list(given))
    return perform(Apply(op, inputs, list(map(as_float, node.outputs))), values)


def core_node(node: Any, inputs: list[Any]) -> Any:
    """Return what a ``Blockwise`` node does to one member of its batch."""
    batch = node.op.batch_ndim(node)
    return node.op.core_op.make_node(
        *(TensorType(item.dtype, (None,) * (item.ndim - batch))() for item in inputs)
    )


def _batched(node: Any, inputs: list[Any], values: list[Any], given: list[int]) -> list[Any]:
    batch, core = node.op.batch_ndim(node), core_node(node, inputs)
    shape = np.broadcast_shapes(*(np.shape(value)[:batch] for value in values))
    values = [np.broadcast_to(value, shape + np.shape(value)[batch:]) for value in values]
    first = (0,) * batch
    others = (value for place, value in enumerate(values) if place not in given)
    if not math.prod(shape) or any((value != value[first]).any() for value in others):
        rows = [perform(core, [np.array(v[at]) for v in values]) for at in np.ndindex(shape)]
        return [np.reshape(own, shape + np.shape(own[0])) for own in zip(*rows, strict=True)]
    # All members are rearranged alike, so one run serves a scan of any length.
    arguments, start = [np.array(value[first]) for value in values], 0
    for place in given:
        own = arguments[place]
        arguments[place] = np.arange(start, start := start + own.size, 1.0).reshape(own.shape)
    joined = np.concatenate([values[place].reshape(*shape, -1) for place in given], axis=-1)
    return [joined[..., np.asarray(own).astype(int)] for own in perform(core, arguments)]
