"""Blocks, an order of elimination that keeps them sparse, and the ties that it adds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from pymc_apm.marginal.symbolic.algebra import LARGEST_DENSE, TOO_DENSE
from pymc_apm.marginal.symbolic.nodes import Unsupported
from pymc_apm.mcmc.estimator import Array

_MOST_WORK = 1.05 * LARGEST_DENSE**3 / 3  # the sum of squared column lengths of a dense block


def incidence(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix with a one at each given pair."""
    matrix = sparse.csr_array((np.ones(rows.size, np.float32), (rows, columns)), shape=shape)
    matrix.data[:] = 1
    return matrix


def blocks_of(reads: sparse.csr_array) -> Array:
    """Return the block of each latent value, given which each term reads."""
    firsts = np.repeat(
        reads.indices[reads.indptr[:-1][np.diff(reads.indptr) > 0]],
        np.diff(reads.indptr)[np.diff(reads.indptr) > 0],
    )
    size = reads.shape[1]
    return csgraph.connected_components(
        incidence(firsts, reads.indices, (size, size)), directed=False
    )[1]


def fill_reducing(ties: sparse.csr_array) -> Array:
    """Return the latent values in SuperLU's minimum-degree order, with hubs at the end."""
    degrees = np.diff(ties.indptr)
    is_hub = degrees > max(16, 10 * np.sqrt(degrees.size))
    rest = np.flatnonzero(~is_hub)
    if rest.size:
        matrix = sparse.csc_matrix(ties[rest][:, rest], dtype=float)
        matrix.data[:] = -1
        matrix = (matrix + sparse.diags(degrees[rest] + 2.0)).tocsc()
        # The incomplete factorisation, told to drop everything, costs little more than the order.
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        rest = rest[
            np.argsort(sparse_linalg.spilu(matrix, drop_tol=1.0, fill_factor=1, **options).perm_c)
        ]
    return np.concatenate([rest, np.flatnonzero(is_hub)])


@dataclass
class Pattern:
    """The entries of a Cholesky factor: column j has the ``rows`` from ``starts[j]``, j first."""

    starts: Array
    rows: Array

    @property
    def columns(self) -> Array:
        return np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))

    def find(self, first: Array, second: Array) -> Array:
        """Return the places of the entries that join these pairs."""
        size = self.starts.size - 1
        wanted = np.minimum(first, second) * size + np.maximum(first, second)
        return np.searchsorted(self.columns * size + self.rows, wanted)


def filled(ties: sparse.csr_array, blocks: Array) -> Pattern:
    """Eliminate the latent values in the order of their numbers; refuse a block too dense."""
    upper = sparse.csr_array(sparse.triu(ties, k=1))
    size = blocks.size
    inherited: list[set[int]] = [set() for _ in range(size)]
    bounds, indices, work = upper.indptr.tolist(), upper.indices.tolist(), [0] * (blocks.max() + 1)
    starts, rows = [0], []
    for column, block in enumerate(blocks.tolist()):
        later = inherited[column]
        later.update(indices[bounds[column] : bounds[column + 1]])
        later.discard(column)
        rows += [column, *sorted(later)]
        if later:
            inherited[rows[starts[-1] + 1]] |= later
            work[block] += len(later) ** 2
            if work[block] > _MOST_WORK:
                raise Unsupported(TOO_DENSE)
            later.clear()
        starts.append(len(rows))
    return Pattern(np.array(starts), np.array(rows))


def ties_of(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Return the pairs of latent values of which a row of each matrix reads one."""
    widths = np.diff(first.indptr).astype(float) * np.diff(second.indptr)
    if widths.max(initial=0) > LARGEST_DENSE**2:
        raise Unsupported(TOO_DENSE)
    if widths.sum() > 10 * first.shape[1] ** 2 and first.shape[0] * first.shape[1] < 5e7:
        return sparse.csr_array(first.toarray().T @ second.toarray())
    return sparse.csr_array(first.T @ second)
