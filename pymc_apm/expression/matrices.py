"""Small dense linear algebra without latent values, a column at a time. Leading axes are a batch.

Being made of elementwise nodes, it needs no instructions and no derivatives of its own.
"""

import numpy as np

from pymc_apm.expression.algebra import held
from pymc_apm.expression.tensors import Tensor, combined, elementwise


def hold(tensor: Tensor) -> Tensor:
    """Return the tensor as the rows of one node, which is computed only once."""
    if not tensor.codes.size:
        return tensor
    if len(tensor.pieces) == 1:
        ((node, count),) = tensor.pieces
        return Tensor([(held(node), count)], tensor.codes)
    return Tensor.of(held(tensor.flat()), tensor.shape)


def transposed(matrix: Tensor) -> Tensor:
    """Swap the last two axes."""
    return matrix.moved(lambda codes: codes.swapaxes(-1, -2))


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return hold(combined(parts, lambda *codes: [np.concatenate(codes, axis)])[0])


def _less_product(whole: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return hold(elementwise("sub", whole, elementwise("mul", first, second)))


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor, from the lower triangle. Without one, all of it is NaN."""
    size, columns, rest = matrix.shape[-1], [], matrix
    for done in range(size):
        root = hold(elementwise("sqrt", rest[..., :1, :1]))
        column = hold(elementwise("div", rest[..., :1], root))
        zeros = Tensor.constant(np.zeros((*matrix.shape[:-2], done, 1)))
        columns.append(_joined([zeros, column], -2))
        if done < size - 1:
            below = column[..., 1:, :]
            rest = _less_product(rest[..., 1:, 1:], below, transposed(below))
    # A pivot that is not positive makes all later ones NaN, so the last tells.
    return elementwise("switch", elementwise("lt", 0, root), _joined(columns, -1), np.nan)


def solve_triangular(matrix: Tensor, right: Tensor, is_lower: bool) -> Tensor:
    """Return the x with ``matrix @ x = right``, by substitution."""
    if not is_lower:
        return solve_triangular(matrix[..., ::-1, ::-1], right[..., ::-1, :], True)[..., ::-1, :]
    rows = []
    while True:
        rows.append(hold(elementwise("div", right[..., :1, :], matrix[..., :1, :1])))
        if matrix.shape[-1] == 1:
            return _joined(rows, -2)
        right = _less_product(right[..., 1:, :], matrix[..., 1:, :1], rows[-1])
        matrix = matrix[..., 1:, 1:]


def cumulative_products(factors: Tensor) -> Tensor:
    """Return those along the last axis. Each round doubles the factors in each product."""
    shift = 1
    while shift < factors.shape[-1]:
        products = elementwise("mul", factors[..., :-shift], factors[..., shift:])
        factors, shift = _joined([factors[..., :shift], products], -1), 2 * shift
    return factors
