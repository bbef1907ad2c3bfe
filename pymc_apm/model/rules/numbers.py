"""Running an Op that moves elements on the elements' numbers, which shows where they go."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_apm.arrays import Array
from pymc_apm.model.concrete import perform
from pymc_apm.model.graphs import core_names


def shuffled(array: Array, order: Sequence[int | str]) -> Array:
    """Return what a ``DimShuffle`` makes of an array."""
    kept = [axis for axis in order if not isinstance(axis, str)]
    dropped = [axis for axis in range(array.ndim) if axis not in kept]
    shape = [1 if isinstance(axis, str) else array.shape[axis] for axis in order]
    return array.transpose(kept + dropped).reshape(shape)


def joined_parts(node: Apply, value: Callable[[Variable], Array]) -> tuple[int, list[Variable]]:
    """Return the axis and the parts of a ``Join``. Before PyTensor 3, the axis is an input."""
    if node.inputs[0].ndim < node.outputs[0].ndim:
        return int(value(node.inputs[0])), node.inputs[1:]
    return node.op.axis, node.inputs


def on_numbers(node: Apply, given: dict[int, Array], others: Callable[..., Any]) -> list[Array]:
    """Run the node with ``given`` arrays in some places, and ``others(input)`` elsewhere."""

    def as_float(variable: Variable) -> Variable:
        return TensorType("float64", [1 if unit else None for unit in variable.broadcastable])()

    inputs = [item.type() for item in node.inputs]
    values = [given[i] if i in given else others(item) for i, item in enumerate(node.inputs)]
    op = node.op
    for place, value in given.items():
        if np.asarray(value).dtype.kind == "f":
            inputs[place] = as_float(inputs[place])
    if "MakeVector" in core_names(op):
        return [np.stack(np.broadcast_arrays(*values), axis=-1)]
    if hasattr(op, "core_op"):
        return _batched(node, inputs, values, list(given))
    outputs = list(map(as_float, node.outputs))
    return list(map(np.asarray, perform(Apply(op, inputs, outputs), values)))


def core_node(node: Apply, inputs: list[Variable]) -> Apply:
    """Return what a ``Blockwise`` node does to one member of its batch."""
    batch = node.op.batch_ndim(node)
    return node.op.core_op.make_node(
        *(TensorType(item.dtype, (None,) * (item.ndim - batch))() for item in inputs)
    )


def _batched(
    node: Apply, inputs: list[Variable], values: list[Array], given: list[int]
) -> list[Array]:
    batch, core = node.op.batch_ndim(node), core_node(node, inputs)
    shape = np.broadcast_shapes(*(np.shape(value)[:batch] for value in values))
    values = [np.broadcast_to(value, shape + np.shape(value)[batch:]) for value in values]
    first = (0,) * batch
    others = (value for place, value in enumerate(values) if place not in given)
    if not math.prod(shape) or any((value != value[first]).any() for value in others):
        rows = [perform(core, [np.array(v[at]) for v in values]) for at in np.ndindex(shape)]
        return [np.reshape(out, shape + np.shape(out[0])) for out in zip(*rows, strict=True)]
    # All members are rearranged alike, so one run serves a scan of any length.
    arguments, start = [np.array(value[first]) for value in values], 0
    for place in given:
        member = arguments[place]
        arguments[place] = np.arange(start, start := start + member.size, 1.0).reshape(member.shape)
    joined = np.concatenate([values[place].reshape(*shape, -1) for place in given], axis=-1)
    return [joined[..., np.asarray(output).astype(int)] for output in perform(core, arguments)]
