"""New data from a model that is written in PyMC, with its latent values drawn afresh or kept."""

import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_apm.diagnostics.probe import Seed
from pymc_apm.mcmc.messages import log
from pymc_apm.model import choice, structure
from pymc_apm.model.forward import can_draw
from pymc_apm.model.variables import is_discrete, start_of
from pymc_apm.step import groups
from pymc_apm.step.core import Core


def latent_variables(core: Core) -> list[Variable]:
    """Return those that the user named, or else those whose law has parameters.

    Coefficients under a fixed prior are not among them, even if the winning route integrates them.
    """
    model = core.model
    if not core.is_chosen:
        return list(core.part.latent)
    start = start_of(model)
    is_scaled = choice.likely(model, start, structure.scaled_by(model))

    def is_latent(rv: Variable) -> bool:
        has_parents = not set(ancestors(rv.owner.inputs)).isdisjoint(model.free_RVs)
        is_array = start[model.rvs_to_values[rv].name].size > 1
        is_state = rv in core.part.latent or (is_discrete(rv) and is_array)
        return is_scaled.get(rv, False) or (is_state and has_parents)

    return list(filter(is_latent, model.free_RVs))


def replicates(core: Core, draws: xr.Dataset, is_new: bool, random_seed: Seed) -> xr.Dataset:
    """Return draws of the observed variables."""
    model = core.model
    if is_new and (latent := latent_variables(core)):
        redrawn = [rv for rv in model.free_RVs if not set(ancestors([rv])).isdisjoint(latent)]
        shaped = set(ancestors(model.potentials, blockers=model.basic_RVs))
        if refused := [rv.name for rv in redrawn if rv in shaped or not can_draw(model, rv)]:
            raise ValueError(
                f"PyMC cannot draw {refused} from their prior, which is improper, constrained or "
                "written as a Potential. To redraw only some variables, name them in "
                "APM(marginalize=[...]), and pass that step."
            )
        log.info("Drawing %s afresh for each draw of the rest.", [rv.name for rv in redrawn])
        kept = [rv.name for rv in model.free_RVs if rv not in redrawn and rv.name in draws]
        draws = draws[kept].assign_coords(chain=draws["chain"], draw=draws["draw"])
    found = pm.sample_posterior_predictive(draws, model, random_seed=random_seed, progressbar=False)
    return groups.group(found, "posterior_predictive") or xr.Dataset()
