"""Bringing a file of an earlier format up to date, in memory. Files are never rewritten.

Each migration works on stored names alone, so that it stays right whatever becomes of the classes.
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
    version = 0 if stored["origin"] else -1  # format 1 has no origin
    columns["estimator_version"] = np.full(len(columns["position"]), version)
    for name in ("gradient_calls", "divergent_trajectories", "warmup_phase"):
        columns[name] = np.zeros(len(columns["position"]), np.int64)
    # A derived estimate carried its own coordinates, and had its own vector of coefficients.
    if latent := [rows[-1].ravel() for name, rows in columns.items() if name.startswith("latent ")]:
        stored["snapshot"]["state"]["latent"] = np.concatenate(latent, dtype=float)
        if stored["origin"]:
            stored["origin"]["inputs"] = {}
    snapshot = stored["snapshot"] = _renamed(stored["snapshot"])
    snapshot["messages"], snapshot["monitor"] = snapshot.pop("outbox"), snapshot.pop("watchers")
    warmup = snapshot.pop("warmup")
    snapshot["adaptation"] = warmup and _adaptation_from_2(warmup, snapshot["state"]["position"])


#: The records and the fields of format 2 that have other names in format 3.
_RECORDS = {"Warp": "Skew", "Outbox": "MessageQueue", "Watchers": "Monitor", "Peak": "Mode"}
_RECORDS |= {"Thermostat": "NoiseModel", "Edges": "TailNoise", "Survey": "Curvature"}
_FIELDS = {"warp": "skew", "skew": "amounts", "anchor": "centre", "reach": "path_step"}
_FIELDS |= {"levels": "log_targets", "draw_levels": "draw_log_targets"}


def _renamed(data: Any) -> Any:
    if isinstance(data, list):
        return [_renamed(item) for item in data]
    if not isinstance(data, dict):
        return data
    new = {_FIELDS.get(key, key): _renamed(item) for key, item in data.items() if key != "stirs"}
    return new | ({"record": _RECORDS[new["record"]]} if new.get("record") in _RECORDS else {})


def _record(name: str, old: Stored, fields: str) -> Stored:
    """Take those of the fields that are there. "new=old" renames one."""
    pairs = (field.split("=") for field in fields.split())
    return {"record": name} | {pair[0]: old[pair[-1]] for pair in pairs if pair[-1] in old}


def _adaptation_from_2(old: Stored, position: Any) -> Stored:
    """Sort the fields of one record for all of warm-up into those of the phase that it was in."""
    search, moves, particles = old["expedition"] or {}, old.get("moves", {}), old["particles"]
    models = (particles["thermostat"], old["correlation"]["thermostat"])
    noise = particles | {"model": max(models, key=lambda model: model["weight"])}
    if search:
        phase = search["search"] or search["survey"]
    elif old.get("burn_in") is not None:
        phase = {"record": "BurnIn", "left": old["burn_in"]}
    else:
        fields = "main wide share=fit_share refits is_complex uncovered=scouts"
        parts = moves | particles | old | {"fit": _record("IndependenceFit", moves, fields)}
        fields = (
            "window history fit tails=edges inefficiency size gain is_rising=climbing is_biased"
        )
        fields += " count=windows calm=calm_windows troubled=troubled_windows"
        phase = _record("Windows", parts, fields)
    modes = {"origin": position} | moves | search
    return {
        "record": "Adaptation",
        "phase": phase,
        "modes": _record("Modes", modes, "origin found=peaks tops starts restarts=climbs"),
        "noise": _record("NoiseControl", noise, "model checked_at flat caution least"),
        "draws": old["draws"],
    }


MIGRATIONS: dict[int, Callable[[Stored], None]] = {1: _from_1, 2: _from_2}
