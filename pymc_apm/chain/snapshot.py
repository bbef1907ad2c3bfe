"""A chain's state as plain data: dicts, lists, numbers, text and arrays.

It serves PyMC's ``sampling_state``, workers and checkpoints. So the names in `RECORDS` are a stored
format. A class or a field may be renamed freely, as only this table follows, but to store anything
else takes a new format (CONTRIBUTING.md).

The inner state of warm-up is no part of that format. It is stored under the names that its
dataclasses have, and only the version that wrote it reads it.
"""

import dataclasses
import sys
from typing import Any

import numpy as np

from pymc_apm import __version__
from pymc_apm.chain.algorithm_1 import Epochs
from pymc_apm.chain.monitor import Monitor
from pymc_apm.mcmc.hamiltonian import Hamiltonian
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.mixture import Mixture, Skew
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.sampler import Progress
from pymc_apm.mcmc.state import State, Tuning
from pymc_apm.mcmc.streams import Stream
from pymc_apm.mcmc.sweep import Sweep
from pymc_apm.warmup.driver import Warmup

#: Each stored record, with its class and its fields. "stored=attribute" renames a field.
RECORDS: dict[str, tuple[type, str]] = {
    "Stream": (Stream, "key used"),
    "State": (State, "position log_prior log_estimate n_particles seed normals latent"),
    "Tuning": (
        Tuning,
        "proposal n_particles correlation target_sigma steps_per_draw sigma_hat rule prior_guard "
        "sweep",
    ),
    "Sweep": (Sweep, "places variables is_integer chances scales passes"),
    "Proposal": (Proposal, "mean root scale fit fit_share hamiltonian hamiltonian_share"),
    "Hamiltonian": (Hamiltonian, "places mean root step_size tilt doublings tilt_range"),
    "Mixture": (Mixture, "weights means roots dofs skew"),
    "Skew": (Skew, "centre spread amounts"),
    "ParticleRule": (ParticleRule, "centre spread low high coefficients offset most"),
    "Progress": (Progress, "block cursor stalled"),
    "Epochs": (Epochs, "centre total iterations log_estimates seeds"),
    "MessageQueue": (MessageQueue, "sent waiting"),
    "Monitor": (Monitor, "looks_unlogged resting rate low_draws sums calls"),
}
_WARMUP = "pymc_apm.warmup."


def stored_fields(record: str) -> dict[str, str]:
    """Map a record's stored fields to its class's attributes."""
    pairs = (field.split("=") for field in RECORDS[record][1].split())
    return {pair[0]: pair[-1] for pair in pairs}


def pack(value: Any) -> Any:
    """Return a copy of ``value`` made of plain data."""
    if dataclasses.is_dataclass(value):
        record = next((name for name, (kind, _) in RECORDS.items() if kind is type(value)), None)
        if record:
            attributes = stored_fields(record)
        else:
            record = f"{type(value).__module__.removeprefix(_WARMUP)}.{type(value).__name__}"
            attributes = {field.name: field.name for field in dataclasses.fields(value)}
        fields = {name: getattr(value, attribute) for name, attribute in attributes.items()}
        return {"record": record, **pack(fields)}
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
    if "record" not in data:
        return fields
    if data["record"] not in RECORDS:
        module, name = data["record"].split(".")
        kind = getattr(sys.modules[_WARMUP + module], name)
        if fields.keys() != {field.name for field in dataclasses.fields(kind)}:
            raise TypeError(f"The fields of {name} have changed.")
        return kind(**fields)
    attributes = stored_fields(data["record"])
    return RECORDS[data["record"]][0](**{attributes[key]: item for key, item in fields.items()})


def pack_warmup(warmup: Warmup) -> dict[str, Any]:
    """Return a warm-up as plain data. Every later version can read whether it ``is_learning``."""
    return {"is_learning": warmup.is_learning, "version": __version__, "inner": pack(warmup)}


def unpack_warmup(data: dict[str, Any]) -> Warmup | None:
    """Undo `pack_warmup`; None if another version wrote it."""
    try:
        return unpack(data["inner"]) if data["version"] == __version__ else None
    except (KeyError, AttributeError, TypeError):  # a state of the code between two releases
        return None
