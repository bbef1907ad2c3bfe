"""The stored format of a plan and of a segment. `chain.snapshot` has that of a chain's state."""

from pathlib import Path
from typing import Any

from pymc_apm.mcmc.settings import Settings
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.segments import Segment

FORMAT = 4

_OF_SEGMENT = ("start", "columns", "snapshot", "messages", "origin")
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
    "target_accept": "target_accept",
}


def write_settings(settings: Settings) -> dict[str, str]:
    """Return the settings as they are stored and compared."""
    return {name: repr(getattr(settings, attribute)) for name, attribute in _SETTINGS.items()}


def write_segment(segment: Segment) -> dict[str, Any]:
    """Return a segment as it is stored."""
    return {name: getattr(segment, name) for name in _OF_SEGMENT}


def read_segment(stored: dict[str, Any]) -> Segment:
    """Undo `write_segment`."""
    return Segment(**{name: stored[name] for name in _OF_SEGMENT})


def up_to_date(stored: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the contents of a plan or a segment in the current format."""
    found = stored.get("format", 1)  # format 1 names itself in the plan only
    if found not in range(1, FORMAT + 1):
        raise CheckpointError(
            f"The checkpoint in {path.parent} has format {found}, and this version of pymc_apm "
            f"reads up to format {FORMAT}. Upgrade pymc_apm."
        )
    for version in range(found, FORMAT):
        from pymc_apm.compat.checkpoints import MIGRATIONS

        MIGRATIONS[version](stored)
    return stored
