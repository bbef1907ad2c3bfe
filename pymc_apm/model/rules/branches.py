"""``ifelse``, which is a switch that need not compute the branch that it leaves.

The terms and `concrete` compute both branches. That is the same unless one can raise an error: a
failed assertion or an index out of range counts as a density of zero, which would cut off values
at which PyTensor never looks at that branch. So such a branch is refused.
"""

import numpy as np
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.traversal import toposort

from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.tensors import Tensor, elementwise
from pymc_apm.model.dependence import Dependence, Kind
from pymc_apm.model.graphs import INDEXING, WRITING, core_names, core_op
from pymc_apm.model.rules.registry import Translator, rule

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
def _if_else(translator: Translator, node: Apply) -> list[Tensor]:
    """The inputs are the condition, each output's value if it holds, and each one's if not."""
    condition, count = node.inputs[0], len(node.outputs)
    firsts, seconds = node.inputs[1 : 1 + count], node.inputs[1 + count :]
    in_one_branch = set(toposort([condition, *firsts])) ^ set(toposort([condition, *seconds]))
    if any(_may_fail(translator, step) for step in in_one_branch):
        raise Unsupported(_MAY_FAIL)
    if translator.kind(condition) == Kind.DATA and not hasattr(node.op, "core_op"):
        return list(map(translator.tensor, firsts if translator.value(condition) else seconds))

    holds, batch = translator.tensor(condition), condition.ndim  # a scan makes a batch of its steps
    pairs = [tuple(map(translator.tensor, pair)) for pair in zip(firsts, seconds, strict=True)]
    if any(a.shape[batch:] != b.shape[batch:] for a, b in pairs):
        raise Unsupported(_UNEVEN)
    shapes = (branch.shape[:batch] for pair in pairs for branch in pair)
    holds = holds.broadcast_to(np.broadcast_shapes(holds.shape, *shapes))
    return [
        elementwise("switch", holds[..., *[None] * (len(a.shape) - batch)], a, b) for a, b in pairs
    ]


def _may_fail(translator: Translator, node: Apply) -> bool:
    """Whether a node may raise an error at some values of the model's variables."""
    op = core_op(node.op)
    if hasattr(op, "inner_outputs"):
        return any(map(translator.kind, node.inputs)) and _has_conditions(op)
    conditions = _conditions(node)
    if any(map(translator.kind, conditions)):
        return True
    is_assertion = "CheckAndRaise" in core_names(op)
    return is_assertion and not all(np.all(translator.value(item)) for item in conditions)


def _conditions(node: Apply) -> list[Variable]:
    """Return the inputs that decide whether a node raises an error: assertions and indices."""
    op = core_op(node.op)
    names = core_names(op)
    if "CheckAndRaise" in names:  # PyMC's checks of parameters give -inf instead
        return [] if getattr(op, "can_be_replaced_by_ninf", False) else node.inputs[1:]
    if names & WRITING:
        return node.inputs[2:]
    return node.inputs[1:] if names & INDEXING else []


def _has_conditions(op: Op) -> bool:
    """Whether the values of an Op's inputs reach an assertion or an index inside it."""
    inner = Dependence(dict.fromkeys(op.inner_inputs, Kind.PARAMETERS))
    for node in toposort(op.inner_outputs):
        nested = core_op(node.op)
        has_inside = hasattr(nested, "inner_outputs") and _has_conditions(nested)
        if has_inside or any(map(inner.of, _conditions(node))):
            return True
    return False
