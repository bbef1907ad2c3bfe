"""`sample`: like ``pm.sample``, for runs that must survive a crash or spread over machines."""

import contextlib
import multiprocessing
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pymc.util import RandomState

from pymc_apm.chain.filter_audit import find_difference
from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.filter_mode import filters_in
from pymc_apm.runs.checkpoints import identity
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.checkpoints.folder import Checkpoint, opened
from pymc_apm.runs.executors import Dispatcher
from pymc_apm.runs.scheduler import Record, Scheduler
from pymc_apm.runs.segments import join
from pymc_apm.step import stand_ins
from pymc_apm.step.core import Core, core_of
from pymc_apm.workers.pool import Workers

_OF_ESTIMATOR = ("estimator", "n_particles", "max_particles")


def sample(
    draws: int = 1000,
    *,
    step: BlockedStep,
    tune: int | None = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: RandomState = None,
    progressbar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    executor: Any = None,
    initvals: Any = None,
    discard_tuned_samples: bool = True,
) -> Any:
    """Sample like ``pm.sample``, with checkpoints, on any executor.

    The same seed gives the same draws as ``pm.sample``, wherever the chains run and however often
    they are interrupted, unless the step takes on variables that it had left to NUTS.

    Parameters
    ----------
    draws : int, default 1000
        Draws to keep per chain. Asking a finished checkpoint for more extends it.
    step : APM or PM
        It must own every free variable of its model. A step with ``marginalize`` takes on any
        that it had left to NUTS.
    tune, chains, random_seed, progressbar, initvals, discard_tuned_samples
        As for ``pm.sample``. On resuming, ``chains``, ``random_seed`` and ``initvals`` default to
        the saved run's.
    cores : int, optional
        How many processes to use, or how many tasks to keep under way on an executor. Those
        beyond one per chain compute estimates ahead. The default is as for ``pm.sample``; on a
        Dask cluster it is all the threads, and on another executor one per chain.
    checkpoint : path, optional
        A folder to save the run in. If it already holds this run, sampling resumes.
    checkpoint_every : float, default 60
        Seconds between saves. A save waits for the end of a draw.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the chains, in place of local processes. Workers need pymc_apm
        installed, but no shared disk.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns. After Ctrl-C, the draws so far.

    Raises
    ------
    CheckpointError
        If the folder holds another run, is damaged, is in use, or cannot be written to.
    """
    core = _checked_core(step)
    draws, tune = (
        whole_number("draws", draws),
        whole_number("tune", 1000 if tune is None else tune, least=0),
    )
    chains = None if chains is None else whole_number("chains", chains)
    usual = min(4, (os.cpu_count() or 2) // 2 or 1)
    if chains and multiprocessing.get_all_start_methods()[0] != "fork":
        usual = min(usual, chains)  # a script of one chain may lack the guard that spawning needs
    workers = Workers(usual if cores is None and executor is None else cores, executor)
    every = positive_number("checkpoint_every", checkpoint_every, or_zero=True)

    with contextlib.nullcontext() if checkpoint is None else opened(checkpoint) as store:
        plan = store.read_plan() if store else None
        core = _with_stored_choice(core, plan)
        chains = chains or (len(plan["keys"]) if plan else max(2, cores or usual))
        starts = stand_ins.chain_starts(core.target, chains, random_seed, initvals)
        records = [Record(key, point) for key, point in starts]
        core.bind(records[0].point)
        core.check_data()
        if store:
            store.recorder = identity.OriginRecorder(core)
        if store and plan:
            _resume(store, plan, core, records, tune, random_seed is not None, initvals is not None)
        elif store:
            store.write_plan(_plan(core, records, tune))

        scheduler = Scheduler(records, tune, tune + draws, store, every)
        try:
            with Dispatcher(core, workers, chains) as dispatcher:
                scheduler.run(dispatcher, progressbar)
        except KeyboardInterrupt:
            kept = [chain for chain, record in enumerate(records) if record.done > tune]
            if not kept:
                raise
            records = [records[chain] for chain in kept]
            if isinstance(initvals, Sequence):
                initvals = [initvals[chain] for chain in kept]
    return stand_ins.build_result(
        core,
        [join(record.segments).columns for record in records],
        initvals=initvals,
        draws=min(draws, *(record.done - tune for record in records)),
        tune=tune,
        seconds=scheduler.seconds,
        discard_tuned_samples=discard_tuned_samples,
    )


def _checked_core(step: object) -> Core:
    core = core_of(step)
    if core is None:
        raise TypeError(
            f"pymc_apm.sample runs one APM or PM step, not {type(step).__name__}. "
            "For any other step, or several, use pm.sample."
        )
    model = core.model
    taken = set(core.variables)
    if others := [value for value in model.value_vars if value not in taken]:
        if core.part.is_derived:
            return core.owning_all()
        names = [model.values_to_rvs[value].name for value in others]
        raise ValueError(
            f"pymc_apm.sample needs a step that owns every free variable, and this one leaves out "
            f"{names}. Pass vars=model.free_RVs to the step, or use pm.sample, which gives them to "
            "another step method."
        )
    return core


def _with_stored_choice(core: Core, plan: dict[str, Any] | None) -> Core:
    """Return a core that integrates out what the stored run did, if that was the step's choice."""
    if not plan or not core.part.is_derived:
        return core
    if "latent" in plan:
        return core.integrating(plan["latent"], plan.get("is_filter", False)).owning_all()
    if not core.is_chosen:
        return core.integrating([rv.name for rv in core.part.latent]).owning_all()
    from pymc_apm.compat.second_release import as_then_chosen

    return as_then_chosen(core).owning_all()


def _plan(core: Core, records: list[Record], tune: int) -> dict[str, Any]:
    plan = {
        "settings": identity.describe(core, records[0].point, tune, len(records)),
        "latent": [rv.name for rv in core.part.latent],
        "is_filter": core.part.is_filter,
        "keys": [record.key for record in records],
        "starts": np.array([core.target.flatten(record.point) for record in records]),
    }
    for name, usual in core.part.start.items():  # a search may need the initvals again
        starts = np.array([record.point[name] for record in records])
        if not (starts == usual).all():
            plan[f"starts of {name}"] = starts
    return plan


def _compare_filters(core: Core, record: Record) -> None:
    """Refuse kept draws from compiled code that differs from NumPy. Earlier releases kept them."""
    chain = core.new_chain(record.point)
    chain.restore(record.segments[-1].snapshot)
    sampler = chain.sampler
    with filters_in(sampler.mode):
        problem = find_difference(sampler, [sampler.state.position], np.random.default_rng(0))
    if problem:
        raise CheckpointError(
            f"The checkpoint's draws may be wrong. They come from a particle filter, and {problem} "
            "Sample again in a new folder."
        )


def _resume(
    store: Checkpoint,
    plan: dict[str, Any],
    core: Core,
    records: list[Record],
    tune: int,
    has_seed: bool,
    has_initvals: bool,
) -> None:
    """Fill the records from the checkpoint, if it is this run's."""
    current = _plan(core, records, tune)
    # The limits on N that a derived estimator brings may differ between releases.
    ignored = _OF_ESTIMATOR if core.part.is_derived and core.settings.adapts_particles else ()
    identity.compare(
        {k: v for k, v in plan["settings"].items() if k not in ignored}, current["settings"]
    )
    if has_seed and plan["keys"] != current["keys"]:
        identity.refuse("its random_seed differs")
    if has_initvals and not np.allclose(plan["starts"], current["starts"], rtol=1e-6, atol=1e-12):
        identity.refuse("its initvals differ")
    for chain, record in enumerate(records):
        record.key = plan["keys"][chain]
        record.point = record.point | core.target.unflatten(plan["starts"][chain])
        for name, usual in core.part.start.items():
            starts = plan.get(f"starts of {name}")
            record.point[name] = usual if starts is None else np.asarray(starts[chain])
        record.segments = store.read_chain(chain, record.key)
        record.saved = len(record.segments)
    started = [record for record in records if record.segments]
    if started:
        identity.verify(
            core, started[0].point, [record.segments for record in started], tune, store.recorder
        )
    for record in started:
        if record.done > tune:
            _compare_filters(core, record)
