"""How each Op of PyTensor acts on tensors of expressions.

A rule must give what PyTensor gives for all values: NaN, infinities and booleans too.
tests/model/test_translation.py compares the two on generated graphs.
"""

from pymc_apm.model.rules import arithmetic, branches, indexing, linear, scans, series
from pymc_apm.model.rules.arithmetic import as_dtype
from pymc_apm.model.rules.registry import RULES

__all__ = ["RULES", "arithmetic", "as_dtype", "branches", "indexing", "linear", "scans", "series"]
