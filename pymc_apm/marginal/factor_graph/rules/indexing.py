"""Ops that only move elements about. Running one on the elements' numbers shows where they go."""

import math
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor import subtensor
from pytensor.tensor.type import TensorType

from pymc_apm.marginal.expression.algebra import apply
from pymc_apm.marginal.expression.limits import WIDEST_TERM, Unsupported
from pymc_apm.marginal.expression.tensors import Tensor, combined, elementwise, scattered
from pymc_apm.marginal.factor_graph.concrete import perform
from pymc_apm.marginal.factor_graph.dependence import Kind
from pymc_apm.marginal.factor_graph.graphs import op_names
from pymc_apm.marginal.factor_graph.rules.registry import rule


def _with_batches(*names: str) -> list[str]:
    return [*names, *(f"Blockwise {name}" for name in names)]


def _on_numbers(node: Any, given: dict[int, Any], others: Any) -> list[Any]:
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
        return _batched(op, node, inputs, values)
    return perform(Apply(op, inputs, list(map(as_float, node.outputs))), values)


def _batched(op: Any, node: Any, inputs: list[Any], values: list[Any]) -> list[Any]:
    batch = op.batch_ndim(node)
    shape = np.broadcast_shapes(*(np.shape(value)[:batch] for value in values))
    values = [np.broadcast_to(value, shape + np.shape(value)[batch:]) for value in values]
    core = op.core_op.make_node(
        *(TensorType(i.dtype, (None,) * (i.ndim - batch))() for i in inputs)
    )
    rows = [perform(core, [np.array(value[at]) for value in values]) for at in np.ndindex(shape)]
    return [np.reshape(column, shape + np.shape(column[0])) for column in zip(*rows, strict=True)]


def _moved(translator: Any, node: Any, places: Any) -> list[Tensor]:
    def move(*codes: Any) -> list[Any]:
        given = {
            place: np.array(array, dtype=float) for place, array in zip(places, codes, strict=True)
        }
        return [
            np.asarray(out).astype(np.int64) for out in _on_numbers(node, given, translator.value)
        ]

    return combined([translator.tensor(node.inputs[place]) for place in places], move)


@rule(
    "ScalarFromTensor", "TensorFromScalar", "TypeCastingOp", "ViewOp", "DeepCopyOp", "SpecifyShape"
)
def _unchanged(translator: Any, node: Any) -> Tensor:
    return translator.tensor(node.inputs[0])


@rule("DimShuffle")
def _shuffled(translator: Any, node: Any) -> Tensor:
    kept = [axis for axis in node.op.new_order if axis != "x"]

    def move(codes: Any) -> Any:
        shape = [1 if axis == "x" else codes.shape[axis] for axis in node.op.new_order]
        return codes.transpose(kept + [a for a in range(codes.ndim) if a not in kept]).reshape(
            shape
        )

    return translator.tensor(node.inputs[0]).moved(move)


@rule(*_with_batches("Reshape", "Alloc", "Split", "ExtractDiag", "Repeat", "JoinDims", "SplitDims"))
def _rearranged(translator: Any, node: Any) -> list[Tensor]:
    return _moved(translator, node, [0])


@rule(*_with_batches("Join", "MakeVector"))
def _joined(translator: Any, node: Any) -> list[Tensor]:
    # Before PyTensor 3, the axis of a Join is its first input.
    first = int(node.inputs[0].ndim < node.outputs[0].ndim and "Join" in op_names(node.op)[0])
    return _moved(translator, node, range(first, len(node.inputs)))


@rule(*_with_batches("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"))
def _indexed(translator: Any, node: Any) -> Any:
    latent = [i for i, item in enumerate(node.inputs) if i and translator.kind(item) == Kind.LATENT]
    if not latent:
        return _moved(translator, node, [0])
    table = translator.tensor(node.inputs[0])
    if hasattr(node.op, "core_op") or any(node.inputs[i].dtype == "bool" for i in latent):
        raise Unsupported("selects elements by latent values in a way that cannot be analysed")
    return _looked_up(translator, node, latent, table)


