"""The table of rules."""

from collections.abc import Callable
from typing import Any

#: ``rule(translator, node)`` returns the node's output as a tensor, or a list of them.
RULES: dict[str, Callable[[Any, Any], Any]] = {}


def rule(*names: str) -> Callable[[Any], Any]:
    """Register a rule for the Ops that go by these `graphs.op_names`."""

    def register(function: Any) -> Any:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register
