"""The limits of each discrete latent value, read from the terms that forbid the rest."""

import numpy as np

from pymc_apm.marginal.symbolic.algebra import ZERO, apply, rewrite
from pymc_apm.marginal.symbolic.calculus import differentiator
from pymc_apm.marginal.symbolic.nodes import rows_of, walk
from pymc_apm.marginal.terms import Term
from pymc_apm.mcmc.estimator import Array

#: No state lies beyond this, so that every one is a whole number in floating point.
FARTHEST = 2.0**52


def limits(terms: list[Term], size: int) -> tuple[Array, Array, list[Term]]:
    """Return the least and the largest values that the data allow, and the terms still needed."""
    low, high = np.full(size, -FARTHEST), np.full(size, FARTHEST)
    return low, high, [term for term in terms if not _tighten(term, low, high)]


def _tighten(term: Term, low: Array, high: Array) -> bool:
    """Apply a term that forbids ``slope × value + offset < 0`` or ``≤ 0``, for data alone."""
    node = term.node
    is_negated = node.op == "not"
    node = node.args[0] if is_negated else node
    if not term.forbids or node.op not in ("lt", "le"):
        return False
    difference = apply("sub", *node.args[:: -1 if is_negated else 1])
    nodes = list(walk([difference]))
    latent = [item for item in nodes if item.op == "latent"]
    if difference.degree != 1 or len(latent) != 1 or any(n.op in ("input", "sum") for n in nodes):
        return False
    parts = (
        latent[0],
        differentiator(latent[0])(difference),
        rewrite(difference, {latent[0]: ZERO}.get),
    )
    ids, slope, offset = (rows_of(part.data, term.count) for part in parts)
    if not (np.abs(slope) == 1).all() or np.isnan(offset).any():
        return False
    is_strict = (node.op == "lt") != is_negated
    least = np.ceil(-offset) if is_strict else np.floor(-offset) + 1  # of slope × value
    np.maximum.at(low, ids[slope > 0], least[slope > 0])
    np.minimum.at(high, ids[slope < 0], -least[slope < 0])
    return True
