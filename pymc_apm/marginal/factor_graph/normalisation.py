"""Whether PyMC's densities integrate to one, and the constants that it leaves out.

The posterior needs none of this. The evidence does, and so does a draw from the prior that stands
in for its density.
"""

import math
from typing import Any

import numpy as np
from pymc.distributions import multivariate
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_apm.marginal.factor_graph.concrete import Point
from pymc_apm.marginal.factor_graph.variables import distributions_in

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}


def _kind(op: Any) -> str:
    return type(op).__name__


def lacks_constant(op: Any) -> bool:
    """Whether PyMC's log density of this Op is off by a constant, in some version."""
    return _kind(op) == "CARRV" or "LKJ" in _kind(op)


def why_unnormalised(model: Any, rv: Any) -> str:
    """Say why no known constant makes a variable's density integrate to one; else nothing."""
    own, *inner = distributions_in(model, rv)
    if improper := _IMPROPER.intersection(map(_kind, [own, *inner])):
        return f"{improper.pop().removesuffix('RV')} is improper"
    transform = model.rvs_to_transforms.get(rv)
    is_plain = not hasattr(rv.type, "dims")
    if transform and is_plain and type(transform) is not type(_default_transform(own, rv)):
        return "its transform cuts off part of its distribution"
    if any(map(lacks_constant, inner)) or (lacks_constant(own) and not _is_simple(model, rv)):
        return "PyMC leaves a factor out of its density, which is not known for this form"
    return ""


def _is_simple(model: Any, rv: Any) -> bool:
    arguments = rv.owner.op.dist_params(rv.owner)
    if _kind(rv.owner.op) == "CARRV":
        fixed, has_one_law = arguments[1:2], all(all(v.broadcastable) for v in arguments[2:4])
    elif "Cov" in _kind(rv.owner.op):
        scales = rv.owner.inputs[-1]
        fixed, has_one_law = rv.owner.inputs[1:3], bool(_default_transform(scales.owner.op, scales))
    else:
        fixed, has_one_law = arguments[:2], True
    return has_one_law and set(model.basic_RVs).isdisjoint(ancestors(fixed))


def missing_constant(model: Any, rv: Any) -> float:
    """Return what PyMC's log density of a variable lacks, if `why_unnormalised` has no reason."""
    op, data = rv.owner.op, Point()
    if _kind(op) == "CARRV":  # the precision is τ (D - αW), and PyMC drops det(D) and the 2π's
        neighbours = data[op.dist_params(rv.owner)[1]]
        counts = np.asarray(neighbours.sum(axis=-1)).ravel()
        value = model.rvs_to_values[rv]
        value = model.initial_point(0)[value.name] if rv in model.free_RVs else data[value]
        return math.prod(value.shape[:-1]) * 0.5 * float(np.log(counts / math.tau).sum())
    if not lacks_constant(op):
        return 0.0
    arguments = rv.owner.inputs[1:3] if "Cov" in _kind(op) else op.dist_params(rv.owner)[:2]
    size, eta = int(data[arguments[0]].item()), float(data[arguments[1]].item())
    # Lewandowski, Kurowicka and Joe (2009), equation 17. PyMC 5 has it with the opposite sign.
    k = np.arange(1, size)
    top = special.gammaln(eta + (size - 1) / 2)
    right = np.sum(top - k / 2 * math.log(math.pi) - special.gammaln(eta + (size - 1 - k) / 2))
    return float(right - data[multivariate._lkj_normalizing_constant(eta, size)])
