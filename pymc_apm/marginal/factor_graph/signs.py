"""What can be proved of a function of the parameters: finite, positive, or seldom zero.

Overflow is left aside here. The integrators notice it when it happens.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_apm.marginal.factor_graph.dependence import Dependence
from pymc_apm.marginal.factor_graph.graphs import core_names, op_names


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


_MOVES = {
    *("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc"),
    *("SpecifyShape", "ViewOp", "ScalarFromTensor", "TensorFromScalar", "Identity", "Split"),
    *("ExtractDiag", "Repeat", "JoinDims", "SplitDims", "CheckAndRaise"),
}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_SUMS = {"Add", "Sum", "CumOp", "Dot"}
_ENTIRE = {"Sub", "Neg", "Sin", "Cos", "Tanh", "Erf", "Erfc", "Expm1", "ArcTan"}
_TO_POSITIVE = {"Exp", "Sigmoid", "Softplus", "Softmax", "Cosh"}
_KINKED = {"Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip", "Max", "Min"}


class Signs:
    """Works out `Facts`. ``value`` gives the value of a variable that depends on data alone."""

    def __init__(self, dependence: Dependence, value: Callable[[Any], Any]) -> None:
        self._dependence, self._value = dependence, value
        self._facts: dict[Any, Facts] = {}

    def of(self, variable: Any) -> Facts:
        """Return the facts of a variable."""
        if variable not in self._facts:
            if not self._dependence.of(variable):
                self._facts[variable] = _of_data(self._value(variable))
            elif variable.owner is None:
                self._facts[variable] = Facts(Range.FINITE, *["float" in variable.dtype] * 2)
            else:
                for node in toposort([variable], blockers=self._facts):
                    if self._dependence.of(node.outputs[0]) == 1:
                        self._facts.update(dict.fromkeys(node.outputs, self._of_node(node)))
        return self._facts.get(variable, Facts(Range.UNKNOWN))

    def _of_node(self, node: Any) -> Facts:
        names, inputs = core_names(node.op), node.inputs
        if "float" not in getattr(node.outputs[0].type, "dtype", ""):
            return Facts(Range.FINITE)
        if "Switch" in names:
            taken: Any = (
                [] if self._dependence.of(inputs[0]) else np.unique(self._value(inputs[0]) != 0)
            )
            facts = self._weakest([inputs[2 - int(k)] for k in taken] or inputs[1:])
            return facts if len(taken) else Facts(facts.range)
        if names & {*_MOVES, "Cast", "Second"}:
            facts = self.of(inputs["Second" in names])
            is_picked = "Second" not in names and any(map(self._dependence.of, inputs[1:]))
            return Facts(facts.range) if is_picked and "CheckAndRaise" not in names else facts
        if names & {"Join", "MakeVector"}:
            return self._weakest([item for item in inputs if item.ndim or "Join" not in names])
        facts = self._weakest(inputs[:2] if names & _WRITES else inputs)
        least, is_analytic, is_seldom_zero = facts
        is_positive = least == Range.POSITIVE
        if "Mul" in names:
            return facts
        if names & (_SUMS | _WRITES):
            is_positive |= (
                "Add" in names and least == 2 and any(self.of(i).range == 3 for i in inputs)
            )
            return Facts(
                Range.POSITIVE if is_positive else least, is_analytic, is_analytic or is_positive
            )
        if names & _TO_POSITIVE and least:
            return Facts(Range.POSITIVE, is_analytic, True)
        if names & _ENTIRE:
            return Facts(min(least, Range.FINITE), is_analytic, is_analytic)
        if names & {"Sqr", "Abs"} or ("Pow" in names and self._is_square(inputs[1])):
            signed = Range.NON_NEGATIVE if least == Range.FINITE else least
            return Facts(
                signed, is_analytic and ("Abs" not in names or is_positive), is_seldom_zero
            )
        if names & {"Sqrt", "Pow", "Reciprocal", "TrueDiv"}:
            base = self.of(inputs["TrueDiv" in names]).range
            own = self.of(inputs[0]).range if "TrueDiv" in names else base
            is_finite = least and base >= (
                Range.NON_NEGATIVE if "Sqrt" in names else Range.POSITIVE
            )
            is_smooth = is_analytic and (base == Range.POSITIVE or "TrueDiv" in names)
            return Facts(own if is_finite else Range.UNKNOWN, is_smooth, is_seldom_zero)
        if names & {"Log", "GammaLn", "Log1p"}:
            is_defined = is_positive or ("Log1p" in names and least == Range.NON_NEGATIVE)
            return Facts(Range(is_defined), *[is_analytic and is_defined] * 2)
        if "Cholesky" in names:
            return Facts(Range.UNKNOWN, is_analytic, is_analytic)
        return Facts(least if set(op_names(node.op)) & _KINKED else Range.UNKNOWN)

    def _weakest(self, variables: list[Any]) -> Facts:
        return Facts(*map(min, zip(*map(self.of, variables), strict=True)))

    def _is_square(self, power: Any) -> bool:
        return not self._dependence.of(power) and bool(np.all(self._value(power) == 2))


def _of_data(value: Any) -> Facts:
    value = np.asarray(value.data if hasattr(value, "toarray") else value)
    if value.dtype.kind not in "fiub" or not np.isfinite(value).all():
        return Facts(Range.UNKNOWN, True, True)
    least = value.min(initial=1) if value.dtype.kind != "b" else int(value.all())
    return Facts(Range(1 + int(least >= 0) + int(least > 0)), True, True)
