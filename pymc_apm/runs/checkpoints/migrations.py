"""Bringing a file of an earlier format up to date, in memory. Files are never rewritten.

Each step works on stored names alone, so that it stays right whatever becomes of the classes.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pymc_apm.mcmc.messages import to_flags
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.checkpoints.format import FORMAT

Stored = dict[str, Any]


def _from_1(stored: Stored) -> None:
    if "snapshot" not in stored:
        return
    snapshot = stored["snapshot"]
    watched = {name: snapshot.pop(name) for name in ("looks_unlogged", "resting")}
    snapshot["watchers"] = {"record": "Watchers", **watched}
    columns = stored["columns"]
    columns["message_flags"] = np.full(
        len(columns["position"]), to_flags(snapshot["outbox"]["sent"])
    )
    stored["origin"] = None


STEPS: dict[int, Callable[[Stored], None]] = {1: _from_1}


def migrated(stored: Stored, path: Path) -> Stored:
    """Return the contents of a plan or a segment in the current format."""
    found = stored.get("format", 1)  # format 1 names itself in the plan only
    if found not in (*STEPS, FORMAT):
        raise CheckpointError(
            f"The checkpoint in {path.parent} has format {found}, and this version of pymc_apm "
            f"reads up to format {FORMAT}. Upgrade pymc_apm."
        )
    for version in range(found, FORMAT):
        STEPS[version](stored)
    return stored
