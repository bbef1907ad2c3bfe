"""Catching data whose likelihood both the model and the estimator give."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymc import Model
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_apm.arrays import Array
from pymc_apm.mcmc.captured import as_numbers
from pymc_apm.mcmc.engine import Engine
from pymc_apm.mcmc.messages import Warnings

# Minus the log of the chance that unrelated data would agree so well. Below these, it is a doubt.
_SURE_IN_ORDER, _SURE_SHUFFLED = 4.0, 10.0


def _data_in(graphs: list[Variable], model: Model) -> Iterator[Array]:
    """Yield the arrays that expressions read, without looking into the model's variables."""
    for node in ancestors(graphs, blockers=model.basic_RVs):
        values = as_numbers(node.data if isinstance(node, Constant) else node)
        if values is not None and values.size > 1:
            yield values


def observed_data(model: Model) -> dict[str, Array]:
    """Return the values of the model's observed variables."""
    found = {}
    for rv in model.observed_RVs:
        with contextlib.suppress(TypeError):  # an expression of data
            found[rv.name] = np.asarray(extract_obs_data(model.rvs_to_values[rv]), dtype=float)
    return found


def _views(values: Array) -> Iterator[Array]:
    """Yield the values present in the whole of an array and, for a table, in each series."""
    views = [values]
    if values.ndim == 2:
        views += [values.T, *(values if len(values) < values.shape[1] else values.T)[:100]]
    return (view[~np.isnan(view)] for view in views)


def _agreement(first: Array, second: Array) -> int:
    """Return 2 if two lists of values are surely the same data, 1 if they may be, and else 0."""
    if first.size != second.size or not first.size:
        return 0
    if not np.allclose(np.sort(first), np.sort(second), rtol=1e-6, atol=0):
        return 0
    counts = np.unique(first, return_counts=True)[1]
    if np.sum(np.unique(first) % 0.25 != 0) > 2:  # measurements do not agree by chance
        return 2
    if np.allclose(first, second, rtol=1e-6, atol=0):
        return 1 + bool(-(counts * np.log(counts / first.size)).sum() > _SURE_IN_ORDER)
    return 1 + bool(0.5 * np.log(2 * np.pi * np.sort(counts)[:-1]).sum() > _SURE_SHUFFLED)


def _likeness(first: Array, second: Array) -> int:
    return max(_agreement(one, other) for one in _views(first) for other in _views(second))


def check_data(
    model: Model,
    engines: list[Engine],
    holdings: list[tuple[str, Array]],
    inputs: dict[str, Any],
    warned: Warnings,
) -> None:
    """Refuse data that an engine shares with an observed variable, and warn of weaker signs.

    ``holdings`` is what a plain function captures. It may use that as a covariate, and so may a
    Potential, which is why neither is refused.
    """
    observed = observed_data(model)
    sources = [(name, f"the observed variable {name!r}", data) for name, data in observed.items()]
    sure_sources = len(sources)
    for potential in model.potentials:
        source = f"the Potential {potential.name!r}"
        sources += [(potential.name, source, data) for data in _data_in([potential], model)]

    for engine in engines:
        for number, (name, source, data) in enumerate(sources):
            likeness = max(
                (_likeness(data, response) for response in engine.responses()), default=0
            )
            if likeness == 2 and number < sure_sources:
                raise ValueError(
                    f"The data would be counted twice: {source} and the {engine.name} hold the "
                    f"same values, and each gives their likelihood. Take {name!r} out of the "
                    "model, or keep the model as it is and let APM(marginalize=[...]) integrate "
                    "its latent variables out. If they are different data after all, write "
                    f"{name!r} as pm.Potential(name, pm.logp(...))."
                )
            if likeness:
                warned.warn("data_twice", holder=f"the {engine.name}", source=source, name=name)

    if not engines and observed:
        for key, expression in inputs.items():
            if not set(ancestors([expression])) & set(model.free_RVs):
                holdings = [
                    *holdings,
                    *((f"input {key!r}", d) for d in _data_in([expression], model)),
                ]
        for holder, values in holdings:
            for name, source, data in sources[:sure_sources]:
                if _likeness(data, values) > (data.size == 1 and data.item() % 0.25 == 0):
                    warned.warn(
                        "data_twice", holder=f"the estimator's {holder}", source=source, name=name
                    )
