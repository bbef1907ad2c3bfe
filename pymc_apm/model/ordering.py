"""Blocks, an order of elimination that keeps them sparse, and the ties that it adds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from pymc_apm.arrays import Array
from pymc_apm.expression.limits import LARGEST_DENSE, TOO_DENSE, Unsupported, check_entries
from pymc_apm.expression.nodes import latents_in
from pymc_apm.model.terms import Term
from pymc_apm.numerics.kernels import kernel

_MOST_WORK = 1.05 * LARGEST_DENSE**3 / 3  # the sum of squared column lengths of a dense block
_LARGEST_CORE = 2.5 * LARGEST_DENSE  # which SuperLU orders in a few seconds, however dense
_ROUNDS, _CROWDED = 30, 100
_GOLDEN = 0.618034  # its multiples break ties evenly


def incidence(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix with a one at each given pair."""
    matrix = sparse.csr_array((np.ones(rows.size, np.float32), (rows, columns)), shape=shape)
    matrix.data[:] = 1
    return matrix


def stacked(reads: Iterable[sparse.csr_array], size: int) -> sparse.csr_array:
    """Return the rows of any number of matrices with ``size`` columns."""
    return sparse.csr_array(sparse.vstack([sparse.csr_array((0, size)), *reads]))


def reads_of(tables: Iterable[Array], size: int) -> sparse.csr_array:
    """Return which latent values each row reads, given tables that list them by row."""
    reads = (incidence(np.indices(t.shape)[0].ravel(), t.ravel(), (len(t), size)) for t in tables)
    return stacked(reads, size)


def blocks_of(reads: sparse.csr_array) -> Array:
    """Return the block of each latent value, given which each term reads."""
    firsts = reads.indices[np.repeat(reads.indptr[:-1], np.diff(reads.indptr))]
    ties = incidence(firsts, reads.indices, (reads.shape[1], reads.shape[1]))
    return csgraph.connected_components(ties, directed=False)[1]


def blocks_of_terms(terms: list[Term], size: int) -> Array:
    """Return the same, given the terms."""
    latent = (term for term in terms if term.node.degree)
    reads = (incidence(*latents_in(t.node, t.count), (t.count, size)) for t in latent)
    return blocks_of(stacked(reads, size))


def _check_sparse(ties: sparse.csr_array) -> None:
    """Refuse ties that are plainly too many to order, which alone can take minutes.

    Values with few ties are eliminated in rounds, each with no two neighbours, as the minimum
    degree order would begin. Large crossed effects then leave a core that only grows denser.
    """
    rest = sparse.csr_array(ties + sparse.eye_array(ties.shape[0], dtype=np.float32))
    for _ in range(_ROUNDS):
        degrees = np.diff(rest.indptr)
        if degrees.size <= _LARGEST_CORE:
            return
        if np.quantile(degrees, 0.25) > _CROWDED:
            reached = np.arange(degrees.size) == np.argmax(degrees)
            for _ in range(3):  # no small set parts values that are all this close to one
                reached = rest @ reached.astype(np.float32) > 0
            has_hubs = degrees.max() >= 30 * np.median(degrees)
            if reached.sum() > max(0.95 * degrees.size, _LARGEST_CORE) and not has_hubs:
                raise Unsupported(TOO_DENSE)
            return
        ranks = degrees + np.arange(degrees.size) * _GOLDEN % 1
        is_next = np.minimum.reduceat(ranks[rest.indices], rest.indptr[:-1]) == ranks
        check_entries(np.sum(degrees[is_next] ** 2.0) / 10)
        kept, cut = rest[~is_next][:, ~is_next], rest[is_next][:, ~is_next]
        rest = sparse.csr_array(kept + cut.T @ cut)
        rest.data[:] = 1


