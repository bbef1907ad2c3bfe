"""Ops that only move elements about."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor import subtensor

from pymc_apm.arrays import Array
from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.tensors import Tensor, combined, elementwise, scattered
from pymc_apm.model.graphs import INDEXING, REARRANGING, WRITING, core_op, op_names
from pymc_apm.model.rules.lookups import looked_up
from pymc_apm.model.rules.numbers import on_numbers, shuffled
from pymc_apm.model.rules.registry import Translator, rule


def _with_batches(*names: str) -> list[str]:
    return [*names, *(f"Blockwise {name}" for name in names)]


def _moved(translator: Translator, node: Apply, places: Sequence[int]) -> list[Tensor]:
    def move(*codes: Array) -> list[Array]:
        given = {at: np.array(array, float) for at, array in zip(places, codes, strict=True)}
        return [result.astype(np.int64) for result in on_numbers(node, given, translator.value)]

    return combined([translator.tensor(node.inputs[place]) for place in places], move)


@rule(
    "ScalarFromTensor", "TensorFromScalar", "TypeCastingOp", "ViewOp", "DeepCopyOp", "SpecifyShape"
)
def _unchanged(translator: Translator, node: Apply) -> Tensor:
    return translator.tensor(node.inputs[0])


@rule("DimShuffle")
def _shuffled(translator: Translator, node: Apply) -> Tensor:
    return translator.tensor(node.inputs[0]).moved(lambda codes: shuffled(codes, node.op.new_order))


@rule(*_with_batches(*REARRANGING, "Split"))
def _rearranged(translator: Translator, node: Apply) -> list[Tensor]:
    return _moved(translator, node, [0])


@rule(*_with_batches("Join", "MakeVector"))
def _joined(translator: Translator, node: Apply) -> list[Tensor]:
    # Before PyTensor 3, the axis of a Join is its first input.
    has_axis = node.inputs[0].ndim < node.outputs[0].ndim and "Join" in op_names(node.op)[0]
    return _moved(translator, node, range(1 if has_axis else 0, len(node.inputs)))


@rule(*_with_batches(*INDEXING))
def _indexed(translator: Translator, node: Apply) -> Tensor | list[Tensor]:
    if not any(map(translator.is_latent, node.inputs[1:])):
        return _moved(translator, node, [0])
    return looked_up(translator, node)


@rule(*_with_batches(*WRITING))
def _written(translator: Translator, node: Apply) -> Tensor | list[Tensor]:
    op = core_op(node.op)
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
    targets = on_numbers(read, {0: numbers}, translator.value)[0].astype(int)
    spread = added.broadcast_to(targets.shape)
    return elementwise("add", whole, scattered(spread, targets, whole.shape))
