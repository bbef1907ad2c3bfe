"""Linear functions of the latent values, as sparse matrices whose entries are expressions."""

from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply, take, total
from pymc_apm.expression.calculus import differentiator
from pymc_apm.expression.nodes import Node, joined, latent_parts, leaf, rows_of
from pymc_apm.expression.summands import linear_summands


@dataclass
class Linear:
    """Rows of ``offset + Σ coefficient × latent value``, with the entries in any order."""

    rows: Array
    ids: Array
    coefficients: Node
    offset: Node

    @classmethod
    def of(cls, node: Node, count: int) -> "Linear":
        """Collect the ``count`` rows of a node of degree one."""
        parts = linear_summands(node, count)
        offset = total(count, [(part.rows, part.node) for part in parts if not part.node.degree])
        entries = [(p.rows, *coefficient(p.node, p.rows.size)) for p in parts if p.node.degree]
        size = 1 + max((ids.max() for _, ids, _ in entries), default=0)
        keys = joined(rows * size + ids for rows, ids, _ in entries)
        distinct, inverse = np.unique(keys, return_inverse=True)
        places = np.split(inverse, np.cumsum([rows.size for rows, _, _ in entries])[:-1])
        merged = [(at, entry[2]) for at, entry in zip(places, entries, strict=False)]
        values, kept = total(max(distinct.size, 1), merged), np.arange(distinct.size)
        if values.op == "const" and values.data.any():
            kept = np.flatnonzero(rows_of(values.data, distinct.size))
        return cls(*np.divmod(distinct[kept], size), take(values, kept), offset)

    def as_node(self, count: int) -> Node:
        """Return the rows as a node again, in which nothing is left to cancel."""
        if not self.ids.size:
            return self.offset
        products = apply("mul", self.coefficients, leaf("latent", self.ids))
        return apply("add", self.offset, total(count, [(self.rows, products)]))


def coefficient(node: Node, count: int) -> tuple[Array, Node]:
    """Return the latent value and its multiplier in each row of a linear summand."""
    (variable,) = latent_parts(node)
    return rows_of(variable.data, count), differentiator(variable)(node)
