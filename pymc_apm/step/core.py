"""The one interface through which the other rooms use a step."""

from typing import Any

import cloudpickle
import numpy as np

from pymc_apm.mcmc.chain import Chain
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import Estimator, Params, Values
from pymc_apm.mcmc.settings import Settings
from pymc_apm.step.arguments import check_dimension
from pymc_apm.step.target import ModelTarget, Point


class Core:
    """A step without PyMC's hooks and without a chain: what is sampled, and how."""

    def __init__(self, target: ModelTarget, estimator: Estimator, settings: Settings) -> None:
        self.target = target
        self.model = target.model
        self.estimator = estimator
        self.engine = engine_of(estimator)
        self.settings = settings

    def bind(self, point: Point) -> None:
        """Follow the model and its data as they are now, and compile what that needs."""
        target = self.target
        target.bind(point)
        check_dimension(self.settings, [value.name for value in target.owned], target.dimension)
        if self.engine:
            log_prior, params = target.evaluate(target.flatten(point))
            if log_prior > -np.inf:
                self.engine.prepare(params)

    def new_chain(self, point: Point) -> Chain:
        """Return a chain that has yet to be started or restored."""
        self.bind(point)
        return Chain(self.target, self.estimator, self.settings)

    def pickled(self) -> bytes:
        """Return this core as it is sent to a worker."""
        self.check_sendable()
        return cloudpickle.dumps(self)

    def check_sendable(self) -> None:
        """Refuse an estimator that cannot reach a worker."""
        try:
            cloudpickle.dumps(self.estimator)
        except Exception as error:
            raise TypeError(
                f"The estimator cannot be sent to a worker process ({error}). Create open files, "
                "locks, connections and foreign objects inside the estimator, or sample with "
                "cores=1."
            ) from error

    def default_values(self) -> dict[str, Any]:
        """Bind to the model as it is now; return its initial point on the natural scale."""
        point = self.model.initial_point(random_seed=0)
        self.bind(point)
        return self.target.natural_values(self.target.flatten(point))

    def params_at(self, values: Values | None) -> Params:
        """Return the estimator's params at ``values``, by default the model's initial point."""
        known = self.default_values()
        if unknown := sorted(set(values or {}) - set(known)):
            raise KeyError(f"{unknown} are not variables of this step, which owns {list(known)}.")
        for name, value in (values or {}).items():
            known[name] = np.broadcast_to(value, known[name].shape)
        return self.target.params_function(known)(known)


def core_of(step: Any) -> Any:
    """Return the `Core` of an `APM` or `PM` step, and None for anything else."""
    core = getattr(step, "_core", None)
    return core if isinstance(core, Core) else None
