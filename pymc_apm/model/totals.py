"""Counts that add up, as survivors and recruits do in an open population (Dail and Madsen 2011).

In terms of S and G, next year's survivors read both, and a table has three axes. With the total
N = S + G as a coordinate in place of G, each term reads two counts, and the data limit N directly.
"""

from dataclasses import replace

import numpy as np

from pymc_apm.expression.algebra import ONE, apply, rewrite
from pymc_apm.expression.nodes import Node, const, leaf, nodes_with, rows_of, walk
from pymc_apm.model.coordinates import Coordinates, Pivot
from pymc_apm.model.support import FARTHEST, limits
from pymc_apm.model.terms import Term

#: Beyond this count in the data, windows skip states, and would seldom meet a narrow N - S.
_LARGEST = 60
_NONE = -1


def _is_pair(node: Node) -> bool:
    return node.op == "add" and all(arg.op == "latent" for arg in node.args)


def with_totals(terms: list[Term], coordinates: Coordinates) -> list[Term]:
    """Make such totals coordinates, and rewrite the terms in place. Return their lower limits."""
    size = coordinates.count
    pairs = [n for n in walk(t.node for t in terms if t.node.degree > 1) if _is_pair(n)]
    pairs = [n for n in pairs if all(coordinates.is_discrete[arg.data].all() for arg in n.args)]
    if not pairs:
        return []
    low, high = limits(terms, size)[:2]
    ids = np.hstack([[rows_of(arg.data, n.size) for arg in n.args] for n in pairs])
    ids = np.unique(np.sort(ids, axis=0), axis=1)
    is_plain = (np.bincount(ids.ravel())[ids] == 1) & (low[ids] > -FARTHEST)
    ids = ids[:, is_plain.all(axis=0) & (high[ids] == FARTHEST).all(axis=0)]
    if not ids.size:
        return []
    # The one that fewer terms read, such as recruits at a constant rate, is replaced.
    readers = np.zeros(size)
    for term in terms:
        for node in nodes_with("latent", term.node):
            readers[node.data] += 1
    kept, replaced = np.where(readers[ids[0]] < readers[ids[1]], ids[::-1], ids)
    totals, partners = np.full((2, size), _NONE)
    totals[kept] = totals[replaced] = size + np.arange(kept.size)
    partners[kept], partners[replaced] = replaced, kept

    def as_total(node: Node) -> Node | None:
        is_total = _is_pair(node) and (partners[node.args[0].data] == node.args[1].data).all()
        return leaf("latent", totals[node.args[0].data]) if is_total else None

    nodes = [rewrite(term.node, as_total) for term in terms]
    rewritten = [replace(term, node=node) for term, node in zip(terms, nodes, strict=True)]
    if limits(rewritten, size + kept.size)[0][size:].max() > _LARGEST:
        return []
    for term, node in zip(terms, nodes, strict=True):
        term.node = node
    new, places = coordinates.new(kept.shape), np.arange(kept.size)
    coordinates.is_discrete[size:] = True
    coordinates.replace([Pivot(places, replaced, ONE, leaf("latent", kept))], new, new)
    is_too_low = apply("lt", new.flat(), const(low[kept] + low[replaced]))
    return [Term(terms[0].name, places, is_too_low, forbids=True)]
