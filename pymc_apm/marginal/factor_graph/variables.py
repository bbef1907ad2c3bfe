"""What kind of thing each of a model's variables is."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_apm.marginal.expression.limits import Unsupported
from pymc_apm.marginal.factor_graph.graphs import is_random, op_names, rewritten

_POINT_MASSES = ("CensoredRV", "DiracDeltaRV", "_HurdleRV")


def is_discrete(rv: Any) -> bool:
    """Whether a variable's values are whole numbers."""
    return "float" not in rv.dtype


def is_angle(model: Any, rv: Any) -> bool:
    """Whether PyMC samples a variable on the whole line, with a density that repeats every 2π."""
    return isinstance(model.rvs_to_transforms[rv], CircularTransform)


def _inner_nodes(op: Any) -> list[Any]:
    """Return the nodes inside a user's own distribution or scan, at any depth."""
    is_own = type(op).__name__.startswith(("CustomDist", "CustomSymbolicDist", "Scan"))
    nodes = list(toposort(getattr(op, "inner_outputs", []))) if is_own else []
    return [inner for node in nodes for inner in (node, *_inner_nodes(node.op))]


def distributions_in(model: Any, rv: Any) -> list[Any]:
    """Return the Ops that make a variable from its parents: its own, its components' and others."""
    parts = ancestors(rv.owner.inputs, blockers=model.basic_RVs)
    ops = [rv.owner.op, *(v.owner.op for v in parts if v.owner and v not in model.basic_RVs)]
    return ops + [node.op for op in ops for node in _inner_nodes(op)]


def _flattens_a_draw(node: Any) -> bool:
    """Whether a node, such as a clip, gives one value for a whole range of a continuous draw."""
    name, inputs = (op_names(node.op) or [""])[0], node.inputs
    if name in ("Switch", "IfElse"):
        return is_random(inputs[0]) and not all(map(is_random, inputs[1:]))
    return name in ("Clip", "Maximum", "Minimum") and any(map(is_random, inputs))


def _flattens_its_result(op: Any) -> bool:
    nodes = _inner_nodes(op)
    draws = [n for n in nodes if isinstance(n.op, MeasurableOp) and not _inner_nodes(n.op)]
    outputs = [
        v for own in (op, *(n.op for n in nodes)) if _inner_nodes(own) for v in own.inner_outputs
    ]
    after = ancestors(outputs, blockers=[v for node in draws for v in node.outputs])
    return any(_flattens_a_draw(v.owner) for v in after if v.owner)


def check_has_density(model: Any, rv: Any) -> None:
    """Refuse a real variable with mass on single points, which an integral would leave out."""
    ops = distributions_in(model, rv)
    if any(type(op).__name__ in _POINT_MASSES or _flattens_its_result(op) for op in ops):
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
