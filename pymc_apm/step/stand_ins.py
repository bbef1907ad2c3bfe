"""Using the two ends of ``pm.sample`` for chains that run elsewhere.

Stand-in steps learn how PyMC would seed and start each chain, and play finished chains back to
it. Seeding and the result then match ``pm.sample`` in any version, through public hooks alone.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.step_methods.compound import BlockedStep, StepMethodState

from pymc_apm.arrays import Array
from pymc_apm.mcmc.chain import STATISTICS
from pymc_apm.mcmc.streams import draw_key
from pymc_apm.step.core import Core
from pymc_apm.step.target import ModelTarget, Point


class _StandIn(BlockedStep):
    _state_class = StepMethodState

    def __init__(self, vars: Any, **_: Any) -> None:
        self.vars = vars
        self.rng = np.random.default_rng(0)
        self.chain, self.draw = -1, 0

    def set_rng(self, rng: Any) -> None:
        self.rng, self.chain, self.draw = rng, self.chain + 1, 0

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def run(self, model: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            short = "number of samples is too small|More chains|chain dimension to be longer"
            warnings.filterwarnings("ignore", message=f".*({short}).*")
            return pm.sample(
                model=model,
                step=self,
                cores=1,
                quiet=True,
                progressbar=False,
                compute_convergence_checks=False,
                **options,
            )


class _StartRecorder(_StandIn):
    starts: list[tuple[list[int], Point]]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.starts.append((draw_key(self.rng), point))
        return point, []


class _Player(_StandIn):
    core: Core
    chains: list[dict[str, Array]]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        columns, draw = self.chains[self.chain], self.draw
        self.draw += 1
        stats = {name: columns[name][draw] for name in STATISTICS}
        position = columns["position"][draw]
        stats |= self.core.position_statistics(position) | self.core.aliases(stats)
        values = self.core.engine.values
        latent = {v.name: np.asarray(columns[f"latent {v.name}"][draw]) for v in values}
        return point | self.core.target.unflatten(position) | latent, [stats]


def declare_statistics(step: Any, statistics: dict[str, Any]) -> None:
    """Tell PyMC the type and the shape of each statistic."""
    step.stats_dtypes_shapes = statistics
    # PyMC's default trace reads only these, so a vector's length has to be part of its type.
    step.stats_dtypes = [
        {
            name: np.dtype((dtype, tuple(shape))) if shape else dtype
            for name, (dtype, shape) in statistics.items()
        }
    ]


def chain_starts(
    target: ModelTarget, chains: int, random_seed: Any, initvals: Any
) -> list[tuple[list[int], Point]]:
    """Return the key and the first point that ``pm.sample`` would give each chain."""
    recorder = _StartRecorder(target.model.value_vars, model=target.model)
    recorder.starts = []
    recorder.run(
        target.model,
        draws=1,
        tune=0,
        chains=chains,
        random_seed=random_seed,
        initvals=initvals,
    )
    return recorder.starts


def build_result(
    core: Core,
    chains: list[dict[str, Array]],
    *,
    initvals: Any,
    draws: int,
    tune: int,
    seconds: float,
    discard_tuned_samples: bool,
) -> Any:
    """Return what ``pm.sample`` would have, from each chain's positions and statistics."""
    target = core.target
    player = _Player(core.variables, model=target.model)
    player.core, player.chains = core, chains
    declare_statistics(player, core.statistics)
    idata = player.run(
        target.model,
        draws=draws,
        tune=tune,
        chains=len(chains),
        random_seed=0,
        initvals=initvals,  # unused, but PyMC checks the start
        discard_tuned_samples=discard_tuned_samples,
    )
    for name in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        if hasattr(idata, name):
            getattr(idata, name).attrs["sampling_time"] = seconds
    log_warnings(run_convergence_checks(idata, target.model))
    return idata


def add_group(idata: Any, name: str, dataset: Any) -> None:
    """Set a group of an InferenceData or a DataTree."""
    if hasattr(idata, "add_groups") and not hasattr(idata, name):
        idata.add_groups({name: dataset})
    elif hasattr(idata, "add_groups"):
        setattr(idata, name, dataset)
    else:
        idata[name] = dataset
