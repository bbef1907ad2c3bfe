"""The table of rules."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

#: ``rule(translator, node)`` returns the node's output as a tensor, or a list of them.
RULES: dict[str, Callable[[Any, Any], Any]] = {}


class Kind(IntEnum):
    """What a variable depends on."""

    DATA = 0
    PARAMETERS = 1
    LATENT = 2


def rule(*names: str) -> Callable[[Any], Any]:
    """Register a rule for the Ops of these names."""

    def register(function: Any) -> Any:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def op_names(op: Any) -> list[str]:
    """Return the names that an Op goes by, the most specific first."""
    if type(op).__name__ == "Elemwise":
        return [type(op.scalar_op).__name__, "Elemwise"]
    core = getattr(op, "core_op", op)
    is_own = type(core).__module__.partition(".")[0] in ("pytensor", "pymc")
    names = [kind.__name__ for kind in type(core).__mro__] if is_own else []
    return names if core is op else [*(f"Blockwise {name}" for name in names), "Blockwise"]
