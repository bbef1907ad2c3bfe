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

    proposal = snapshot["tuning"]["proposal"]
    parts = {"means": proposal["mean"], "roots": proposal["root"], "dofs": proposal.pop("dof")}
    student = {name: np.array([value], dtype=float) for name, value in parts.items()}
    proposal["fit"] = {"record": "Mixture", "weights": np.ones(1), **student}
    snapshot["state"]["log_fit"] = None  # it lacked the density's constant
    if old := snapshot["warmup"]:
        snapshot["warmup"] = _warmup_from_1(old, snapshot)


def _warmup_from_1(old: Stored, snapshot: Stored) -> Stored:
    """Carry on from the search or the proposal, and from N. The windows held no weighted draws."""
    proposal, position = snapshot["tuning"]["proposal"], snapshot["state"]["position"]
    new = {name: old[name] for name in ("particles", "correlation", "climbing")}
    new["window"] = {"record": "Window", "length": 100 + 40 * position.size, "fit": proposal["fit"]}
    new["expedition"] = old["search"] and {
        "record": "Expedition",
        "origin": position,
        "search": old["search"],
    }
    return {"record": "Warmup", "draws": snapshot["draws"], **new}


def _from_2(stored: Stored) -> None:
    if "snapshot" not in stored:
        return
    columns = stored["columns"]
    columns["estimator_version"] = np.zeros(len(columns["position"]), np.int64)
    # A derived estimate carried its own coordinates, and had its own vector of coefficients.
    if latent := [rows[-1].ravel() for name, rows in columns.items() if name.startswith("latent ")]:
        stored["snapshot"]["state"]["latent"] = np.concatenate(latent, dtype=float)
        if stored["origin"]:
            stored["origin"]["inputs"] = {}


STEPS: dict[int, Callable[[Stored], None]] = {1: _from_1, 2: _from_2}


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
