"""A `Panel` whose units are the user's own functions."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pymc_apm.mcmc.engine import Engine
from pymc_apm.mcmc.estimator import Estimator, Values, check_signature, copy_params
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.likelihood import EstimatorError, as_log_estimate
from pymc_apm.mcmc.particles import Particles, check_layout


class FunctionsEngine(Engine):
    """Calls each unit's function with the step's params, and makes each result one row."""

    name, can_correlate = "Panel", False

    def __init__(self, units: dict[Hashable, Estimator]) -> None:
        super().__init__()
        for name, function in units.items():
            check_signature(function, f"the unit {name!r}", ("params", "n", "rng"))
        self._units, self.unit_labels = units, list(units)

    def estimate(self, params: Values, n: int, rng: np.random.Generator) -> Particles:
        """Return the units' weights, and their latent values if all have them, in one shape."""
        parts = [self._of_unit(name, params, n, rng) for name in self._units]
        columns = max(part.log_weights.shape[1] for part in parts)
        logs = np.vstack([np.broadcast_to(part.log_weights, (1, columns)) for part in parts])
        values = [part.latent for part in parts if part.latent is not None]
        if len(values) < len(parts) or len({value.shape for value in values}) > 1:
            return Particles(logs)
        further = values[0].ndim - 2
        names = parts[0].dims[-further:] if further else ()
        return Particles(logs, np.concatenate(values), names)

    def _of_unit(
        self, name: Hashable, params: Values, n: int, rng: np.random.Generator
    ) -> Particles:
        try:
            found = self._units[name](copy_params(params), n, rng)
            total = as_log_estimate(found)
            if isinstance(found, Particles):
                check_layout(found, n, None)
        except Exception as error:
            reraise_interrupt(error)
            is_ours = isinstance(error, EstimatorError)
            problem = str(error) if is_ours else f"raised {type(error).__name__}: {error}"
            raise EstimatorError(f"{problem} (in the unit {name!r})") from error
        is_one_row = isinstance(found, Particles) and len(found.log_weights) == 1
        return found if is_one_row else Particles([total])

    def contents(self) -> dict[str, Any]:
        return {str(name): function for name, function in self._units.items()}
