"""A chain's state as plain data: dicts, lists, numbers, text and arrays.

It serves PyMC's ``sampling_state``, workers and checkpoints. So the names in `RECORDS` are a stored
format. A class or a field may be renamed freely, as only this table follows, but to store anything
else takes a new format (CONTRIBUTING.md).
"""

import dataclasses
from typing import Any

import numpy as np

from pymc_apm.mcmc.adaptation.burn_in import BurnIn
from pymc_apm.mcmc.adaptation.curvature import Curvature
from pymc_apm.mcmc.adaptation.history import History, Tally, Window
from pymc_apm.mcmc.adaptation.independence import IndependenceFit
from pymc_apm.mcmc.adaptation.modes import Mode, Modes
from pymc_apm.mcmc.adaptation.noise import NoiseModel
from pymc_apm.mcmc.adaptation.optimum import Ascent
from pymc_apm.mcmc.adaptation.particles import NoiseControl
from pymc_apm.mcmc.adaptation.schedule import Adaptation
from pymc_apm.mcmc.adaptation.search import Search
from pymc_apm.mcmc.adaptation.tails import TailNoise
from pymc_apm.mcmc.adaptation.trajectories import Trajectories
from pymc_apm.mcmc.adaptation.windows import Windows
from pymc_apm.mcmc.epochs import Epochs
from pymc_apm.mcmc.hamiltonian import Hamiltonian
from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.mixture import Mixture, Skew
from pymc_apm.mcmc.monitor import Monitor
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.state import State, Tuning
from pymc_apm.mcmc.streams import Stream
from pymc_apm.mcmc.transition import Progress

#: Each stored record, with its class and its fields. "stored=attribute" renames a field.
RECORDS: dict[str, tuple[type, str]] = {
    "Stream": (Stream, "key used"),
    "State": (State, "position log_prior log_estimate n_particles seed normals log_fit latent"),
    "Tuning": (
        Tuning,
        "proposal n_particles correlation target_sigma steps_per_draw sigma_hat rule prior_guard",
    ),
    "Proposal": (Proposal, "mean root scale fit fit_share hamiltonian hamiltonian_share"),
    "Hamiltonian": (Hamiltonian, "places mean root step_size tilt doublings tilt_range"),
    "Mixture": (Mixture, "weights means roots dofs skew"),
    "Skew": (Skew, "centre spread amounts"),
    "ParticleRule": (ParticleRule, "centre spread low high coefficients offset most"),
    "Progress": (Progress, "block cursor stalled"),
    "Epochs": (Epochs, "centre total iterations log_estimates seeds"),
    "MessageQueue": (MessageQueue, "sent waiting"),
    "Monitor": (Monitor, "looks_unlogged resting rate low_draws sums"),
    "Adaptation": (Adaptation, "phase modes noise draws"),
    "Modes": (Modes, "origin found tops starts restarts"),
    "Mode": (Mode, "mean root log_mass"),
    "NoiseControl": (NoiseControl, "model checked_at flat caution least"),
    "NoiseModel": (NoiseModel, "exponent log_variance weight"),
    "Search": (
        Search,
        "is_over steps bounded path_step alive cursor sweeps flat_rounds path log_targets "
        "log_steps",
    ),
    "Curvature": (Curvature, "is_over trial best generator rounds failures log_targets"),
    "Windows": (
        Windows,
        "is_over window is_informed history fit tails inefficiency size gain is_rising is_biased "
        "count calm troubled",
    ),
    "Window": (
        Window,
        "length fit count rows log_targets draws draw_log_targets walks fits",
    ),
    "Tally": (Tally, "count acceptance squared_jumps"),
    "History": (History, "windows transitions"),
    "IndependenceFit": (IndependenceFit, "main wide share refits is_complex uncovered"),
    "TailNoise": (TailNoise, "positions needs rounds untamed"),
    "Ascent": (Ascent, "is_over mode"),
    "Trajectories": (
        Trajectories,
        "is_over hamiltonian length from_mode rival rows points gradients moves windows total aim "
        "tilts steps inefficiency keeps_all",
    ),
    "BurnIn": (BurnIn, "is_over left"),
}


def stored_fields(record: str) -> dict[str, str]:
    """Map a record's stored fields to its class's attributes."""
    pairs = (field.split("=") for field in RECORDS[record][1].split())
    return {pair[0]: pair[-1] for pair in pairs}


def pack(value: Any) -> Any:
    """Return a copy of ``value`` made of plain data."""
    if dataclasses.is_dataclass(value):
        (record,) = (name for name, (kind, _) in RECORDS.items() if kind is type(value))
        fields = {name: getattr(value, own) for name, own in stored_fields(record).items()}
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
    attributes = stored_fields(data["record"])
    return RECORDS[data["record"]][0](**{attributes[key]: item for key, item in fields.items()})
