"""The table of rules."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pymc_apm.model.translate import Translator
else:  # the translator imports the rules
    Translator = Any

#: ``rule(translator, node)`` returns the node's output as a tensor, or a list of them.
RULES: dict[str, Callable[..., Any]] = {}
_Rule = TypeVar("_Rule", bound=Callable[..., Any])


def rule(*names: str) -> Callable[[_Rule], _Rule]:
    """Register a rule for the Ops that go by these `graphs.op_names`."""

    def register(function: _Rule) -> _Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register
