"""How each Op of PyTensor acts on tensors of expressions.

Ops are matched by the names of their classes, which have stayed put while their modules moved.
"""

from pymc_apm.marginal.rules import arithmetic, indexing, linear, scans  # noqa: F401
from pymc_apm.marginal.rules.registry import RULES, Kind, op_names

__all__ = ["RULES", "Kind", "op_names"]
