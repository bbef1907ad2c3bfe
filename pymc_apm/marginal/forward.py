"""Discrete variables that nothing depends on, such as imputed counts.

They sum to one whatever the rest is, so they leave the likelihood and are drawn afterwards.
"""

from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import find_rng_nodes
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_apm.mcmc.estimator import Array
from pymc_apm.mcmc.exclusive import exclusive


def childless(model: Any, latent: list[Any]) -> list[Any]:
    """Return the discrete latent variables that only others of their kind depend on."""
    found = [rv for rv in latent if "int" in rv.dtype and _can_draw(rv)]
    while True:
        others = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in found]
        needed = {item.owner for item in ancestors(others)}
        if not (lost := [rv for rv in found if rv.owner in needed]):
            return found
        found = [rv for rv in found if rv not in lost]


def _can_draw(rv: Any) -> bool:
    return not hasattr(rv.type, "dims") and "CustomDist" not in type(rv.owner.op).__name__


class ForwardDraws:
    """Draws such variables, given the values of all others."""

    def __init__(self, model: Any, variables: list[Any]) -> None:
        kept = {rv: value for rv, value in model.rvs_to_values.items() if rv not in variables}
        transforms = {rv: model.rvs_to_transforms.get(rv) for rv in kept}
        graphs = replace_rvs_by_values(variables, rvs_to_values=kept, rvs_to_transforms=transforms)
        streams = {shared: shared.type() for shared in find_rng_nodes(graphs)}
        self._graphs, self._streams = clone_replace(graphs, streams), list(streams.values())
        #: The value variables that the draws depend on.
        self.given = [value for value in model.value_vars if value in set(ancestors(graphs))]
        self._names = [model.rvs_to_values[rv].name for rv in variables]
        self._function: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_function": None}

    def __call__(self, point: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
        if self._function is None:
            inputs = [*self.given, *(pytensor.In(stream, mutable=True) for stream in self._streams)]
            with exclusive():
                self._function = pytensor.function(
                    inputs, self._graphs, mode=Mode("py", "fast_compile")
                )
        draws = self._function(
            *(point[value.name] for value in self.given), *rng.spawn(len(self._streams))
        )
        return {name: np.asarray(draw) for name, draw in zip(self._names, draws, strict=True)}
