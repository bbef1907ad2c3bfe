"""Whether a checkpoint belongs to this model, data and settings.

Code cannot be compared, and data may hide in a closure. So the test is behaviour: the model and
the estimator must give the saved densities again, from the saved positions and seeds. Other
versions of the libraries may round otherwise or draw other numbers; `resemblance` judges those.
"""

import re
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.chain.chain import NO_SEED
from pymc_apm.mcmc.likelihood import EstimatorError, same_estimate
from pymc_apm.mcmc.messages import log
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import State
from pymc_apm.model.variables import Point
from pymc_apm.results import resemblance
from pymc_apm.results.provenance import EstimatorVersions
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.checkpoints.format import write_settings
from pymc_apm.runs.segments import Segment, join
from pymc_apm.runs.versions import versions
from pymc_apm.step.core import Core

_REPEATS = 8  # per chain; an estimator that counts hits can agree once or twice by chance
_OTHER_ESTIMATES = (
    "the estimator or its data have changed, or its randomness does not all come from rng"
)


def describe(core: Core, point: Point, tune: int, chains: int) -> dict[str, str]:
    """Return all that is compared by name."""
    variables = [
        f"{value.name}: {value.dtype}{np.shape(point[value.name])}" for value in core.variables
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
            was, now = value, current[name]
            if name == "model":  # stored under PyMC's inner names, such as sd_log__
                was, now = (re.sub(r"_[a-z-]+__(?=:)", "", text) for text in (was, now))
                now += " with another transform" if was == now else ""
            refuse(f"its {name} was {was:.200}, and is now {now:.200}")


def _digest(data: Array) -> list[float]:
    """Return sums that any change in ``data`` moves, and rounding hardly does."""
    flat = np.nan_to_num(np.ravel(data).astype(float), nan=0.123, posinf=4.56, neginf=-7.89)
    flat = np.arcsinh(flat)  # or a large value would hide a change in a small one
    return [flat.size, np.abs(flat).max(initial=0), flat.sum(), flat @ np.sin(np.arange(flat.size))]


class OriginRecorder:
    """Notes the versions and the data that each segment was made with."""

    def __init__(self, core: Core) -> None:
        self._target = core.target
        self._data = {name: _digest(data) for name, data in core.contents().items()}

    def origin(self, segment: Segment) -> dict[str, Any]:
        params = self._target.evaluate(segment.columns["position"][-1])[1]
        inputs = {f"input {name}": _digest(value) for name, value in params.items()}
        return {"versions": versions(), "data": self._data, "inputs": inputs}

    def changes(self, segment: Segment) -> list[str]:
        """Name the data that differ from those of a saved segment."""
        now, then = self.origin(segment), segment.origin or {}
        return [
            name
            for part, rounding in (("data", 1e-12), ("inputs", 1e-6))
            for name, old in then.get(part, {}).items()
            if name in now[part]
            and not np.allclose(
                now[part][name], old, rtol=rounding, atol=rounding * old[1] * old[0] ** 0.5
            )
        ]


def _saved_states(history: Segment, rows: Array) -> list[State]:
    names = ("log_likelihood_estimate", "estimate_particles", "estimate_seed")
    columns = history.columns
    return [
        State(columns["position"][row], np.nan, *(columns[name][row].item() for name in names))
        for row in rows
    ]


def _repeat(sampler: Sampler, state: State) -> State:
    try:
        return sampler.repeat(state)
    except EstimatorError as error:
        refuse(f"the estimator fails at a saved draw ({error})")


def _in_earlier_ways(core: Core, sampler: Sampler, state: State, found: float) -> float:
    """Return the saved estimate if an earlier release's way repeats it, and else ``found``."""
    from pymc_apm.compat.filters import earlier_ways

    for way in earlier_ways(core.estimator):
        with way():
            if same_estimate(_repeat(sampler, state).log_estimate, state.log_estimate):
                return state.log_estimate
    return found


def verify(
    core: Core, point: Point, chains: list[list[Segment]], tune: int, recorder: OriginRecorder
) -> None:
    """Refuse a model or an estimator that does not give the chains' saved densities."""
    origins = [segment.origin or {} for segments in chains for segment in segments]
    others = [o.get("versions", {}) for o in origins if o.get("versions") != versions()]
    histories, chain, repeats = [join(segments) for segments in chains], core.new_chain(point), True
    version = core.engine.version
    if any((history.columns["estimator_version"] != version).any() for history in histories):
        others.append((others or [versions()])[-1] | {"pymc_apm": "with an earlier estimator"})
    for segments, history in zip(chains, histories, strict=True):
        chain.restore(history.snapshot)
        sampler = chain.sampler
        last, again = sampler.state, _repeat(sampler, sampler.state)
        # PyMC has computed some constants in single precision.
        slack = 1e-6 * (last.position.size + abs(last.log_prior))
        is_older = (segments[-1].origin or {}).get("versions") != versions()
        if not same_estimate(again.log_prior, last.log_prior) and not (
            is_older and abs(again.log_prior - last.log_prior) < slack
        ):
            refuse("the model's priors or observed data have changed")
        seeds, rows = np.unique(history.columns["estimate_seed"], return_index=True)
        for state in (last, *_saved_states(history, rows[seeds != NO_SEED][:_REPEATS])):
            found = (again if state is last else _repeat(sampler, state)).log_estimate
            if not same_estimate(found, state.log_estimate) and others:
                found = _in_earlier_ways(core, sampler, state, found)
            if not same_estimate(found, state.log_estimate):
                repeats = False
                # Carried normals depend on no random stream.
                rounded = resemblance.is_rounding(found, state.log_estimate)
                if not others or (state.normals is not None and not rounded):
                    refuse(_OTHER_ESTIMATES)
    if not others:
        return
    if not repeats:
        _verify_roughly(core, sampler, chains, histories, tune, recorder)
    changed = [f"{name} {v}" for name, v in others[-1].items() if v != versions().get(name)]
    log.warning(
        "The checkpoint was saved with %s. %s, so the run resumes. It stays exact, though its new "
        "draws may differ from those of an unbroken run.",
        f"other versions ({', '.join(changed)})" if changed else "versions that it does not record",
        "Its estimates come out the same" if repeats else "Its estimates agree within their noise",
    )


def _verify_roughly(
    core: Core,
    sampler: Sampler,
    chains: list[list[Segment]],
    histories: list[Segment],
    tune: int,
    recorder: OriginRecorder,
) -> None:
    noted = [segments[-1] for segments in chains if segments[-1].origin]
    if changes := [name for segment in noted for name in recorder.changes(segment)]:
        refuse(f"the estimator or its data have changed ({changes[0]})")
    trials, ways = [], EstimatorVersions(core)
    for history in histories:
        seeds = history.columns["estimate_seed"]
        rows = resemblance.rows_to_try(len(seeds), tune, len(histories))
        rows = rows[seeds[rows] != NO_SEED]
        _, firsts, counts = np.unique(seeds[rows], return_index=True, return_counts=True)
        states = _saved_states(history, rows[firsts])
        for row, state, count in zip(rows[firsts], states, counts, strict=True):
            with ways.of(history.columns["estimator_version"][row]):
                again = _repeat(sampler, state).log_estimate
                fresh = _repeat(sampler, replace(state, seed=state.seed + 1)).log_estimate
            trials.append(resemblance.Trial(state, again, fresh, count, row >= tune))
    steady = False
    if not noted:
        from pymc_apm.compat.first_release import has_steady_stream

        steady = has_steady_stream(core.estimator)
    sigmas = [history.columns["sigma_hat"][-1] for history in histories]
    sigma = np.inf if noted or np.isnan(sigmas).any() else max(0.3, *sigmas)
    if trials and not resemblance.agree(trials, steady, sigma):
        refuse(_OTHER_ESTIMATES)
