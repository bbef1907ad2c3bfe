"""What can be proved of a function of the parameters: finite, positive, or seldom zero.

Overflow is left aside here. The integrators notice it when it happens.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_apm.model.dependence import Dependence, Kind
from pymc_apm.model.graphs import INDEXING, REARRANGING, WRITING, core_names, dtype_of, op_names


class Range(IntEnum):
    """Each range lies within those before it."""

    UNKNOWN = 0
    FINITE = 1
    NON_NEGATIVE = 2
    POSITIVE = 3


class Facts(NamedTuple):
    """What holds for every element, at all values of the parameters."""

    range: Range
    is_analytic: bool = False
    #: Zero everywhere or almost nowhere, as an analytic function is; one trial value tells which.
    is_seldom_zero: bool = False


_NOTHING = Facts(Range.UNKNOWN)
_MOVES = {*INDEXING, *REARRANGING, "DimShuffle", "Split", "CheckAndRaise", "Identity", "Cast"}
_MOVES |= {"SpecifyShape", "ViewOp", "ScalarFromTensor", "TensorFromScalar"}
_SUMS = {"Add", "Sum", "CumOp", "Dot"}
_ENTIRE = {"Sub", "Neg", "Sin", "Cos", "Tanh", "Erf", "Erfc", "Expm1", "ArcTan"}
_TO_POSITIVE = {"Exp", "Sigmoid", "Softplus", "Softmax", "Cosh"}
_KINKED = {"Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip", "Max", "Min"}


class Signs:
    """Works out `Facts`. ``value`` gives the value of a variable that depends on data alone."""

    def __init__(self, dependence: Dependence, value: Callable[[Variable], Any]) -> None:
        self._dependence, self._value = dependence, value
        self._facts: dict[Variable, Facts] = {}

    def of(self, variable: Variable) -> Facts:
        """Return the facts of a variable."""
        if variable not in self._facts:
            if not self._dependence.of(variable):
                self._facts[variable] = _of_data(self._value(variable))
            elif variable.owner is None:
                is_real = "float" in variable.dtype
                self._facts[variable] = Facts(Range.FINITE, is_real, is_real)
            else:
                for node in toposort([variable], blockers=self._facts):
                    if self._dependence.of(node.outputs[0]) == Kind.PARAMETERS:
                        self._facts.update(dict.fromkeys(node.outputs, self._of_node(node)))
        return self._facts.get(variable, _NOTHING)

    def _of_node(self, node: Apply) -> Facts:
        names, inputs = core_names(node.op), node.inputs
        if "float" not in dtype_of(node.outputs[0]):
            return Facts(Range.FINITE)
        if "Switch" in names:
            if self._dependence.of(inputs[0]):
                return Facts(self._weakest(inputs[1:]).range)
            taken = np.unique(self._value(inputs[0]) != 0)
            facts = self._weakest([inputs[1 if holds else 2] for holds in taken] or inputs[1:])
            return facts if taken.size else Facts(facts.range)
        if "Second" in names:
            return self.of(inputs[1])
        if names & _MOVES:
            is_picked = "CheckAndRaise" not in names and any(map(self._dependence.of, inputs[1:]))
            return Facts(self.of(inputs[0]).range) if is_picked else self.of(inputs[0])
        if names & {"Join", "MakeVector"}:
            return self._weakest([item for item in inputs if item.ndim or "Join" not in names])
        facts = self._weakest(inputs[:2] if names & WRITING else inputs)
        least, is_analytic, is_seldom_zero = facts
        is_positive = least == Range.POSITIVE
        if "Mul" in names:
            return facts
        if names & (_SUMS | WRITING):
            if "Add" in names and least == Range.NON_NEGATIVE:
                least = max(self.of(item).range for item in inputs)
            return Facts(least, is_analytic, is_analytic or least == Range.POSITIVE)
        if names & _TO_POSITIVE and least:
            return Facts(Range.POSITIVE, is_analytic, True)
        if names & _ENTIRE:
            return Facts(min(least, Range.FINITE), is_analytic, is_analytic)
        if names & {"Sqr", "Abs"} or ("Pow" in names and self._is_square(inputs[1])):
            signed = Range.NON_NEGATIVE if least == Range.FINITE else least
            is_smooth = is_analytic and ("Abs" not in names or is_positive)
            return Facts(signed, is_smooth, is_seldom_zero)
        if names & {"Sqrt", "Pow", "Reciprocal", "TrueDiv"}:
            first = self.of(inputs[0]).range
            base = self.of(inputs[1]).range if "TrueDiv" in names else first
            domain = Range.NON_NEGATIVE if "Sqrt" in names else Range.POSITIVE
            is_finite = least and base >= domain
            is_smooth = is_analytic and (base == Range.POSITIVE or "TrueDiv" in names)
            return Facts(first if is_finite else Range.UNKNOWN, is_smooth, is_seldom_zero)
        if names & {"Log", "GammaLn", "Log1p"}:
            is_defined = is_positive or ("Log1p" in names and least == Range.NON_NEGATIVE)
            return Facts(Range.FINITE, is_analytic, is_analytic) if is_defined else _NOTHING
        if "Cholesky" in names:
            return Facts(Range.UNKNOWN, is_analytic, is_analytic)
        return Facts(least if set(op_names(node.op)) & _KINKED else Range.UNKNOWN)

    def _weakest(self, variables: list[Variable]) -> Facts:
        return Facts(*map(min, zip(*map(self.of, variables), strict=True)))

    def _is_square(self, power: Variable) -> bool:
        return not self._dependence.of(power) and bool(np.all(self._value(power) == 2))


def _of_data(value: Any) -> Facts:
    value = np.asarray(value.data if hasattr(value, "toarray") else value)
    if value.dtype.kind not in "fiub" or not np.isfinite(value).all():
        return Facts(Range.UNKNOWN, True, True)
    if (value > 0).all():
        return Facts(Range.POSITIVE, True, True)
    return Facts(Range.NON_NEGATIVE if (value >= 0).all() else Range.FINITE, True, True)
