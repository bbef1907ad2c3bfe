"""What the second release chose to integrate out. Its files do not record that."""

from typing import Any

from pymc_apm.marginal.engine import MarginalEngine
from pymc_apm.model import choice, structure
from pymc_apm.model.terms import Refusal
from pymc_apm.model.variables import is_discrete, start_of
from pymc_apm.step.core import Core


def as_then_chosen(core: Core) -> Core:
    """Try all the latent variables, then the discrete ones, then the continuous ones."""
    model: Any = core.model
    start = start_of(model)
    sizes = {rv.name: start[model.rvs_to_values[rv].name].size for rv in model.free_RVs}
    discrete = [rv.name for rv in model.free_RVs if is_discrete(rv) and sizes[rv.name]]
    continuous = [rv.name for rv in choice.likely(model, start, structure.scaled_by(model))]
    for number, names in enumerate([discrete + continuous, discrete, continuous]):
        rest = sum(size for name, size in sizes.items() if name not in names)
        if names and rest and (not number or rest <= 40):
            try:
                found = core.integrating(names)
            except Refusal:
                continue
            engine = found.engine  # it refused mixed blocks
            if not (isinstance(engine, MarginalEngine) and engine.analysis.is_mixed):
                return found
    return core