def check_work(ties: Array) -> None:
    """Refuse a symmetric matrix of truths that `filled` would refuse in every order.

    A block of V values with E ties has columns whose squared lengths add up to at least E² / V. And
    if some values each have d ties among themselves, elimination ties d + 1 of them to one another.
    """
    degrees = among_kept = np.count_nonzero(ties, axis=1)
    is_kept = np.ones(degrees.size, bool)
    while (is_leaving := is_kept & (among_kept**3.0 / 3 <= _MOST_WORK)).any():
        is_kept &= ~is_leaving
        among_kept = among_kept - np.count_nonzero(ties[is_leaving], axis=0)
    if is_kept.any():
        raise Unsupported(TOO_DENSE)
    if np.sum(degrees**2.0) / 4 > _MOST_WORK:  # which is at least E² / V for every block
        blocks = csgraph.connected_components(sparse.csr_array(ties), connection="strong")[1]
        if ((np.bincount(blocks, degrees) / 2) ** 2 / np.bincount(blocks)).max() > _MOST_WORK:
            raise Unsupported(TOO_DENSE)


def fill_reducing(ties: sparse.csr_array) -> Array:
    """Return the latent values in SuperLU's minimum-degree order, with hubs at the end."""
    degrees = np.diff(ties.indptr)
    is_hub = degrees > max(16, 10 * np.sqrt(degrees.size))
    rest = np.flatnonzero(~is_hub)
    if rest.size:
        _check_sparse(ties[rest][:, rest])
        matrix = sparse.csc_matrix(ties[rest][:, rest], dtype=float)
        matrix.data[:] = -1
        matrix = (matrix + sparse.diags(degrees[rest] + 2.0)).tocsc()
        # The incomplete factorisation, told to drop everything, costs little more than the order.
        factor = sparse_linalg.spilu(
            matrix,
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        rest = rest[np.argsort(factor.perm_c)]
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


class _Ties(NamedTuple):
    bounds: Array
    others: Array
    blocks: Array


class _Tree(NamedTuple):
    parents: Array
    visitors: Array  # the latest row to have passed each column
    counts: Array
    work: Array  # by block: the sum of squared column lengths

    @classmethod
    def empty(cls, size: int) -> "_Tree":
        return cls(np.full(size, -1), np.arange(size), np.ones(size, np.int64), np.zeros(size))


@kernel
def _fill_in(ties: _Ties, tree: _Tree, starts: Array, rows: Array) -> bool:
    """Count each column's entries, and with room for the ``rows``, list them.

    Row i of the factor has an entry in each column on the way from one of its ties up the
    elimination tree to i (Liu 1990). Returns False as soon as a block is too dense.
    """
    bounds, earlier, blocks = ties
    parents, visitors, counts, work = tree
    for i in range(blocks.size):
        for entry in range(bounds[i], bounds[i + 1]):
            column = earlier[entry]
            while column < i and visitors[column] != i:
                if parents[column] < 0:
                    parents[column] = i
                if rows.size:
                    rows[starts[column] + counts[column]] = i
                work[blocks[i]] += 2 * counts[column] - 1
                visitors[column], counts[column] = i, counts[column] + 1
                column = parents[column]
        if work[blocks[i]] > _MOST_WORK:
            return False
    return True


def filled(ties: sparse.csr_array, blocks: Array) -> Pattern:
    """Eliminate the latent values in the order of their numbers; refuse a block too dense."""
    ties, none = sparse.csr_array(ties), np.zeros(0, np.int64)
    arrays = _Ties(*(array.astype(np.int64) for array in (ties.indptr, ties.indices, blocks)))
    if not _fill_in(arrays, tree := _Tree.empty(blocks.size), none, none):
        raise Unsupported(TOO_DENSE)
    check_entries(tree.counts.sum() / 5)  # an entry takes a fifth of the memory of a node's row
    starts, rows = np.r_[0, np.cumsum(tree.counts)], np.repeat(np.arange(blocks.size), tree.counts)
    _fill_in(arrays, _Tree.empty(blocks.size), starts, rows)
    return Pattern(starts, rows)


def ties_of(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Return the pairs of latent values of which a row of each matrix reads one."""
    widths = np.diff(first.indptr).astype(float) * np.diff(second.indptr)
    if widths.max(initial=0) > LARGEST_DENSE**2:
        raise Unsupported(TOO_DENSE)
    if widths.sum() > 10 * first.shape[1] ** 2 and first.shape[0] * first.shape[1] < 5e7:
        return sparse.csr_array(first.toarray().T @ second.toarray())
    return sparse.csr_array(first.T @ second)