def _chosen(table: Tensor, base: Any, indices: list[tuple[Tensor, float, float]]) -> Tensor:
    """Return the entries of a latent table by trying each value of each (index, stride, length)."""
    if math.prod(length for _, _, length in indices) > WIDEST_TERM:
        raise Unsupported(
            f"picks among more than {WIDEST_TERM} latent values by another. Marginalise only the "
            "index"
        )
    if not indices:
        return Tensor(table.pieces, table.codes.ravel()[base.astype(int)])
    (index, stride, length), result = indices[0], Tensor.constant(np.nan)
    for k in range(int(length)):
        entry = _chosen(table, np.asarray(base + k * stride), indices[1:])
        result = elementwise("switch", elementwise("eq", index, k), entry, result)
    return result


def _looked_up(translator: Any, node: Any, latent: list[int], table: Tensor) -> Tensor:
    """Return ``table[indices]`` as a read of the flat table, at a place that is linear in them."""
    shape, found = table.shape, []
    indices = {place: translator.tensor(node.inputs[place]) for place in latent}
    zeros = {place: np.zeros(index.shape, int) for place, index in indices.items()}

    def run(table: Any, changed: dict[int, Any]) -> Any:
        return np.asarray(_on_numbers(node, {0: table} | zeros | changed, translator.value)[0])

    numbers = np.arange(math.prod(shape), dtype=float).reshape(shape)
    base = run(numbers, {})
    for place, index in indices.items():
        last = run(numbers, {place: zeros[place] - 1}) - base
        if last.shape != base.shape:
            raise Unsupported("slices by a latent value. Write it with pm.math.switch")
        if not last.any():  # an axis of length one
            translator.indices.append((index, 1))
            continue
        stride = (run(numbers, {place: zeros[place] + 1}) - base).flat[0]
        length = last.flat[0] / stride + 1
        axis = next(
            a for a, n in enumerate(shape) if n == length and math.prod(shape[a + 1 :]) == stride
        )
        # Which element of the index serves each element of the result?
        ruler = np.arange(index.codes.size, dtype=float).reshape(-1, *[1] * (len(shape) - axis - 1))
        ruler = np.broadcast_to(ruler, (*shape[:axis], ruler.size, *shape[axis + 1 :]))
        served = run(ruler, {place: np.arange(index.codes.size).reshape(index.shape)}).astype(int)
        index = Tensor(index.pieces, index.codes.ravel()[served])
        translator.indices.append((index, length))
        wrapped = elementwise(
            "switch", elementwise("lt", index, 0), elementwise("add", index, length), index
        )
        found.append((wrapped, stride, length))
    if (entries := table.flat()).degree:
        return _chosen(table, base, found)
    flat = Tensor.constant(base)
    for index, stride, length in found:
        inside = elementwise("and", elementwise("le", 0, index), elementwise("lt", index, length))
        flat = elementwise(
            "add", flat, elementwise("switch", inside, elementwise("mul", index, stride), np.nan)
        )
    return Tensor.assembled(
        flat.shape, [(at, apply("lookup", part, entries)) for at, part in flat.parts()]
    )


@rule(*_with_batches("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"))
def _written(translator: Any, node: Any) -> Any:
    op = getattr(node.op, "core_op", node.op)
    if "float" in node.inputs[1].dtype and "float" not in node.outputs[0].dtype:
        raise Unsupported("writes real numbers into an array of integers. Make that array a float")
    if op.set_instead_of_inc:
        return _moved(translator, node, [0, 1])
    if op is not node.op or getattr(op, "ignore_duplicates", False):
        raise Unsupported(f"adds latent values by {node.op}, which cannot be analysed")
    whole, added = map(translator.tensor, node.inputs[:2])
    reader = getattr(subtensor, type(op).__name__.replace("Inc", ""))
    reader = reader(op.idx_list) if "idx_list" in reader.__props__ else reader()
    read = reader.make_node(node.inputs[0], *node.inputs[2:])
    numbers = np.arange(whole.codes.size, dtype=float).reshape(whole.shape)
    targets = np.asarray(_on_numbers(read, {0: numbers}, translator.value)[0]).astype(int)
    spread = added.moved(lambda codes: np.broadcast_to(codes, targets.shape))
    return elementwise("add", whole, scattered(spread, targets, whole.shape))
