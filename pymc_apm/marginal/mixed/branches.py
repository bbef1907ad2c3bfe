"""Conditioning on a block's few unknown states: L = Σ_k ∫ exp f(k, u) du.

*Branch* r of a block has its own copy of u, and the r-th possible combination of the states. Every
other block is its own branch 0.
"""

from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply
from pymc_apm.marginal.equal_rows import first_rows
from pymc_apm.marginal.mixed.factors import FLOOR, Factor, StateFormulas
from pymc_apm.marginal.mixed.sums import UNKNOWN, rows_where, summed
from pymc_apm.model.terms import Term, renumbered

_MOST_COPIES = 2_000_000
#: The most branches for one unknown state, for several, and for several under a lone continuous
#: value, whose modes `importance.pieces` covers at less cost.
_OF_ONE, _OF_SEVERAL, _OF_LONE = 128, 16, 4


def can_branch(unknowns: Array, log_branches: Array, values: Array) -> Array:
    """Say for each block whether it may be copied, given how many states and values it has."""
    most = np.where(unknowns == 1, _OF_ONE, np.where(values > 1, _OF_SEVERAL, _OF_LONE))
    return log_branches < np.log(most + 0.5)


class Branches:
    """All terms in the copies of the continuous values.

    ``plain`` are the terms without discrete values. The ``blocks`` are those of the continuous
    values, and of the discrete ones.
    """

    def __init__(
        self,
        plain: list[Term],
        factors: list[Factor],
        states: StateFormulas,
        blocks: tuple[Array, Array],
    ) -> None:
        of_continuous, of_discrete = blocks
        anchors = first_rows(of_continuous)[of_discrete]
        options = states.is_possible.sum(axis=1)
        is_unknown = (options > 1) | ~states.is_listed
        values = np.bincount(of_continuous)
        unknowns = np.bincount(of_discrete, is_unknown, values.size)
        log_options = np.where(states.is_listed, np.log(options), np.inf)
        log_branches = np.bincount(of_discrete, log_options, values.size)
        is_branched = can_branch(unknowns, log_branches, values)
        if not is_branched[unknowns > 1].all():  # the sums are needed anyway
            is_branched &= unknowns == 1
        counts = np.exp(np.where(is_branched, log_branches, 0)).round().astype(int)
        if (counts * values)[is_branched].sum() > _MOST_COPIES:
            is_branched[:], counts[:] = False, 1
        is_fixed = is_unknown & is_branched[of_discrete]
        radices = np.where(is_fixed, options, 1)
        strides = _strides(radices, of_discrete)
        #: By branch and continuous value: the number of its copy, where there is one.
        exists = np.arange(counts.max())[:, None] < counts[of_continuous]
        self.copies = np.cumsum(exists).reshape(exists.shape) - 1
        #: For each copy.
        self.branches, self.originals = np.nonzero(exists)

        self.terms: list[Term] = []
        ranks = np.cumsum(states.is_possible, axis=1) - 1
        for branch, numbers in enumerate(self.copies):
            wanted = branch // strides % radices
            digits = np.argmax(states.is_possible & (ranks == wanted[:, None]), axis=1)
            digits[is_unknown & ~is_fixed & (branch == 0)] = UNKNOWN
            kept = (rows_where(f, counts[of_discrete[f.ids[:, 0]]] > branch) for f in factors)
            terms = summed([factor for factor in kept if factor], states, digits, anchors)
            for term in plain:
                has_branch = counts[of_continuous[term.homes]] > branch
                if (rows := np.flatnonzero(has_branch | (branch == 0))).size:
                    terms.append(term.subset(rows))
            self.terms += renumbered(terms, numbers) if branch else terms
        if counts.max() > 1:
            self.terms = list(map(_finite, self.terms))


def _strides(radices: Array, blocks: Array) -> Array:
    """Return for each state the product of the radices before it in its block."""
    order = np.argsort(blocks, kind="stable")
    logs = np.log(radices[order])
    before = np.cumsum(logs) - logs
    strides = np.empty(order.size, int)
    strides[order] = np.exp(before - before[np.searchsorted(blocks[order], blocks[order])]).round()
    return strides


def _finite(term: Term) -> Term:
    """Keep a branch that the parameters rule out from looking like a failed search."""
    if term.node.degree or term.value.is_finite:
        return term
    node = apply("switch", apply("lt", FLOOR, term.value), term.value, FLOOR)
    return replace(term, node=node, forbids=False)
