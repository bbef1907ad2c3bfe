"""Ops that only move elements about."""

from typing import Any

import numpy as np
from pytensor.tensor import subtensor

from pymc_apm.marginal.expression.limits import Unsupported
from pymc_apm.marginal.expression.tensors import Tensor, combined, elementwise, scattered
from pymc_apm.marginal.factor_graph.dependence import Kind
from pymc_apm.marginal.factor_graph.graphs import op_names
from pymc_apm.marginal.factor_graph.rules.lookups import looked_up
from pymc_apm.marginal.factor_graph.rules.numbers import on_numbers
from pymc_apm.marginal.factor_graph.rules.registry import rule


def _with_batches(*names: str) -> list[str]:
    return [*names, *(f"Blockwise {name}" for name in names)]


def _moved(translator: Any, node: Any, places: Any) -> list[Tensor]:
    def move(*codes: Any) -> list[Any]:
        given = {
            place: np.array(array, dtype=float) for place, array in zip(places, codes, strict=True)
        }
        return [
            np.asarray(out).astype(np.int64) for out in on_numbers(node, given, translator.value)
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
    if Kind.LATENT not in map(translator.kind, node.inputs[1:]):
        return _moved(translator, node, [0])
    return looked_up(translator, node)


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
    targets = np.asarray(on_numbers(read, {0: numbers}, translator.value)[0]).astype(int)
    spread = added.moved(lambda codes: np.broadcast_to(codes, targets.shape))
    return elementwise("add", whole, scattered(spread, targets, whole.shape))
