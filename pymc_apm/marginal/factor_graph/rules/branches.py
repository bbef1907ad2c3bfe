"""``ifelse``, which is a switch that need not compute the branch that it leaves.

The terms and `concrete` compute both branches. That is the same unless one can raise an error: a
failed assertion or an index out of range counts as a density of zero, which would cut off values
at which PyTensor never looks at that branch. So such a branch is refused.
"""

from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_apm.marginal.expression.limits import Unsupported
from pymc_apm.marginal.expression.tensors import Tensor, elementwise
from pymc_apm.marginal.factor_graph.dependence import Dependence, Kind
from pymc_apm.marginal.factor_graph.graphs import core_names
from pymc_apm.marginal.factor_graph.rules.registry import rule

#: By the place of their first index.
_INDEXING = {
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), 1),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2),
}
_MAY_FAIL = (
    "has an ifelse with an assertion or a random index in only one branch. Both branches are "
    "computed here, so make each valid everywhere, as in table[pm.math.clip(k, 0, len(table) - 1)]"
    ", and choose with pm.math.switch"
)
_UNEVEN = (
    "has an ifelse whose branches differ in shape. Give them one shape, and mask with "
    "pm.math.switch"
)


@rule("IfElse", "Blockwise IfElse")
def _if_else(translator: Any, node: Any) -> list[Tensor]:
    """The inputs are the condition, each output's value if it holds, and each one's if not."""
    condition, count = node.inputs[0], len(node.outputs)
    firsts, seconds = node.inputs[1 : 1 + count], node.inputs[1 + count :]
    first, second = (set(toposort([condition, *own])) for own in (firsts, seconds))
    if any(_may_fail(translator, own) for own in first ^ second):
        raise Unsupported(_MAY_FAIL)
    if translator.kind(condition) == Kind.DATA and not hasattr(node.op, "core_op"):
        return list(map(translator.tensor, firsts if translator.value(condition) else seconds))

    holds, batch = translator.tensor(condition), condition.ndim  # a scan makes a batch of its steps
    pairs = [tuple(map(translator.tensor, pair)) for pair in zip(firsts, seconds, strict=True)]
    if any(a.shape[batch:] != b.shape[batch:] for a, b in pairs):
        raise Unsupported(_UNEVEN)
    shape = np.broadcast_shapes(holds.shape, *(own.shape[:batch] for p in pairs for own in p))
    codes = np.broadcast_to(holds.codes, shape)
    results = []
    for a, b in pairs:
        spare = (..., *[None] * (len(a.shape) - batch))
        results.append(elementwise("switch", Tensor(holds.pieces, codes[spare]), a, b))
    return results


def _may_fail(translator: Any, node: Any) -> bool:
    """Whether a node may raise an error at some values of the model's variables."""
    op = getattr(node.op, "core_op", node.op)
    if hasattr(op, "inner_outputs"):
        return any(map(translator.kind, node.inputs)) and _has_conditions(op)
    conditions = _conditions(node)
    if any(map(translator.kind, conditions)):
        return True
    return "CheckAndRaise" in core_names(op) and not all(
        np.all(translator.value(own)) for own in conditions
    )


def _conditions(node: Any) -> list[Any]:
    """Return the inputs that decide whether a node raises an error: assertions and indices."""
    op = getattr(node.op, "core_op", node.op)
    names = core_names(op)
    if "CheckAndRaise" in names:  # PyMC's checks of parameters give -inf instead
        return [] if getattr(op, "can_be_replaced_by_ninf", False) else node.inputs[1:]
    return next((node.inputs[_INDEXING[name] :] for name in names & _INDEXING.keys()), [])


def _has_conditions(op: Any) -> bool:
    """Whether the values of an Op's inputs reach an assertion or an index inside it."""
    inner = Dependence(dict.fromkeys(op.inner_inputs, Kind.PARAMETERS))
    for node in toposort(op.inner_outputs):
        own = getattr(node.op, "core_op", node.op)
        if any(map(inner.of, _conditions(node))) or (
            hasattr(own, "inner_outputs") and _has_conditions(own)
        ):
            return True
    return False
