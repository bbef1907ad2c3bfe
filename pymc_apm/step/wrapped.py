"""Checking that built-in estimators inside a user's function get the inputs they define."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymc import Model

from pymc_apm.mcmc.engine import Engine
from pymc_apm.mcmc.estimator import Estimator, Params, copy_params
from pymc_apm.mcmc.messages import Warnings
from pymc_apm.model.graphs import is_random
from pymc_apm.model.variables import Point, function_of
from pymc_apm.target.target import ModelTarget
from pymc_apm.target.wiring import as_tensor

_POINTS = 3


def _trial_points(target: ModelTarget, start: Point) -> Iterator[tuple[Point, Params]]:
    """Yield points of the support near the start, where ``mu * s`` would equal ``mu``."""
    rng = np.random.default_rng(0)
    try:
        for _ in range(20 * _POINTS):
            position = target.flatten(start) + 0.6 * rng.standard_normal(target.dimension)
            point = start | target.unflatten(position)
            for value in target.others:
                if value.dtype.startswith("float"):
                    shift = 0.3 * rng.standard_normal(np.shape(start[value.name]))
                    point[value.name] = np.asarray(start[value.name] + shift, value.dtype)
            target.bind(point)
            log_prior, params = target.evaluate(position)
            if log_prior > -np.inf:
                yield point, params
    finally:
        target.bind(start)


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(np.allclose(first, second, rtol=1e-5, atol=1e-12, equal_nan=True))
    except (TypeError, ValueError):
        return False


def _own_inputs(model: Model, engine: Engine) -> Any:
    """Return a function from a point to an engine's own inputs, those of this model at least."""
    graphs = {
        name: model.replace_rvs_by_values([as_tensor(name, value)])[0]
        for name, value in (engine.inputs or {}).items()
    }
    graphs = {name: graph for name, graph in graphs.items() if not is_random(graph)}
    function = function_of(model, list(graphs.values()))
    return lambda point: dict(zip(graphs, function(point), strict=True))


def check_wrapped(
    target: ModelTarget,
    start: Point,
    estimator: Estimator,
    engines: list[Engine],
    warned: Warnings,
) -> None:
    """Call ``estimator`` at a few points, and compare what each engine got with what it asks for.

    Where a model's variable lands in place of an input of the same name, the user cannot have
    meant it. Any other difference may be the function's purpose, and gets a warning.
    """
    asking = {engine: _own_inputs(target.model, engine) for engine in engines if engine.inputs}
    if not asking:
        return
    plain = {rv.name for rv in target.variables if rv is target.inputs.get(rv.name, 0)}
    with contextlib.closing(_trial_points(target, start)) as points:  # type: ignore[type-var]
        for _, (point, params) in zip(range(_POINTS), points, strict=False):
            calls = _listen(estimator, params, list(asking))
            for engine, got in calls:
                asked = asking[engine](point)
                wrong = [
                    name for name in asked if name in got and not _same(asked[name], got[name])
                ]
                clashes = [n for n in wrong if n in plain and _same(got[n], params[n])]
                if clashes:
                    raise ValueError(
                        f"A {engine.name} inside the estimator has its own inputs, but is given "
                        f"the model's {clashes} in place of its inputs of that name, so the "
                        "posterior would be wrong. Give all the expressions to the step's "
                        "inputs= under distinct names, and call each estimator with a dict of "
                        "its own. For several ParticleFilters, Panel does that."
                    )
                if wrong:
                    warned.warn("dropped_inputs", name=engine.name, names=wrong)


def _listen(
    estimator: Estimator, params: Params, engines: list[Engine]
) -> list[tuple[Engine, Params]]:
    """Return each call that the engines receive during one estimate."""
    for engine in engines:
        engine.heard = []
    try:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
            estimator(copy_params(params), 2, np.random.default_rng(0))
        return [(engine, got) for engine in engines for got in engine.heard or ()]
    finally:
        for engine in engines:
            engine.heard = None
