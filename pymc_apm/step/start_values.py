"""Possible values for discrete latent variables, where PyMC's own start is impossible.

The step has no use for their start. But PyMC checks the model's density there, and by default it
may start a species as absent from a site where it was seen.
"""

import math
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn

from pymc_apm.arrays import Array
from pymc_apm.marginal.factor_graph.variables import is_discrete
from pymc_apm.step.core import Core


def possible_states(core: Core, initvals: Any) -> dict[str, Array]:
    """Return initvals that make the start possible; none if it is, or the user has given some."""
    engine = core.engine
    names = [rv.name for rv in engine.latent if is_discrete(rv)]
    dicts = initvals if isinstance(initvals, list | tuple) else [initvals]
    if not names or any(getattr(key, "name", key) in names for own in dicts for key in own or ()):
        return {}
    engine.follow()
    point = engine.analysis.density.start
    if any(dicts):  # a count's default follows the initvals of its rate
        given = convert_str_to_rv_dict(core.model, dicts[0] or {})
        point = make_initial_point_fn(model=core.model, overrides=given)(0)
    core.bind(point)
    log_prior, params = core.target.evaluate(core.target.flatten(point))

    def is_possible(states: dict[str, Array]) -> bool:
        return math.isfinite(engine.guard.joint(point | states))

    if log_prior == -math.inf or is_possible({}):
        return {}
    drawn = engine.split(engine.estimate(params, 1, np.random.default_rng(0)).latent)
    drawn = {name: values for name, values in drawn.items() if name in names}
    level = {name: np.full_like(values, values.max(initial=0)) for name, values in drawn.items()}
    return next((states for states in (level, drawn) if is_possible(states)), {})


def refuse_impossible_start(core: Core, initvals: Any) -> None:
    """Raise PyMC's kind of error before it does, with the values to pass."""
    if states := possible_states(core, initvals):
        entries = ", ".join(f"{name!r}: {_written(values)}" for name, values in states.items())
        raise SamplingError(
            f"The data rule out PyMC's starting values for {list(states)}. The step does not use "
            "them, but pm.sample checks them. Call pymc_apm.sample instead, or pass "
            f"initvals={{{entries}}}"
        )


def _written(values: Array) -> str:
    if values.ndim and not np.ptp(values):
        return f"np.full({values.shape}, {values.flat[0]})"
    return str(values.tolist())
