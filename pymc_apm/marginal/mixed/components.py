"""A mixture as a hidden indicator: log Σ_k exp f_k(u) is the sum over z of the term f_z(u).

One Gaussian would cover only the component that Newton's method happens to meet. With z as one more
discrete value, `branches` gives each component a Gaussian of its own.
"""

from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply
from pymc_apm.expression.nodes import Node, leaf
from pymc_apm.expression.summands import any_latent
from pymc_apm.marginal.mixed.branches import can_branch
from pymc_apm.model.ordering import blocks_of_terms
from pymc_apm.model.terms import Term

_DEEPEST = 80  # additions and sums inside one another


def components_of(node: Node, depth: int = _DEEPEST) -> list[Node]:
    """Return the f_k of a node that is log Σ_k exp f_k; of any other, the node itself."""
    if node.degree < 2 or not depth:
        return [node]
    if node.op in ("logaddexp", "softplus"):
        parts = node.args if node.op == "logaddexp" else (ZERO, *node.args)
        return [component for part in parts for component in components_of(part, depth - 1)]
    if node.op == "add" and not all(argument.degree for argument in node.args):
        weight, inner = sorted(node.args, key=lambda argument: argument.degree)
        if len(found := components_of(inner, depth - 1)) > 1:
            return [apply("add", weight, component) for component in found]
    return [node]


def _is_mixture(term: Term) -> bool:
    """Whether it has components. With linear ones it is the normaliser of a link function."""
    found = [] if term.forbids else components_of(term.node)
    return len(found) > 1 and any(component.degree > 1 for component in found)


def with_indicators(terms: list[Term], is_discrete: Array) -> tuple[list[Term], int]:
    """Return terms in which mixtures read new indicators, numbered last, and how many those are.

    A variable's mixtures get them only if each block can then be branched. Otherwise their sum
    would give the same formula again.
    """
    mixtures = [term for term in terms if _is_mixture(term)]
    if not mixtures:
        return terms, 0
    size = is_discrete.size
    blocks = blocks_of_terms(terms, size)
    values, unknowns = np.bincount(blocks, ~is_discrete), np.bincount(blocks, is_discrete)
    log_branches, names = unknowns * np.log(2), set()  # a discrete value has two states or more
    for name in dict.fromkeys(term.name for term in mixtures):  # priors come first
        more_unknowns, more_branches = unknowns.copy(), log_branches.copy()
        for term in (term for term in mixtures if term.name == name):
            homes = blocks[any_latent(term.node, term.count)]
            np.add.at(more_unknowns, homes, 1)
            np.add.at(more_branches, homes, np.log(len(components_of(term.node))))
        is_reached = more_unknowns > unknowns
        if can_branch(more_unknowns, more_branches, values)[is_reached].all():
            unknowns, log_branches = more_unknowns, more_branches
            names.add(name)

    found, count = [], 0
    for term in terms:
        if term.name in names and _is_mixture(term):
            found += _indicated(term, leaf("latent", size + count + np.arange(term.count)))
            count += term.count
        else:
            found.append(term)
    return found, count


def _indicated(term: Term, indicator: Node) -> list[Term]:
    """Return the term of the component that ``indicator`` picks, and the limits on that."""
    *others, node = components = components_of(term.node)
    for number, component in enumerate(others):
        node = apply("switch", apply("eq", indicator, number), component, node)
    limits = apply("lt", indicator, 0), apply("lt", len(components) - 1, indicator)
    return [replace(term, node=node), *(replace(term, node=end, forbids=True) for end in limits)]
