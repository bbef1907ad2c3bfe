"""How a model's free variables meet one another, as far as its graph shows."""

import itertools
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, toposort

from pymc_apm.marginal.factor_graph.concrete import Point
from pymc_apm.marginal.factor_graph.graphs import core_names, op_names
from pymc_apm.marginal.factor_graph.variables import plain_graphs, sources_of

_PRODUCTS = {"Mul", "TrueDiv", "Dot", "Blockwise Dot", "Scan", "Einsum"}
_LINEAR = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Identity"}
_IN_DENSITIES = {"Mul", "TrueDiv", "Pow", "Dot", "Einsum", "SolveBase"}
_WIDE_ROW = 12  # latent values in one row of a design matrix


def scaled_by(model: Any) -> dict[Any, set[Any]]:
    """Map each variable to those that set its spread: by its prior, or by multiplying it."""
    free = set(model.free_RVs)
    found = {rv: free & set(ancestors(rv.owner.inputs, blockers=free)) for rv in free}
    reads = {rv: {rv} for rv in free}
    alone = {rv: rv for rv in free}  # linear functions of one variable
    for node in toposort([*model.basic_RVs, *model.potentials]):
        if free.intersection(node.outputs) or "Shape" in op_names(node.op):
            continue
        names, sources = op_names(node.op), [reads.get(item, set()) for item in node.inputs]
        together = set().union(*sources)
        reads.update(dict.fromkeys(node.outputs, together))
        if _PRODUCTS.intersection(names):
            for item in filter(alone.__contains__, node.inputs):
                found[alone[item]] |= together - {alone[item]}
        is_linear = "Elemwise" not in names or names[0] in _LINEAR
        if (
            is_linear
            and len(together) == 1
            and all(i in alone for i in node.inputs if reads.get(i))
        ):
            alone.update(dict.fromkeys(node.outputs, next(iter(together))))
    return found


def are_multiplied(model: Any, one: Any, other: Any) -> bool:
    """Whether the model writes a product of functions of two variables, as exp(a) * (θ - b)."""
    free = set(model.free_RVs)
    reads = {rv: {rv} for rv in (one, other)}
    for node in toposort([*model.basic_RVs, *model.potentials]):
        if free.intersection(node.outputs) or "Shape" in op_names(node.op):
            continue
        sources = [reads.get(item, set()) for item in node.inputs]
        reads.update(dict.fromkeys(node.outputs, set().union(*sources)))
        factors = itertools.permutations(sources, 2) if _PRODUCTS & set(op_names(node.op)) else ()
        if any(one in first and other in second for first, second in factors):
            return True
    return False


def entanglements(
    model: Any, latent: list[Any], start: dict[str, Any]
) -> tuple[set[frozenset[Any]], dict[Any, tuple[float, float]]]:
    """Return the pairs of ``latent`` variables that multiply or scale each other in the density.

    Also return those that enter through a dense design matrix, with the operations that their
    curvature takes, and the size of that matrix.
    """
    graphs, stand_ins = plain_graphs(model, model.logp(vars=sources_of(model), sum=False))
    point = Point({plain: start[value.name] for value, plain in stand_ins.items()})
    reads = {stand_ins[model.rvs_to_values[rv]]: {rv} for rv in latent}
    moving, pairs = set(point), set()
    dense: dict[Any, tuple[float, float]] = {}
    for node in toposort(graphs):
        names = core_names(node.op)
        if names & {"Shape", "Shape_i"} or moving.isdisjoint(node.inputs):
            continue
        sources = [reads.get(item, set()) for item in node.inputs]
        moving.update(node.outputs)
        reads.update(dict.fromkeys(node.outputs, set().union(*sources)))
        for one, other in itertools.permutations(sources, 2) if names & _IN_DENSITIES else ():
            pairs |= {frozenset(pair) for pair in itertools.product(one - other, other)}
        for side in (0, 1) if "Dot" in names else ():
            matrix = node.inputs[side]
            if sources[1 - side] and matrix not in moving and matrix.ndim >= 2:
                widths = np.count_nonzero(point[matrix], axis=-1 - side).astype(float)
                if widths.mean() >= _WIDE_ROW:
                    dense |= dict.fromkeys(sources[1 - side], ((widths**2).sum(), widths.sum()))
    return pairs, dense


def has_design_matrix(model: Any) -> bool:
    """Whether the model has any matrix product."""
    parts = ancestors([*model.basic_RVs, *model.potentials])
    return any("Dot" in core_names(item.owner.op) for item in parts if item.owner)
