"""Graphs in the parameters, such as the log prior, as nodes for the interpreter.

The rules are those for latent values, with two differences. The parameters are inputs, since
nothing needs to know which row reads which. And each Op's result is `held`, so that it is computed
once however it is indexed later.
"""

import math

import numpy as np
from pytensor.graph import Apply, Op, Variable

from pymc_apm.arrays import Array
from pymc_apm.expression import matrices
from pymc_apm.expression.algebra import held, matrix_times, running
from pymc_apm.expression.nodes import leaf
from pymc_apm.expression.tensors import Tensor, elementwise, reduced, summed
from pymc_apm.model.graphs import INDEXING, core_names, core_op, dtype_of
from pymc_apm.model.pairs import is_large
from pymc_apm.model.rules.arithmetic import axes_of
from pymc_apm.model.translate import Translator

_LARGEST_MATRIX = 40  # to factorise or solve with; beyond it LAPACK repays compiling
_LEAST_DENSITY = 0.1  # of a design matrix whose zeros are multiplied too


class NeedsCompiling(Exception):
    """The graph is left to PyTensor; the message continues "it ...", and no user sees it."""


class ParameterTranslator(Translator):
    """The variables of ``point`` stand end to end at the start of the machine's memory."""

    def __init__(self, point: dict[Variable, Array]) -> None:
        super().__init__([], [point])
        self.size = 0
        for variable, value in point.items():
            places = self.size + np.arange(value.size)
            self.bind(variable, Tensor.of(leaf("input", places if value.size else 0), value.shape))
            self.size += value.size

    def _translated(self, node: Apply) -> list[Tensor]:
        if any(dtype_of(item) == "float32" for item in node.outputs):
            raise NeedsCompiling("computes in single precision")
        if is_large(node, self.shape):
            raise NeedsCompiling("has a large array")
        return list(map(matrices.hold, self._by_special_rule(node) or self._by_rule(node)))

    def _by_special_rule(self, node: Apply) -> list[Tensor]:
        """Return an Op's results, if its rule for latent values would not do."""
        names, op = core_names(node.op), core_op(node.op)
        moving = [self.is_latent(item) for item in node.inputs]
        if "Scan" in names or (names & INDEXING and any(moving[1:])):
            raise NeedsCompiling("has a scan, or indexes by a parameter")
        if "CumOp" in names and op is node.op and "float" in node.outputs[0].dtype:
            return [_accumulated(self.tensor(node.inputs[0]), op.axis, op.mode)]
        if "CumOp" in names:
            raise NeedsCompiling("accumulates whole numbers")
        if "LogSumExp" in names and op is node.op:
            return [_log_sum_exp(self.tensor(node.inputs[0]), axes_of(node))]
        if "Cholesky" in names:
            return [_factor(self._small_matrix(node.inputs[0]), op.lower)]
        if names & {"SolveTriangular", "CholeskySolve"} and moving[0]:
            matrix, right = self._small_matrix(node.inputs[0]), self.tensor(node.inputs[1])
            return [_solution(matrix, right, op, "CholeskySolve" in names)]
        if "Dot" in names and moving.count(True) == 1:
            return self._times_data(node, moving.index(True))
        return []

    def _small_matrix(self, variable: Variable) -> Tensor:
        matrix = self.tensor(variable)
        if not 0 < matrix.shape[-1] <= _LARGEST_MATRIX:
            raise NeedsCompiling("has a large matrix of parameters")
        return matrix

    def _times_data(self, node: Apply, place: int) -> list[Tensor]:
        """Return the product of a dense design matrix and a vector, if the node is one."""
        vector, design = self.tensor(node.inputs[place]), self.value(node.inputs[1 - place])
        shared_axis = -2 if place and len(vector.shape) > 1 else -1
        is_vector = vector.shape and vector.shape[shared_axis] == vector.codes.size
        if np.ndim(design) != 2 or not is_vector:
            return []
        design = np.asarray(design if place else design.T, float)
        if min(design.shape) < 2 or np.count_nonzero(design) < _LEAST_DENSITY * design.size:
            return []
        shape = np.shape(self.start[node.outputs[0]])
        return [Tensor.of(matrix_times(design, vector.flat()), shape)]


def _accumulated(steps: Tensor, axis: int | None, mode: str) -> Tensor:
    if axis is None:
        steps, axis = steps.reshape(-1), 0
    steps = steps.moved(lambda codes: np.moveaxis(codes, axis, -1))
    if mode == "add":
        is_first = np.arange(math.prod(steps.shape)) % max(steps.shape[-1], 1) == 0
        result = Tensor.of(running(held(steps.flat()), is_first), steps.shape)
    else:
        result = matrices.cumulative_products(steps)
    return result.moved(lambda codes: np.moveaxis(codes, -1, axis))


def _log_sum_exp(logs: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return m + log Σ exp(x - m), at a third of the cost of pairs. Its slope in m is zero."""
    largest = elementwise("opaque", elementwise("finite", reduced("max", logs, axes)))
    largest = matrices.hold(largest)
    spread = largest.moved(lambda codes: np.expand_dims(codes, axes))
    shares = matrices.hold(elementwise("exp", elementwise("sub", logs, spread)))
    return elementwise("add", largest, elementwise("log", summed(shares, axes)))


def _factor(matrix: Tensor, is_lower: bool) -> Tensor:
    if is_lower:
        return matrices.cholesky(matrix)
    return matrices.transposed(matrices.cholesky(matrices.transposed(matrix)))


def _solution(matrix: Tensor, right: Tensor, op: Op, is_of_factor: bool) -> Tensor:
    if getattr(op, "unit_diagonal", False):
        raise NeedsCompiling("solves with a unit diagonal")
    columns = right[..., None] if op.b_ndim == 1 else right
    if is_of_factor:
        lower = matrix if op.lower else matrices.transposed(matrix)
        columns = matrices.solve_triangular(lower, columns, is_lower=True)
        result = matrices.solve_triangular(matrices.transposed(lower), columns, is_lower=False)
    else:
        result = matrices.solve_triangular(matrix, columns, op.lower)
    return result[..., 0] if op.b_ndim == 1 else result
