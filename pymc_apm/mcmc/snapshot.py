"""A chain's state as plain data: dicts, lists, numbers, text and arrays.

It serves PyMC's ``sampling_state`` and workers. Checkpoints translate it to names of their own.
"""

import dataclasses
from typing import Any

import numpy as np

from pymc_apm.mcmc.epochs import Epochs
from pymc_apm.mcmc.messages import Outbox
from pymc_apm.mcmc.mixture import Mixture, Warp
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.streams import Stream
from pymc_apm.mcmc.walker import Progress, State, Tuning
from pymc_apm.mcmc.warmup.correlation import CorrelationControl
from pymc_apm.mcmc.warmup.edges import Edges
from pymc_apm.mcmc.warmup.moves import Moves
from pymc_apm.mcmc.warmup.noise import Thermostat
from pymc_apm.mcmc.warmup.particles import ParticleControl
from pymc_apm.mcmc.warmup.peaks import Expedition
from pymc_apm.mcmc.warmup.schedule import Warmup
from pymc_apm.mcmc.warmup.search import Search
from pymc_apm.mcmc.warmup.survey import Peak, Survey
from pymc_apm.mcmc.warmup.windows import History, Tally, Window
from pymc_apm.mcmc.watchers import Watchers

RECORDS = {
    record.__name__: record
    for record in (
        *(Epochs, Outbox, Stream, Progress, State, Tuning, Watchers),
        *(Proposal, Mixture, Warp, ParticleRule, Warmup, Expedition, Search, Survey, Peak, Moves),
        *(CorrelationControl, ParticleControl, Thermostat, Edges, History, Tally, Window),
    )
}


def pack(value: Any) -> Any:
    """Return a copy of ``value`` made of plain data."""
    if dataclasses.is_dataclass(value):
        fields = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
        return {"record": type(value).__name__, **pack(fields)}
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list):
        if value and isinstance(value[0], np.ndarray):
            return {"rows": np.array(value)}
        return [pack(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, np.generic):
        value = value.item()
    # As a bare float NaN differs from itself, and so would two equal states.
    return {"nan": True} if value != value else value


def unpack(data: Any) -> Any:
    """Undo `pack`."""
    if isinstance(data, list):
        return [unpack(item) for item in data]
    if isinstance(data, np.ndarray):
        return data.copy()
    if not isinstance(data, dict):
        return data
    if data.keys() == {"rows"}:
        return list(data["rows"].copy())
    if data.keys() == {"nan"}:
        return float("nan")
    fields = {key: unpack(item) for key, item in data.items() if key != "record"}
    return RECORDS[data["record"]](**fields) if "record" in data else fields
