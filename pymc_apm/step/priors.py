"""Whether a model's priors integrate to one, as the evidence needs."""

from typing import Any

from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}


def unnormalised(model: Any) -> list[str]:
    """Return, for each prior that does not integrate to one, its name and the reason."""
    found = []
    for rv in model.free_RVs:
        parts = [rv, *ancestors(rv.owner.inputs, blockers=model.basic_RVs)]
        kinds = {
            type(v.owner.op).__name__
            for v in parts
            if v.owner and (v is rv or v not in model.basic_RVs)
        }
        transform = model.rvs_to_transforms[rv]
        if improper := kinds & _IMPROPER:
            found.append(f"{rv.name!r} ({improper.pop().removesuffix('RV')} is improper)")
        elif (
            transform
            and not hasattr(rv.type, "dims")
            and type(transform) is not type(_default_transform(rv.owner.op, rv))
        ):
            found.append(f"{rv.name!r} (its transform cuts off part of its distribution)")
    return found
