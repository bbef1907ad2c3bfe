"""Small dense linear algebra without latent values, a column at a time. Leading axes are a batch.

Being made of elementwise nodes, it needs no instructions and no derivatives of its own.
"""

from typing import Any

import numpy as np

from pymc_apm.marginal.expression.algebra import held
from pymc_apm.marginal.expression.tensors import Tensor, combined, elementwise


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


def _part(matrix: Tensor, rows: Any, columns: Any) -> Tensor:
    return Tensor(matrix.pieces, matrix.codes[..., rows, columns])


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return hold(combined(parts, lambda *codes: [np.concatenate(codes, axis)])[0])


def _less_product(whole: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return hold(elementwise("sub", whole, elementwise("mul", first, second)))


_FIRST, _REST, _ALL = slice(1), slice(1, None), slice(None)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor, from the lower triangle. Without one, all of it is NaN."""
    size, columns, rest = matrix.shape[-1], [], matrix
    for done in range(size):
        root = hold(elementwise("sqrt", _part(rest, _FIRST, _FIRST)))
        column = hold(elementwise("div", _part(rest, _ALL, _FIRST), root))
        zeros = Tensor.constant(np.zeros((*matrix.shape[:-2], done, 1)))
        columns.append(_joined([zeros, column], -2))
        if done < size - 1:
            below = _part(column, _REST, _ALL)
            rest = _less_product(_part(rest, _REST, _REST), below, transposed(below))
    # A pivot that is not positive makes all later ones NaN, so the last tells.
    return elementwise("switch", elementwise("lt", 0, root), _joined(columns, -1), np.nan)


def solve_triangular(matrix: Tensor, right: Tensor, is_lower: bool) -> Tensor:
    """Return the x with ``matrix @ x = right``, by substitution."""
    backwards = slice(None, None, -1)
    if not is_lower:
        flipped = _part(matrix, backwards, backwards), _part(right, backwards, _ALL)
        return _part(solve_triangular(*flipped, is_lower=True), backwards, _ALL)
    rows = []
    while True:
        pivot = _part(matrix, _FIRST, _FIRST)
        rows.append(hold(elementwise("div", _part(right, _FIRST, _ALL), pivot)))
        if matrix.shape[-1] == 1:
            return _joined(rows, -2)
        right = _less_product(_part(right, _REST, _ALL), _part(matrix, _REST, _FIRST), rows[-1])
        matrix = _part(matrix, _REST, _REST)


def cumulative_products(factors: Tensor) -> Tensor:
    """Return those along the last axis. Each round doubles the factors in each product."""
    shift = 1
    while shift < factors.shape[-1]:
        head, earlier, later = (
            Tensor(factors.pieces, factors.codes[..., part])
            for part in (slice(shift), slice(-shift), slice(shift, None))
        )
        factors, shift = _joined([head, elementwise("mul", earlier, later)], -1), 2 * shift
    return factors
