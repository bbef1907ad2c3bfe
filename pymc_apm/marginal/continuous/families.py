"""Terms as functions of a few linear combinations of latent values, their *ports*."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pymc_apm.marginal.machine.assembler import slot
from pymc_apm.marginal.ordering import incidence
from pymc_apm.marginal.symbolic.algebra import (
    WIDEST_TERM,
    ZERO,
    apply,
    rewrite,
    spelt_out,
    take,
    total,
)
from pymc_apm.marginal.symbolic.calculus import differentiator
from pymc_apm.marginal.symbolic.nodes import CURVED, Node, Unsupported, rows_of, walk
from pymc_apm.marginal.symbolic.summands import summands
from pymc_apm.marginal.terms import Term, naming
from pymc_apm.mcmc.estimator import Array


@dataclass
class Linear:
    """Rows of ``offset + Σ coefficient × latent value``, with the entries in any order."""

    rows: Array
    ids: Array
    coefficients: Node
    offset: Node

    @classmethod
    def of(cls, node: Node, count: int) -> "Linear":
        parts = summands(node, count)
        # A linear node can forbid only by its parameters, and that goes into the offset.
        parts = [
            replace(p, node=apply("switch", p.node, -np.inf, 0)) if p.forbids else p for p in parts
        ]
        offset = total(count, [(part.rows, part.node) for part in parts if not part.node.degree])
        entries = [
            (part.rows, *coefficient(part.node, part.rows.size))
            for part in parts
            if part.node.degree
        ]
        size = 1 + max(ids.max() for _, ids, _ in entries)
        keys = [rows * size + ids for rows, ids, _ in entries]
        distinct = np.unique(np.concatenate(keys))
        merged = [
            (np.searchsorted(distinct, key), entry[2])
            for key, entry in zip(keys, entries, strict=True)
        ]
        values = total(distinct.size, merged)
        kept = np.arange(distinct.size)
        if values.op == "const" and values.data.any():
            kept = np.flatnonzero(rows_of(values.data, distinct.size))
        return cls(*np.divmod(distinct[kept], size), take(values, kept), offset)


def coefficient(node: Node, count: int) -> tuple[Array, Node]:
    """Return the latent value and its multiplier in each row of a linear summand."""
    (variable,) = (item for item in walk([node]) if item.op == "latent")
    return rows_of(variable.data, count), differentiator(variable)(node)


@dataclass
class Family:
    """``count`` terms of one shape, in which `placeholder` p stands for port p."""

    name: str
    count: int
    node: Node
    ports: list[Linear]

    @property
    def is_quadratic(self) -> bool:
        """Whether the fitted Gaussian reproduces the terms exactly."""
        return self.node.degree < CURVED

    @functools.cached_property
    def slopes(self) -> list[Node]:
        return [differentiator(placeholder(p))(self.node) for p in range(len(self.ports))]

    @functools.cached_property
    def curvatures(self) -> dict[tuple[int, int], Node]:
        """The second derivatives that are not zero, for p ≤ q."""
        found: dict[Any, Any] = {}
        for q in range(len(self.ports)):
            derivative = differentiator(placeholder(q))
            found |= {(p, q): derivative(self.slopes[p]) for p in range(q + 1)}
        return {pair: node for pair, node in found.items() if node != ZERO}

    def reads(self, size: int) -> list[sparse.csr_array]:
        """Return, for each port, which latent values each row reads."""
        return [incidence(port.rows, port.ids, (self.count, size)) for port in self.ports]


def placeholder(port: int) -> Node:
    """Return the node that stands for a port."""
    return slot(-1 - port, 1)


def _ports_of(root: Node) -> tuple[Node, ...]:
    """Return the largest linear parts; if several, what they share up to a shift and scale."""
    found = [
        arg for node in walk([root]) if node.degree > 1 for arg in node.args if arg.degree == 1
    ]
    if len(set(found)) > 1:
        found = list(map(_core, found))
    return tuple(sorted(set(found), key=lambda node: node.key))


def _core(node: Node) -> Node:
    latent = [arg for arg in node.args if arg.degree]
    return _core(latent[0]) if len(latent) == 1 and node.op != "sum" else node


def families(terms: list[Term]) -> list[Family]:
    """Group nonlinear terms by their ports."""
    groups: dict[tuple[int, bool, tuple[Node, ...]], tuple[str, Node]] = {}
    for term in terms:
        with naming(term.name):
            node = spelt_out(term.value, above_degree=1)
            ports = _ports_of(node)
            if len(ports) > WIDEST_TERM:
                raise Unsupported(
                    f"has a nonlinear term in more than {WIDEST_TERM} separate latent values. Use "
                    "NUTS"
                )
        key = (term.count, node.degree < CURVED, ports)
        name, earlier = groups.get(key, (term.name, ZERO))
        groups[key] = name, apply("add", earlier, node)
    found = []
    for (count, _, ports), (name, node) in groups.items():
        with naming(name):
            stand_ins = {port: placeholder(p) for p, port in enumerate(ports)}
            linears = [Linear.of(port, count) for port in ports]
            found.append(Family(name, count, rewrite(node, stand_ins.get), linears))
    return found
