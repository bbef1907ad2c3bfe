"""Matrix products, solves and convolutions."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.blockwise import Blockwise
from scipy import sparse

from pymc_apm.arrays import Array
from pymc_apm.expression.limits import LARGEST_DENSE, TOO_DENSE, Unsupported, check_entries
from pymc_apm.expression.matrices import transposed
from pymc_apm.expression.tensors import (
    Tensor,
    combined,
    elementwise,
    scattered,
    summed,
)
from pymc_apm.model.dependence import Kind
from pymc_apm.model.graphs import core_op, op_names
from pymc_apm.model.rules.registry import Translator, rule


def _times_sparse(
    entries: Tensor, rows: Array, columns: Array, height: int, other: Tensor
) -> Tensor:
    """Multiply ``other`` by the matrix with ``entries`` at the given rows and columns."""
    products = elementwise("mul", entries[..., None], other[..., columns, :])
    shape = (*products.shape[:-2], height, other.shape[-1])
    return scattered(products, np.arange(math.prod(shape)).reshape(shape)[..., rows, :], shape)


def _matrix_times(
    translator: Translator, matrix: Variable, other: Tensor, mask: Array | None = None
) -> Tensor:
    """Return ``matrix @ other``, reading only what is not zero in the data or in ``mask``."""
    is_finite = all(piece.is_finite for _, piece in other.parts())  # 0 × inf is not zero
    if translator.kind(matrix) == Kind.DATA and (is_finite or hasattr(matrix.type, "format")):
        value = translator.value(matrix)
        if math.prod(value.shape[:-2]) == 1:
            plain = value if sparse.issparse(value) else value.reshape(value.shape[-2:])
            found = sparse.coo_array(plain)
            _check_size(found.nnz, found.shape, other)
            entries = Tensor.constant(found.data.reshape(*value.shape[:-2], -1))
            return _times_sparse(entries, found.row, found.col, found.shape[0], other)
    height, width = matrix.type.shape[-2], other.shape[-2]
    if height is None or translator.is_latent(matrix):
        height = translator.tensor(matrix).shape[-2]
    _check_size(height * width, (height, width), other)
    rows, columns = np.nonzero(np.ones((height, width)) if mask is None else mask)
    entries = translator.tensor(matrix)[..., rows, columns]
    return _times_sparse(entries, rows, columns, height, other)


def _check_size(entries: int, shape: tuple[int, ...], other: Tensor) -> None:
    if min(shape) > LARGEST_DENSE and entries > LARGEST_DENSE * max(shape) / 2:
        raise Unsupported(TOO_DENSE)
    check_entries(entries * other.codes.size / max(shape[1], 1))


def _triangle(variable: Variable, shape: tuple[int, ...]) -> Array | None:
    """Return the places that a Cholesky factor may fill, or None for another matrix."""
    op = variable.owner and variable.owner.op
    if op and {"Cholesky", "Blockwise Cholesky"} & set(op_names(op)):
        lower = np.tri(shape[-1])
        return lower if core_op(op).lower else lower.T
    return None


@rule("Dot", "Blockwise Dot", "StructuredDot", "TrueDot")
def _product(translator: Translator, node: Apply) -> Tensor:
    left, right = node.inputs
    if not left.ndim or not right.ndim:
        return elementwise("mul", translator.tensor(left), translator.tensor(right))
    left = left[None] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    if translator.kind(left) <= translator.kind(right):
        other = translator.tensor(right)
        result = _matrix_times(translator, left, other, _triangle(left, other.shape[:-1]))
    else:
        flipped = right.T if right.ndim == 2 else right.mT
        result = transposed(_matrix_times(translator, flipped, transposed(translator.tensor(left))))
    dropped = [axis for axis, item in zip((-2, -1), node.inputs, strict=True) if item.ndim == 1]
    return result.moved(lambda codes: codes.squeeze(tuple(dropped)))


@rule("SolveBase", "Blockwise SolveBase")
def _solution(translator: Translator, node: Apply) -> Tensor:
    (matrix, right), op = node.inputs, core_op(node.op)
    if translator.is_latent(matrix):
        raise Unsupported(
            "solves with a matrix that depends on latent values. Leave the variables that make "
            "the matrix out of marginalize="
        )
    tensor = translator.tensor(right)
    tensor = tensor[..., None] if op.b_ndim == 1 else tensor
    size = tensor.shape[-2]
    if size > LARGEST_DENSE:
        raise Unsupported(TOO_DENSE)
    for_matrices = type(op)(**{name: getattr(op, name) for name in op.__props__} | {"b_ndim": 2})
    inverse, mask = Blockwise(for_matrices)(matrix, pt.eye(size, dtype=matrix.dtype)), None
    if type(op).__name__ == "SolveTriangular":
        mask = np.tri(size) if op.lower else np.tri(size).T
    result = _matrix_times(translator, inverse, tensor, mask)
    return result[..., 0] if op.b_ndim == 1 else result


@rule("Convolve1d", "Blockwise Convolve1d")
def _convolution(translator: Translator, node: Apply) -> Tensor:
    signal, weights = sorted(map(translator.tensor, node.inputs[:2]), key=lambda t: -t.shape[-1])
    width = weights.shape[-1]
    margin = width - 1 if np.all(translator.value(node.inputs[2])) else 0

    def windows(codes: Array, zero: Array) -> list[Array]:
        margins = [(0, 0)] * (codes.ndim - 1) + [(margin, margin)]
        padded = np.pad(codes, margins, constant_values=zero)
        return [np.lib.stride_tricks.sliding_window_view(padded, width, axis=-1)]

    (sliding,) = combined([signal, Tensor.constant(0.0)], windows)
    return summed(elementwise("mul", sliding, weights[..., None, ::-1]), [-1])
