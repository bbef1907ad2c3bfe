"""The limits of each discrete latent value, read from the terms that forbid the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.marginal.symbolic.algebra import ZERO, apply, rewrite
from pymc_apm.marginal.symbolic.calculus import differentiator
from pymc_apm.marginal.symbolic.nodes import Node, evaluate, rows_of, walk
from pymc_apm.marginal.terms import Term
from pymc_apm.mcmc.estimator import Array

#: No state lies beyond this, so that every one is a whole number in floating point.
FARTHEST = 2.0**52


@dataclass
class Limit:
    """``sign × value ≥ least`` for the latent values ``ids``."""

    ids: Array
    sign: Array
    least: Node

    def apply(self, low: Array, high: Array, coefficients: Any = None) -> None:
        """Tighten the least and the largest values."""
        least = rows_of(evaluate(self.least, coefficients, self.ids), self.ids.size)
        np.fmax.at(low, self.ids[self.sign > 0], least[self.sign > 0])
        np.fmin.at(high, self.ids[self.sign < 0], -least[self.sign < 0])


def limits(terms: list[Term], size: int) -> tuple[Array, Array, list[Limit], list[Term]]:
    """Return the limits that the data set, those that move with θ, and the terms still needed."""
    low, high = np.full(size, -FARTHEST), np.full(size, FARTHEST)
    moving, kept = [], []
    for term in terms:
        limit = _limit_of(term)
        if limit and limit.least.op == "const":
            limit.apply(low, high)
        else:
            moving += [limit] if limit else []
            kept.append(term)
    return low, high, moving, kept


def _limit_of(term: Term) -> Limit | None:
    """Read a term that forbids ``±value + offset < 0`` or ``≤ 0``."""
    is_negated = term.node.op == "not"
    node = term.node.args[0] if is_negated else term.node
    if not term.forbids or node.op not in ("lt", "le"):
        return None
    difference = apply("sub", *node.args[:: -1 if is_negated else 1])
    nodes = [item for item in walk([difference]) if item.degree]
    latent = [item for item in nodes if item.op == "latent"]
    if difference.degree != 1 or len(latent) != 1 or any(item.op == "sum" for item in nodes):
        return None
    slope, offset = (
        differentiator(latent[0])(difference),
        rewrite(difference, {latent[0]: ZERO}.get),
    )
    if slope.op != "const" or not (np.abs(slope.data) == 1).all():
        return None
    if (node.op == "lt") != is_negated:
        least = apply("neg", apply("floor", offset))
    else:
        least = apply("add", apply("floor", apply("neg", offset)), 1)
    return Limit(rows_of(latent[0].data, term.count), rows_of(slope.data, term.count), least)
