"""The stored format. Every name that a checkpoint holds is written out here, and only here.

A class or a field of the chain may be renamed freely: only this table follows. Storing anything
else needs a new `FORMAT`, a step in `migrations`, and fixtures beside tests/runs/format-1.
"""

from typing import Any

from pymc_apm.mcmc.epochs import Epochs
from pymc_apm.mcmc.messages import Outbox
from pymc_apm.mcmc.mixture import Mixture, Warp
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.settings import Settings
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
from pymc_apm.runs.segments import Segment

FORMAT = 3

#: Each stored record, with its class and its fields. "stored=attribute" renames a field.
RECORDS: dict[str, tuple[type, str]] = {
    "Stream": (Stream, "key used"),
    "State": (State, "position log_prior log_estimate n_particles seed normals log_fit latent"),
    "Tuning": (
        Tuning,
        "proposal n_particles correlation target_sigma steps_per_draw sigma_hat rule prior_guard",
    ),
    "Proposal": (Proposal, "mean root scale fit fit_share"),
    "Mixture": (Mixture, "weights means roots dofs warp"),
    "Warp": (Warp, "centre spread skew"),
    "ParticleRule": (ParticleRule, "centre spread low high coefficients offset most"),
    "Progress": (Progress, "block cursor stalled"),
    "Epochs": (Epochs, "anchor total iterations log_estimates seeds"),
    "Outbox": (Outbox, "sent waiting"),
    "Watchers": (Watchers, "looks_unlogged resting rate low_draws"),
    "Warmup": (
        Warmup,
        "expedition window history moves particles correlation edges climbing windows calm_windows "
        "troubled_windows draws burn_in",
    ),
    "Expedition": (Expedition, "origin search survey peaks tops starts climbs"),
    "Survey": (Survey, "trial best generator rounds failures levels"),
    "Peak": (Peak, "mean root log_mass"),
    "Moves": (Moves, "peaks main wide fit_share inefficiency gain size refits is_complex scouts"),
    "Edges": (Edges, "positions needs rounds untamed"),
    "Search": (Search, "steps bounded reach alive cursor sweeps flat_rounds path levels log_steps"),
    "Window": (Window, "length fit count rows levels draws draw_levels walks fits stirs"),
    "History": (History, "windows transitions"),
    "Tally": (Tally, "count acceptance squared_jumps"),
    "ParticleControl": (ParticleControl, "thermostat checked_at flat caution least is_biased"),
    "CorrelationControl": (CorrelationControl, "thermostat"),
    "Thermostat": (Thermostat, "exponent log_variance weight"),
}

#: Each stored setting, under the name that a user knows, with its attribute of `Settings`.
_SETTINGS = {
    "n_particles": "n_particles",
    "step (APM or PM)": "adapts_particles",
    "estimator": "least_particles",
    "max_particles": "max_particles",
    "target_sigma": "target_sigma",
    "adaptation": "epochs",
    "proposal": "walk",
    "correlation": "correlation",
    "steps_per_draw": "steps_per_draw",
}


def stored_fields(record: str) -> dict[str, str]:
    """Map a record's stored fields to its class's attributes."""
    pairs = (field.split("=") for field in RECORDS[record][1].split())
    return {pair[0]: pair[-1] for pair in pairs}


def _renamed(data: Any, names: dict[str, tuple[str, dict[str, str]]]) -> Any:
    if isinstance(data, list):
        return [_renamed(item, names) for item in data]
    if not isinstance(data, dict):
        return data
    items = {key: _renamed(item, names) for key, item in data.items()}
    if "record" not in items:
        return items
    record, fields = names[items.pop("record")]
    return {"record": record, **{fields[key]: item for key, item in items.items()}}


def write_settings(settings: Settings) -> dict[str, str]:
    """Return the settings as they are stored and compared."""
    return {name: repr(getattr(settings, attribute)) for name, attribute in _SETTINGS.items()}


def write_segment(segment: Segment) -> dict[str, Any]:
    """Return a segment as it is stored."""
    names = {
        kind.__name__: (record, {new: old for old, new in stored_fields(record).items()})
        for record, (kind, _) in RECORDS.items()
    }
    return {
        "start": segment.start,
        "columns": segment.columns,
        "snapshot": _renamed(segment.snapshot, names),
        "messages": segment.messages,
        "origin": segment.origin,
    }


def read_segment(stored: dict[str, Any]) -> Segment:
    """Undo `write_segment`."""
    names = {
        record: (kind.__name__, stored_fields(record)) for record, (kind, _) in RECORDS.items()
    }
    snapshot = _renamed(stored["snapshot"], names)
    return Segment(
        stored["start"], stored["columns"], snapshot, stored["messages"], stored["origin"]
    )
