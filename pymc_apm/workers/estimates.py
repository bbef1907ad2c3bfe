"""One estimate as a task, whose failure is kept until someone needs its result."""

import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in
from pymc_apm.mcmc.particles import Particles, check_layout, log_means
from pymc_apm.mcmc.streams import Reseeder


@dataclass
class Outcome:
    """What an estimator returned or raised. Calling it does the same again."""

    value: Any
    error: bytes | None
    seconds: float

    def __call__(self) -> Any:
        if self.error is not None:
            raise cloudpickle.loads(self.error)
        return self.value


def _packed(error: Exception) -> bytes:
    error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        cloudpickle.loads(packed := cloudpickle.dumps(error))
    except Exception:
        return cloudpickle.dumps(RuntimeError("".join(traceback.format_exception_only(error))))
    return packed


def attempt(
    estimator: Any, calls: Sequence[tuple[Values, int, int]], mode: FilterMode = FilterMode.DIRECT
) -> list[Outcome]:
    """Make an estimate for each (params, N, seed)."""
    generator, outcomes = Reseeder(), []
    for params, n, seed in calls:
        started, value, problem = time.perf_counter(), None, None
        try:
            with filters_in(mode), np.errstate(all="ignore"):  # the chain may never come here
                value = estimator(params, n, generator(seed))
                if isinstance(value, Particles):  # the chain needs none of its large arrays
                    check_layout(value, n, None)
                    value = Particles(log_means(value.log_weights)[:, None])
        except Exception as error:
            problem = _packed(error)
        outcomes.append(Outcome(value, problem, time.perf_counter() - started))
    return outcomes
