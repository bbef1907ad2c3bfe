"""Which variables to integrate out: those that the user names, or else the likely ones."""

from collections.abc import Iterator
from typing import Any

from pytensor.graph.traversal import ancestors, toposort

from pymc_apm.marginal.factor_graph.graphs import op_names
from pymc_apm.marginal.factor_graph.variables import is_discrete

_MANY = 20  # values in one variable: too many to be parameters
_MOST_PARAMETERS = 40
_PRODUCTS = {"Mul", "TrueDiv", "Dot", "Blockwise Dot", "Scan", "Einsum"}
_LINEAR = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Identity"}


def named(model: Any, marginalize: Any) -> list[Any]:
    """Return the free variables that ``marginalize=`` stands for."""
    is_one = isinstance(marginalize, str) or hasattr(marginalize, "owner")
    if not is_one and not isinstance(marginalize, list | tuple | set):
        raise TypeError(
            f"marginalize must be a list of variables or of their names, got {marginalize!r}."
        )
    known, found = [rv.name for rv in model.free_RVs], []
    for item in [marginalize] if is_one else marginalize:
        name = item if isinstance(item, str) else getattr(item, "name", None)
        variable = model.named_vars.get(name, model.named_vars.get(f"{model.prefix}::{name}"))
        imputed = model.named_vars.get(f"{getattr(variable, 'name', name)}_unobserved")
        variable = variable if imputed is None else imputed
        if variable not in model.free_RVs or not (
            isinstance(item, str) or item is variable or imputed is not None
        ):
            inside = [
                rv.name
                for rv in model.free_RVs
                if variable in model.deterministics
                and rv in set(ancestors([variable], model.free_RVs))
            ]
            raise ValueError(
                f"marginalize holds {name or item!r}, which is not a free variable of this model. "
                + (
                    f"It is computed from {inside}; name those that are latent."
                    if inside
                    else f"Those are {known}."
                )
            )
        found.append(variable)
    if not found or len(set(found)) == len(known):
        raise ValueError(
            "marginalize must name some of the model's free variables, but not all: the others are "
            f"the parameters that the chain moves. They are {known}."
        )
    return [rv for rv in model.free_RVs if rv in found]


def _scaled_by(model: Any) -> dict[Any, set[Any]]:
    """Map each variable to those that set its spread: by its prior, or by multiplying it."""
    free = set(model.free_RVs)
    found = {rv: free & set(ancestors(rv.owner.inputs, blockers=free)) for rv in free}
    reads = {rv: {rv} for rv in free}
    alone = {rv: rv for rv in free}  # linear functions of one variable
    for node in toposort([*model.basic_RVs, *model.potentials]):
        if free.intersection(node.outputs) or "Shape" in op_names(node.op):
            continue
        names, sources = op_names(node.op), [reads.get(item, set()) for item in node.inputs]
        together = set().union(*sources)
        reads.update(dict.fromkeys(node.outputs, together))
        if _PRODUCTS.intersection(names):
            for item in filter(alone.__contains__, node.inputs):
                found[alone[item]] |= together - {alone[item]}
        is_linear = "Elemwise" not in names or names[0] in _LINEAR
        if (
            is_linear
            and len(together) == 1
            and all(i in alone for i in node.inputs if reads.get(i))
        ):
            alone.update(dict.fromkeys(node.outputs, next(iter(together))))
    return found


def is_curved(model: Any, rv: Any) -> bool:
    """Whether a variable is ordered or a simplex.

    Where a gap or a share nears zero, its density has a long ridge that curves away from any
    Gaussian, so estimates have rare, huge weights.
    """
    transform = model.rvs_to_transforms[rv]
    parts = getattr(transform, "transform_list", [transform])
    return any(type(part).__name__ in ("Ordered", "SimplexTransform") for part in parts)


def likely(model: Any) -> list[Any]:
    """Return the variables that look latent."""
    return next(_options(model), [])


def left_to_nuts(model: Any) -> list[Any]:
    """Return the curved latent variables if they leave nothing for this step to do better."""
    if not any(is_curved(model, rv) for rv in model.free_RVs):
        return []
    best = likely(model)
    curved = [rv for rv in best if is_curved(model, rv)]
    is_smooth = not any(map(is_discrete, model.free_RVs))
    return curved if is_smooth and next(candidates(model), best) == best else []


def candidates(model: Any) -> Iterator[list[Any]]:
    """Yield sets of latent variables, the best first. Curved ones stay out if they are few."""
    for option in _options(model):
        plain = [rv for rv in option if not is_curved(model, rv)]
        if plain and plain != option and _count_beside(model, plain) <= _MOST_PARAMETERS:
            yield plain
        yield option


def _count_beside(model: Any, latent: list[Any]) -> int:
    start = model.initial_point(random_seed=0)
    return sum(
        start[model.rvs_to_values[rv].name].size for rv in model.free_RVs if rv not in latent
    )


def _options(model: Any) -> Iterator[list[Any]]:
    """Yield all the latent variables, then the discrete ones, then the continuous ones.

    A variable is latent if it is discrete, if it is an array whose spread other variables set, or
    if it has many values. The few scales of a larger variable stay parameters.
    """
    start = model.initial_point(random_seed=0)
    sizes = {rv: start[model.rvs_to_values[rv].name].size for rv in model.free_RVs}
    scaled_by = _scaled_by(model)

    def is_latent(rv: Any) -> bool:
        size, parents = sizes[rv], set(ancestors(rv.owner.inputs)) & sizes.keys()
        is_few = size < _MANY or "LKJ" in type(rv.owner.op).__name__
        serves = any(rv in scaled_by[other] and sizes[other] > size for other in sizes)
        if is_few and serves and model.rvs_to_transforms[rv] is not None:
            return False
        is_scaled = bool(parents) or any(sizes[other] < size for other in scaled_by[rv])
        return size >= _MANY or (size > 1 and is_scaled)

    discrete = [rv for rv in sizes if is_discrete(rv) and sizes[rv]]
    continuous = [rv for rv in sizes if not is_discrete(rv) and is_latent(rv)]
    options = [[rv for rv in sizes if rv in discrete or rv in continuous], discrete, continuous]
    for number, option in enumerate(options):
        rest = sum(size for rv, size in sizes.items() if rv not in option)
        if (
            option
            and rest
            and option not in options[:number]
            and (not number or rest <= _MOST_PARAMETERS)
        ):
            yield option
