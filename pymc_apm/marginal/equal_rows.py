"""Computing equal rows once: k rows with the same term become one, times k.

Rows are equal if they hold the same data and read the same latent values and coefficients. That
two coefficients are equal, as those of two equal rows of a design matrix are, cannot be proved from
their graph. So trial points only suggest it, and every estimate checks it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply, rebuilt
from pymc_apm.expression.nodes import Node, const, fold, joined, leaf, walk
from pymc_apm.model.terms import Term
from pymc_apm.numerics.kernels import kernel

_FEWEST_ROWS, _WORTHWHILE = 200, 0.6  # the share of all rows that may remain


class Copies(NamedTuple):
    """The coefficients that are taken to equal others, and those others."""

    places: Array
    originals: Array
    scales: Array  # their sizes at the trial points, for where a sum cancels


@kernel
def are_equal(copies: Copies, coefficients: Array) -> bool:
    """Whether they do, up to rounding."""
    for k in range(copies.places.size):
        one, other = coefficients[copies.places[k]], coefficients[copies.originals[k]]
        if not (one == other or abs(one - other) <= 1e-13 * (copies.scales[k] + abs(one))):
            return False
    return True


def equal_groups(columns: list[Array]) -> tuple[Array, Array, Array]:
    """Return the first row of each group of equal rows, each row's group, and the groups' sizes."""
    groups = np.zeros(columns[0].size, int)
    for column in columns:
        groups = np.unique(column, return_inverse=True)[1] * (groups.max() + 1) + groups
        _, firsts, groups, counts = np.unique(groups, True, True, True)
    return firsts, groups, counts


def by_groups(term: Term, columns: list[Array], most: int) -> list[Term]:
    """Split a term into its rows that are equal in these columns, unless that gives too many."""
    groups = equal_groups(columns)[1] if columns else np.zeros(1, int)
    if not 0 < groups.max() < most:
        return [term]
    return [term.subset(np.flatnonzero(groups == k)) for k in range(groups.max() + 1)]


def first_rows(labels: Array) -> Array:
    """Return the first row with each label, in the order of the labels."""
    return np.unique(labels, return_index=True)[1]


def ranks_within(labels: Array) -> Array:
    """Return how many earlier rows have the same label."""
    order, ranks = np.argsort(labels, kind="stable"), np.empty(labels.size, int)
    ranks[order] = np.arange(labels.size) - np.searchsorted(labels[order], labels[order])
    return ranks


def _rounded(values: Array) -> Array:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.round(10), exponents)


def over_rows(root: Node) -> list[Node]:
    """Return the nodes with a value for each row, leaving out what a single value is made from."""
    nodes = walk([root], lambda n: n.args[: 1 if n.op == "lookup" else None] if n.size > 1 else ())
    return [node for node in nodes if node.size > 1]


def merged(terms: list[Term], trial_inputs: list[Array]) -> tuple[list[Term], Copies | None]:
    """Return fewer rows and what that assumes; or the same terms and None, if little is gained."""
    before = sum(term.count for term in terms if term.node.degree > 1)
    if before < _FEWEST_ROWS:
        return terms, None
    # The last row only keeps the list from being empty.
    firsts, groups, _ = equal_groups([np.r_[_rounded(inputs), 0] for inputs in trial_inputs])
    originals, used, found = firsts[groups], [], []

    def original(node: Node) -> Node | None:
        if node.op == "input" and node.size > 1:
            used.append(node.data)
            return leaf("input", originals[node.data])
        return None if node.args and node.size > 1 else node

    for term in terms:
        nodes = over_rows(term.node)
        if term.count < _FEWEST_ROWS or any(node.op in ("sum", "lookup") for node in nodes):
            found.append(term)
            continue
        term = replace(term, node=fold(term.node, original, rebuilt))
        columns = [node.data for node in over_rows(term.node) if not node.args]
        columns.append(np.zeros(term.count) if term.neighbours is None else term.neighbours)
        rows, _, counts = equal_groups(columns)
        order = np.argsort(rows)
        term, weights = term.subset(rows[order]), const(counts[order])
        found.append(term if term.forbids else replace(term, node=apply("mul", weights, term.node)))
    if sum(term.count for term in found if term.node.degree > 1) > _WORTHWHILE * before:
        return terms, None
    places = np.unique(joined(used))
    places = places[originals[places] != places]
    scales = np.abs(np.array(trial_inputs)[:, places]).min(axis=0)
    return found, Copies(places, originals[places], np.nan_to_num(scales, posinf=0))
