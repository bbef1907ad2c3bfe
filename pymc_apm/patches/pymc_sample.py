"""Sparing ``pm.sample`` the two functions that it would compile for each new model.

One gives the initial point, and is called once. The other turns each draw into the variables of the
trace. Together they can take ten times as long to compile as a fit takes to run, and a step has no
public say in either. So two names in PyMC's module are wrapped once a step is made. The wrappers
do nothing for a call without such a step.
"""

import contextlib
import functools
import sys
import weakref
from collections.abc import Callable
from typing import Any

import pytensor
from pymc import Model
from pymc.backends.ndarray import NDArray
from pymc.sampling import mcmc
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_apm.patches.pymc_hooks import steps_in

#: From a model, the variables to store and a point, to a function of the point's values, or None.
TraceMaker = Callable[[Model, list[Variable], dict[str, Any]], Callable[..., Any] | None]

_MAKERS: weakref.WeakKeyDictionary[BlockedStep, TraceMaker] = weakref.WeakKeyDictionary()


def spare_compiling(step: BlockedStep, maker: TraceMaker) -> None:
    """Have calls of ``pm.sample`` with this step take their trace's function from ``maker``."""
    _MAKERS[step] = maker
    for name, wrap in (
        ("init_traces", _own_trace),
        ("make_initial_point_fns_per_chain", _uncompiled),
    ):
        if (original := getattr(mcmc, name, None)) and not hasattr(original, "spares_compiling"):
            wrapper = functools.update_wrapper(functools.partial(wrap, original), original)
            wrapper.spares_compiling = True  # type: ignore[attr-defined]
            setattr(mcmc, name, wrapper)


def _maker_of(step: object) -> TraceMaker | None:
    return next((_MAKERS[one] for one in steps_in(step) if one in _MAKERS), None)


def _uncompiled(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """PyMC asks for Python code here, but the inside of a scan would go to the C compiler."""
    is_ours = _maker_of(sys._getframe(1).f_locals.get("step"))
    with pytensor.config.change_flags(cxx="") if is_ours else contextlib.nullcontext():
        return original(*arguments, **options)


class _Template(NDArray):
    """PyMC copies a trace for each chain, and a plain copy would share its draws."""

    def __copy__(self) -> NDArray:
        known = {"fn": self.fn, "var_shapes": self.var_shapes, "var_dtypes": self.var_dtypes}
        return NDArray(model=self.model, vars=self.vars, **known)


def _own_trace(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with contextlib.suppress(Exception):  # PyMC then compiles, and reports any real error
        if options["backend"] is None and (maker := _maker_of(options["step"])):
            model, point, variables = (
                options["model"],
                options["initial_point"],
                options["trace_vars"],
            )
            variables = model.unobserved_value_vars if variables is None else variables
            if function := maker(model, variables, point):
                trace = _Template(model=model, vars=variables, test_point=point, fn=function)
                options["backend"] = trace
    return original(*arguments, **options)
