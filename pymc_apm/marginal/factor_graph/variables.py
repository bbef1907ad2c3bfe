"""What kind of thing each of a model's variables is."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_apm.marginal.expression.limits import Unsupported
from pymc_apm.marginal.factor_graph.graphs import rewritten

_POINT_MASSES = ("CensoredRV", "DiracDeltaRV", "_HurdleRV")


def is_discrete(rv: Any) -> bool:
    """Whether a variable's values are whole numbers."""
    return "float" not in rv.dtype


def is_angle(model: Any, rv: Any) -> bool:
    """Whether PyMC samples a variable on the whole line, with a density that repeats every 2π."""
    return isinstance(model.rvs_to_transforms[rv], CircularTransform)


def distributions_in(model: Any, rv: Any) -> list[Any]:
    """Return the Ops that make a variable from its parents: its own, its components' and others."""
    parts = ancestors(rv.owner.inputs, blockers=model.basic_RVs)
    return [rv.owner.op, *(v.owner.op for v in parts if v.owner and v not in model.basic_RVs)]


def check_has_density(model: Any, rv: Any) -> None:
    """Refuse a real variable with mass on single points, which an integral would leave out."""
    if any(type(op).__name__ in _POINT_MASSES for op in distributions_in(model, rv)):
        raise Unsupported(
            "is continuous but has mass on single points. Write it as a function of a variable "
            "without that, as in pm.math.clip(pm.Normal(...), lower, upper)"
        )


def sources_of(model: Any) -> list[Any]:
    """Return the variables and potentials that have a log density."""
    # PyMC 5's predictive sampling lists each observed variable again, which breaks model.logp.
    listed = model.observed_RVs
    while len(set(listed)) < len(listed) and listed[-1] in listed[:-1]:
        listed.pop()
    return [*model.basic_RVs, *model.potentials]


def plain_graphs(model: Any, graphs: list[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """Return graphs without ``pymc.dims``, and the plain variable for each value variable."""
    stand_ins = {value: value for value in model.value_vars}
    named = [value for value in model.value_vars if hasattr(value.type, "dims")]
    if not named and not any(hasattr(rv.type, "dims") for rv in model.basic_RVs):
        return graphs, stand_ins
    from pytensor.xtensor.basic import xtensor_from_tensor

    stand_ins |= {v: pt.tensor(v.name, dtype=v.dtype, shape=v.type.shape) for v in named}
    graphs = clone_replace(
        graphs, {v: xtensor_from_tensor(stand_ins[v], v.type.dims) for v in named}
    )
    graphs = [pt.as_tensor(graph, allow_xtensor_conversion=True) for graph in graphs]
    return rewritten(graphs, "lower_xtensor"), stand_ins
