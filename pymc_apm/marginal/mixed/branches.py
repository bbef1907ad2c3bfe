"""Conditioning on a block's one unknown state: L = Σ_k ∫ exp f(k, u) du.

*Branch* r of a block has its own copy of u, and the r-th possible state. Every other block is its
own branch 0.
"""

from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.expression.algebra import apply
from pymc_apm.marginal.expression.summands import any_latent
from pymc_apm.marginal.factor_graph.terms import Term, renumbered
from pymc_apm.marginal.mixed.factors import FLOOR, Factor, StateFormulas
from pymc_apm.marginal.mixed.sums import UNKNOWN, rows_where, summed

_MOST_BRANCHES, _MOST_COPIES = 128, 2_000_000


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
        own, others = blocks
        anchors = np.unique(own, return_index=True)[1][others]
        options = states.is_possible.sum(axis=1)
        is_unknown = (options > 1) | ~states.is_listed
        is_alone = is_unknown & (np.bincount(others, is_unknown)[others] == 1) & states.is_listed
        is_alone &= options <= _MOST_BRANCHES
        if (options * np.bincount(own)[others])[is_alone].sum() > _MOST_COPIES:
            is_alone[:] = False
        counts = np.ones(own.max() + 1, int)
        counts[others[is_alone]] = options[is_alone]
        #: By branch and continuous value: the number of its copy, where there is one.
        exists = np.arange(counts.max())[:, None] < counts[own]
        self.copies = np.cumsum(exists).reshape(exists.shape) - 1
        #: For each copy.
        self.branches, self.originals = np.nonzero(exists)

        self.terms: list[Term] = []
        ranks = np.cumsum(states.is_possible, axis=1) - 1
        for branch, numbers in enumerate(self.copies):
            digits = np.argmax(states.is_possible & (ranks == branch * is_alone[:, None]), axis=1)
            digits[is_unknown & ~is_alone & (branch == 0)] = UNKNOWN
            kept = (rows_where(f, counts[others[f.ids[:, 0]]] > branch) for f in factors)
            terms = summed([factor for factor in kept if factor], states, digits, anchors)
            for term in plain:
                ids = any_latent(term.node, term.count) if term.node.degree else term.neighbours
                if (rows := np.flatnonzero((counts[own[ids]] > branch) | (branch == 0))).size:
                    terms.append(term.subset(rows))
            self.terms += renumbered(terms, numbers) if branch else terms
        if counts.max() > 1:
            self.terms = list(map(_finite, self.terms))


def _finite(term: Term) -> Term:
    """Keep a branch that the parameters rule out from looking like a failed search."""
    if term.node.degree or term.value.is_finite:
        return term
    node = apply("switch", apply("lt", FLOOR, term.value), term.value, FLOOR)
    return replace(term, node=node, forbids=False)
