"""What PyMC offers a step method no public way to learn or to do."""

import traceback
from collections.abc import Callable
from typing import Any

from pymc.distributions import transforms
from pymc.step_methods.compound import BlockedStep


def default_transform(op: object, rv: object) -> Any:
    """Return the transform that PyMC gives a variable; None if there is none, or it is unknown."""
    lookup = getattr(transforms, "_default_transform", None)
    return lookup(op, rv) if lookup else None


def take_nuts_options(step: BlockedStep) -> dict[str, Any]:
    """Remove and return the options for NUTS that ``pm.sample`` was given beside this step.

    With no variable left for NUTS, PyMC would say "Invalid key found in step_kwargs". Its only call
    to the step before that is for ``step.vars``, so call this from there. Elsewhere it finds none.
    """
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "assign_step_methods" and frame.f_back:
            given = frame.f_back.f_locals
            if given.get("step") is step:
                return given.get("kwargs", {}).pop("nuts", None) or {}
    return {}


def show_progress(
    step_class: type,
    columns: Callable[[], list[Any]],
    fields: Callable[[dict[str, Any]], dict[str, Any]],
) -> None:
    """Add columns to PyMC's progress bar. ``fields`` gives what they show of a draw's statistics.

    If PyMC renames only one of its two hooks, the other does no harm alone.
    """

    def configure(n_chains: int = 1, **_: object) -> tuple[list[Any], dict[str, Any]]:
        return columns(), {name: [value] * n_chains for name, value in fields({}).items()}

    hooks: dict[str, Callable[..., object]] = {
        "_progressbar_config": configure,
        "_make_progressbar_update_functions": lambda *_, **__: (fields,),
    }
    for name, hook in hooks.items():
        if hasattr(BlockedStep, name):
            setattr(step_class, name, staticmethod(hook))
