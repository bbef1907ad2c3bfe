"""Whether a checkpoint belongs to this model, data and settings.

Code cannot be compared, and data may hide in a closure. So the test is behaviour: the model and
the estimator must give the saved densities again, from the saved positions and seeds.
"""

from typing import NoReturn

import numpy as np

from pymc_apm.mcmc.chain import NO_SEED, Chain
from pymc_apm.mcmc.likelihood import EstimatorError, same_estimate
from pymc_apm.mcmc.walker import State
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.checkpoints.format import write_settings
from pymc_apm.runs.segments import Segment
from pymc_apm.step.core import Core
from pymc_apm.step.target import Point

_REPEATS = 8  # per chain; an estimator that counts hits can agree once or twice by chance


def describe(core: Core, point: Point, tune: int, chains: int) -> dict[str, str]:
    """Return all that is compared by name."""
    variables = [
        f"{value.name}: {value.dtype}{np.shape(point[value.name])}" for value in core.target.owned
    ]
    return {
        "model": ", ".join(variables),
        "tune": str(tune),
        "chains": str(chains),
        **write_settings(core.settings),
    }


def refuse(difference: str) -> NoReturn:
    """Raise the error for a checkpoint of another run."""
    raise CheckpointError(
        f"The checkpoint comes from a different run: {difference}. Resume it with the original "
        "model, data and settings, or use a new folder."
    )


def compare(saved: dict[str, str], current: dict[str, str]) -> None:
    """Refuse settings that differ from the saved ones."""
    for name, value in saved.items():
        if current[name] != value:
            refuse(f"its {name} was {value:.200}, and is now {current[name]:.200}")


def verify(chain: Chain, history: Segment) -> None:
    """Refuse a model or an estimator that does not repeat a chain's saved densities."""
    chain.restore(history.snapshot)
    walker, columns = chain.walker, history.columns
    states = [walker.state]
    seeds, rows = np.unique(columns["estimate_seed"], return_index=True)
    names = ("log_likelihood_estimate", "estimate_particles", "estimate_seed")
    for row in rows[seeds != NO_SEED][:_REPEATS]:
        stored = (columns[name][row].item() for name in names)
        states.append(State(columns["position"][row], np.nan, *stored))
    for state in states:
        try:
            again = walker.repeat(state)
        except EstimatorError as error:
            refuse(f"the estimator fails at a saved draw ({error})")
        if state is walker.state and not same_estimate(again.log_prior, state.log_prior):
            refuse("the model's priors or observed data have changed")
        if not same_estimate(again.log_estimate, state.log_estimate):
            refuse(
                "the estimator or its data have changed, or its randomness does not all come "
                "from rng"
            )
