"""Matrix products, solves, convolutions and cumulative sums."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise
from scipy import sparse

from pymc_apm.marginal.rules.registry import Kind, op_names, rule
from pymc_apm.marginal.symbolic.algebra import LARGEST_DENSE, TOO_DENSE
from pymc_apm.marginal.symbolic.nodes import Unsupported
from pymc_apm.marginal.symbolic.tensors import (
    Tensor,
    combined,
    elementwise,
    reduced,
    scattered,
    summed,
)


def _transposed(tensor: Tensor) -> Tensor:
    return tensor.moved(lambda codes: codes.swapaxes(-1, -2))


def _times_sparse(entries: Tensor, rows: Any, columns: Any, height: int, other: Tensor) -> Tensor:
    """Multiply ``other`` by the matrix with ``entries`` at the given rows and columns."""
    chosen = other.moved(lambda codes: codes[..., columns, :])
    products = elementwise("mul", entries.moved(lambda codes: codes[..., None]), chosen)
    shape = (*products.shape[:-2], height, other.shape[-1])
    return scattered(products, np.arange(math.prod(shape)).reshape(shape)[..., rows, :], shape)


def _matrix_times(translator: Any, matrix: Any, other: Tensor, mask: Any = None) -> Tensor:
    """Return ``matrix @ other``, reading only what is not zero in the data or in ``mask``."""
    if translator.kind(matrix) == Kind.DATA:
        value = translator.value(matrix)
        if math.prod(value.shape[:-2]) == 1:
            found = sparse.coo_array(
                value if sparse.issparse(value) else value.reshape(value.shape[-2:])
            )
            entries = Tensor.constant(found.data.reshape(*value.shape[:-2], -1))
            return _times_sparse(entries, found.row, found.col, found.shape[0], other)
    entries = translator.tensor(matrix)
    height, width = entries.shape[-2:]
    if min(height, width) > LARGEST_DENSE:
        raise Unsupported(TOO_DENSE)
    rows, columns = np.nonzero(np.ones((height, width)) if mask is None else mask)
    return _times_sparse(
        entries.moved(lambda codes: codes[..., rows, columns]), rows, columns, height, other
    )


def _triangle(variable: Any, shape: tuple[int, ...]) -> Any:
    """Return the places that a Cholesky factor may fill, or None for another matrix."""
    op = variable.owner and variable.owner.op
    if op and {"Cholesky", "Blockwise Cholesky"} & set(op_names(op)):
        lower = np.tri(shape[-1])
        return lower if getattr(op, "core_op", op).lower else lower.T
    return None


@rule("Dot", "Blockwise Dot", "StructuredDot", "TrueDot")
def _product(translator: Any, node: Any) -> Tensor:
    left, right = node.inputs
    left, right = (
        (left[None] if left.ndim == 1 else left),
        (right[:, None] if right.ndim == 1 else right),
    )
    if translator.kind(left) <= translator.kind(right):
        other = translator.tensor(right)
        result = _matrix_times(translator, left, other, _triangle(left, other.shape[:-1]))
    else:
        flipped = right.T if right.ndim == 2 else right.mT
        result = _transposed(
            _matrix_times(translator, flipped, _transposed(translator.tensor(left)))
        )
    dropped = tuple(
        axis for axis, item in zip((-2, -1), node.inputs, strict=True) if item.ndim == 1
    )
    return result.moved(lambda codes: codes.squeeze(dropped))


@rule("SolveBase", "Blockwise SolveBase")
def _solution(translator: Any, node: Any) -> Tensor:
    (matrix, right), op = node.inputs, getattr(node.op, "core_op", node.op)
    if translator.kind(matrix) == Kind.LATENT:
        raise Unsupported(
            "solves with a matrix that depends on latent values. Leave the variables that make "
            "the matrix out of marginalize="
        )
    tensor = translator.tensor(right)
    tensor = tensor.moved(lambda codes: codes[..., None]) if op.b_ndim == 1 else tensor
    size = tensor.shape[-2]
    if size > LARGEST_DENSE:
        raise Unsupported(TOO_DENSE)
    for_matrices = type(op)(**{name: getattr(op, name) for name in op.__props__} | {"b_ndim": 2})
    inverse, mask = Blockwise(for_matrices)(matrix, pt.eye(size, dtype=matrix.dtype)), None
    if type(op).__name__ == "SolveTriangular":
        mask = np.tri(size) if op.lower else np.tri(size).T
    result = _matrix_times(translator, inverse, tensor, mask)
    return result.moved(lambda codes: codes[..., 0]) if op.b_ndim == 1 else result


@rule("Convolve1d", "Blockwise Convolve1d")
def _convolution(translator: Any, node: Any) -> Tensor:
    signal, weights = sorted(map(translator.tensor, node.inputs[:2]), key=lambda t: -t.shape[-1])
    width = weights.shape[-1]
    margin = (width - 1) * bool(np.all(translator.value(node.inputs[2])))

    def windows(codes: Any, zero: Any) -> list[Any]:
        padded = np.pad(
            codes, [(0, 0)] * (codes.ndim - 1) + [(margin, margin)], constant_values=zero
        )
        return [np.lib.stride_tricks.sliding_window_view(padded, width, axis=-1)]

    (sliding,) = combined([signal, Tensor.constant(0.0)], windows)
    return summed(elementwise("mul", sliding, weights.moved(lambda c: c[..., None, ::-1])), [-1])


@rule("CumOp")
def _cumulative(translator: Any, node: Any) -> Tensor:
    steps, axis = node.inputs[0], node.op.axis
    if axis is None:
        steps, axis = steps.ravel(), 0
    if node.op.mode == "add" and (product := _rows_times_matrix(translator, steps, axis)):
        return translator.tensor(pt.cumsum(product[0], axis=0) @ product[1])
    tensor = translator.tensor(steps).moved(lambda codes: np.moveaxis(codes, axis, -1))
    if node.op.mode == "add":
        result = translator.coordinates.cumulated(tensor)
    elif all(piece.low > 0 for _, piece in tensor.parts()):
        result = elementwise("exp", translator.coordinates.cumulated(elementwise("log", tensor)))
    else:
        heads = (Tensor(tensor.pieces, tensor.codes[..., : k + 1]) for k in range(tensor.shape[-1]))
        products = [reduced("mul", head, [-1]) for head in heads]
        (result,) = combined(products, lambda *codes: [np.stack(codes, axis=-1)])
    return result.moved(lambda codes: np.moveaxis(codes, -1, axis))


def _rows_times_matrix(translator: Any, steps: Any, axis: int) -> Any:
    """Return the factors of ``z @ root.T``: correlated steps share innovations, but z does not."""
    node = steps.owner
    if node and axis % steps.ndim == 0 and {"Dot", "Blockwise Dot"} & set(op_names(node.op)):
        is_plain = all(item.ndim == 2 for item in node.inputs)
        return node.inputs if is_plain and translator.kind(node.inputs[1]) != Kind.LATENT else None
    return None
