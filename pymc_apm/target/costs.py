"""Counting the operations of a graph, so that no choice needs a clock. One is about a nanosecond.

The weights were fitted by eye to the models of the benchmarks, and are rough.
"""

import math

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_apm.arrays import Array
from pymc_apm.model.concrete import GraphValues
from pymc_apm.model.graphs import core_names, nodes_reading
from pymc_apm.model.reference import UNDEFINED

#: Python's part in a call of a compiled graph, and in an estimate or a gradient that has no steps.
CALL, PYTHON = 4000.0, 20_000.0
#: The chain's part in a call that needs no Python, and for each parameter in a step of NUTS.
KERNELS, PER_PARAMETER = 1000.0, 6.0
#: To rewrite a graph, for each node; and for PyTensor to compile one, at least and for each node.
REWRITING, _COMPILING, _COMPILING_NODE = 1.5e6, 3e9, 2e7
_NODE, _ELEMENT, _PRODUCT = 20.0, 0.5, 0.15  # the last for a multiplication in BLAS or LAPACK
_FACTORING = {"Cholesky", "Solve", "MatrixInverse", "Det", "SLogDet", "Eigh", "SVD", "Expm", "LU"}


def node_count(graphs: list[Variable]) -> int:
    """Return the number of Ops that these graphs apply."""
    return len(list(toposort(graphs)))


def compiling_cost(graphs: list[Variable]) -> float:
    """Return what it takes PyTensor to compile these graphs for a new model."""
    return _COMPILING + _COMPILING_NODE * node_count(graphs)


def data_read(graphs: list[Variable], example: dict[Variable, Array]) -> int:
    """Return the size of the data that meet the example's variables in these graphs."""
    moving, values = set(example), GraphValues(example)
    inputs = {item for node in nodes_reading(moving, graphs) for item in node.inputs}
    fixed = (item for item in inputs - moving if item.owner is None)
    return sum(getattr(values[item], "size", 1) for item in fixed)


def compiled_cost(graphs: list[Variable], example: dict[Variable, Array]) -> float:
    """Count the operations of graphs that PyTensor compiles, from their shapes at an example."""
    values, cost = GraphValues(example), CALL
    for node in nodes_reading(set(example), graphs):
        try:
            cost += _cost_of(node, values)
        except (*UNDEFINED, NotImplementedError):  # at the example, or without compiling
            cost += _NODE
    return cost


def _cost_of(node: Apply, values: GraphValues) -> float:
    names, size = core_names(node.op), sum(np.size(values[item]) for item in node.outputs)
    shapes = [np.shape(values[item]) or (1,) for item in node.inputs]
    if "Scan" in names:
        steps = int(values[node.inputs[0]])
        return steps * _NODE * node_count(node.op.inner_outputs) + _ELEMENT * size
    if names & _FACTORING:
        return _NODE + _PRODUCT * math.prod(shapes[0]) * shapes[0][-1]
    if names & {"Dot", "SolveTriangular", "CholeskySolve"}:
        return _NODE + 2 * _PRODUCT * size * shapes[0][-1]
    return _NODE + _ELEMENT * size
