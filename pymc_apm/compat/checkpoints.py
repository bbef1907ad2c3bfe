"""Bringing a file of an earlier format up to date, in memory. Files are never rewritten.

Each migration works on stored names alone, so that it stays right whatever becomes of the classes.
Of a warm-up it keeps only whether that was still learning, as the chain then warms up afresh.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_apm.mcmc.messages import to_flags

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


def _from_2(stored: Stored) -> None:
    if "snapshot" not in stored:
        return
    columns = stored["columns"]
    version = 0 if stored["origin"] else -1  # format 1 has no origin
    columns["estimator_version"] = np.full(len(columns["position"]), version)
    for name in ("gradient_calls", "divergent_trajectories", "warmup_phase"):
        columns[name] = np.zeros(len(columns["position"]), np.int64)
    # A derived estimate carried its own coordinates, and had its own vector of coefficients.
    kept = (name for name in columns if name.startswith("latent "))
    if latent := {name.removeprefix("latent "): columns[name][-1] for name in kept}:
        stored["snapshot"]["state"]["latent"] = None
        stored["snapshot"]["latent by name"] = latent
        if stored["origin"]:
            stored["origin"]["inputs"] = {}
    snapshot = stored["snapshot"]
    snapshot["messages"] = snapshot.pop("outbox") | {"record": "MessageQueue"}
    snapshot["monitor"] = snapshot.pop("watchers") | {"record": "Monitor"}
    if (fit := snapshot["tuning"]["proposal"]["fit"]) and (warp := fit.pop("warp", None)):
        fit["skew"] = {"record": "Skew", "amounts": warp.pop("skew")}
        fit["skew"] |= {name: warp[name] for name in ("centre", "spread")}
    if epochs := snapshot["epochs"]:
        epochs["centre"] = epochs.pop("anchor")
    warmup = snapshot.pop("warmup")
    is_over = warmup and warmup.get("burn_in") is not None
    snapshot["adaptation"] = warmup and {"phase": {"record": "BurnIn" if is_over else "Windows"}}


def _from_3(stored: Stored) -> None:
    if "snapshot" not in stored:
        return
    snapshot = stored["snapshot"]
    snapshot["state"].pop("log_fit", None)
    for name in ("particles_spent", "calls_so_far"):
        stored["columns"][name] = np.zeros(len(stored["columns"]["position"]), np.int64)
    warmup = snapshot.pop("adaptation")
    is_learning = warmup and warmup["phase"]["record"] != "BurnIn"
    snapshot["warmup"] = warmup and {"is_learning": is_learning, "version": None}


MIGRATIONS: dict[int, Callable[[Stored], None]] = {1: _from_1, 2: _from_2, 3: _from_3}
