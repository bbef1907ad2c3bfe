"""The `BlockedStep` under PM and APM: PyMC's hooks around one `Chain`.

A chain begins with `set_rng` in PyMC 5 and `setup_chain` in PyMC 6. Both reset everything, because
one step object serves successive chains and calls. A worker's point lives in shared memory, so the
step copies what it keeps, and returns arrays only. The statistic is ``accept_rate`` because NUTS's
``acceptance_rate`` would overwrite one of that name.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import field
from typing import Any

from pymc import Model
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator
from pytensor.graph.basic import Variable

from pymc_apm.chain.chain import STATISTICS, Chain
from pymc_apm.mcmc.estimator import Estimator
from pymc_apm.mcmc.messages import log
from pymc_apm.mcmc.state import State
from pymc_apm.mcmc.streams import draw_key
from pymc_apm.model.starts import start_functions
from pymc_apm.model.variables import Point
from pymc_apm.patches.pymc_hooks import nuts_options, show_progress
from pymc_apm.patches.pymc_sample import spare_compiling
from pymc_apm.step import progress
from pymc_apm.step.arguments import check_sources, checked_target_accept
from pymc_apm.step.choice import chosen_core, named_core
from pymc_apm.step.core import Core, make_core
from pymc_apm.step.groups import Result
from pymc_apm.step.simulators import SimulatorEstimator, check_arguments, simulators_of
from pymc_apm.step.stand_ins import declare_statistics
from pymc_apm.step.waiting import Forecast
from pymc_apm.step.warm_start import HasDraws, warm_builder
from pymc_apm.step.warning_statistic import WarningStatistic
from pymc_apm.target.trace import trace_maker
from pymc_apm.workers.payload import check_sendable
from pymc_apm.workers.pool import refuse_in_starting_worker


@dataclass_state
class PseudoMarginalState(StepMethodState):
    """Everything that changes while a chain runs."""

    tune: bool = field()
    _snapshot: dict[str, Any] | None = field()


class PseudoMarginalStep(BlockedStep):
    """What `PM` and `APM` share: all but their arguments."""

    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        **{name: (dtype, []) for name, dtype in STATISTICS.items()},
        "warning": (SamplerWarning, None),
    }
    _state_class = PseudoMarginalState

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Refuse what `BlockedStep` would otherwise act on before ``__init__`` sees it."""
        if not kwargs.get("blocked", True):
            raise ValueError(
                f"{cls.__name__} cannot use blocked=False: one estimate covers all of its "
                "variables, so they move together. Leave blocked out."
            )
        if args and (callable(args[0]) or len(args) > 1) and "estimator" not in kwargs:
            raise TypeError(f"Pass the estimator by name: {cls.__name__}(estimator=...).")
        return super().__new__(cls, *args, **kwargs)

    def _set_up(
        self,
        vars: Any,
        estimator: Any,
        marginalize: Any,
        inputs: Any,
        model: Model | None,
        rng: RandomGenerator,
        warm_start: "Result | HasDraws | None" = None,
        **options: Any,
    ) -> None:
        """Compile here, before PyMC starts its workers, so that it serves every chain."""
        model, is_unnamed = modelcontext(model), estimator is None and marginalize is None
        if simulators := simulators_of(model) if is_unnamed else []:
            check_arguments(model, vars, options["correlation"])
        check_sources(estimator, marginalize, inputs, options["correlation"])
        build: Callable[[Estimator], Core] = functools.partial(
            make_core, model, vars, inputs, options
        )
        if simulators:
            estimator = SimulatorEstimator(model, simulators)
        if warm_start is not None:
            is_race, takes_n = is_unnamed and not simulators, options["n_particles"] is None
            build = warm_builder(build, warm_start, model, is_race=is_race, takes_n=takes_n)
        if estimator is not None:
            self._core = build(estimator)
        elif marginalize is not None:
            self._core = named_core(model, marginalize, build)
        else:
            self._core = chosen_core(model, build)
        if warm_start is not None and self._core.earlier is None:
            log.info("warm_start has too few draws that fit this model, so warm-up starts afresh.")
        self._vars, self.estimator = self._core.variables, self._core.estimator
        self._warnings = WarningStatistic()
        self._nuts_options: dict[str, Any] = {}
        self._reset(rng, driven=False)
        spare_compiling(self, trace_maker(self._core.part), start_functions)
        declare_statistics(self, self._core.statistics | {"warning": (SamplerWarning, None)})

    @property
    def vars(self) -> list[Variable]:
        """The value variables that the step sets."""
        if (options := nuts_options(self)) is not None and options is not self._nuts_options:
            self._take_nuts_options(options)
        return self._vars

    @vars.setter
    def vars(self, variables: list[Variable]) -> None:
        self._vars = variables

    def _take_nuts_options(self, options: dict[str, Any]) -> None:
        """Follow the ``target_accept`` of one call of ``pm.sample``."""
        checked_target_accept(options.get("target_accept"))
        self._nuts_options = options
        if (unused := sorted(options.keys() - {"target_accept"})) and not self._core.target.others:
            log.warning(
                f"pm.sample was given options for NUTS ({', '.join(unused)}) that have no effect, "
                "since this step moves every variable. Only target_accept applies to it."
            )

    def _reset(self, rng: RandomGenerator, *, driven: bool) -> None:
        self.rng = get_random_generator(rng, copy=not driven)
        self.tune = True
        self._driven = driven
        self._chain: Chain | None = None
        self._pending: dict[str, Any] | None = None
        self._returned: Point = {}
        self._returned_state: State | None = None
        self._forecast = Forecast(self._core.settings.learns_particles)

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a new chain (PyMC 5's hook)."""
        self._reset(rng, driven=True)

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Begin a new chain (PyMC 6's hook)."""
        self._reset(rng, driven=True)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw from ``point``; return the new point and its statistics."""
        chain, target = self._chain, self._core.target
        if chain is None:
            chain = self._begin(point)
        elif target.others and target.follow_others(point):
            chain.sampler.update_prior()
        for name, value in self._returned.items():
            if point[name].tobytes() != value.tobytes():
                self._move_to(chain, point)
                break
        if chain.warming_up and not self.tune:
            chain.stop_tuning()

        started = time.monotonic()
        stats, latent = self._core.draw(chain)
        where = functools.partial(target.describe, chain.sampler.state.position)
        stats["warning"] = None
        if text := self._forecast.message(stats, time.monotonic() - started, where):
            stats["warning"] = self._wrap("slow_run", text)
        elif chain.messages.waiting:
            stats["warning"] = self._wrap(*chain.messages.waiting.pop(0))
        if chain.sampler.state is not self._returned_state:
            self._remember(chain)
        stats.update(self._position_stats, **self._core.aliases(stats))
        self._returned |= latent
        point = dict(point)
        for name, value in self._returned.items():
            point[name] = value.copy()
        return point, [stats]

    def _remember(self, chain: Chain) -> None:
        self._returned_state = state = chain.sampler.state
        self._returned = self._core.target.unflatten(state.position)
        self._position_stats = self._core.position_statistics(state.position)

    def _begin(self, point: Point) -> Chain:
        self._core.check_data()  # which may have changed since the step was made
        chain = self._core.new_chain(point, self._nuts_options.get("target_accept"))
        if self._pending is None:
            self._core.start(chain, point, draw_key(self.rng))
            self._returned = {}
        else:
            chain.restore(self._pending)
            self._remember(chain)
            if self._core.target.others:
                chain.sampler.update_prior()
        self._chain, self._pending = chain, None
        return chain

    def _move_to(self, chain: Chain, point: Point) -> None:
        """Follow a point that this step did not make."""
        core, position = self._core, self._core.target.flatten(point)
        if not self._driven:
            chain.place(position)
            return
        seen = core.seen_by_estimator
        for value in self.vars:
            if (
                value in seen
                and point[value.name].tobytes() != self._returned[value.name].tobytes()
            ):
                raise ValueError(
                    f"Another step method moved {core.model.values_to_rvs[value].name!r}, which "
                    f"{type(self).__name__} owns. It cannot see the estimated likelihood, so the "
                    "posterior would be wrong. Give each variable to one step only."
                )
        chain.sampler.update_prior(position)

    def _wrap(self, kind: str, text: str) -> SamplerWarning:
        seeds = self.rng.bit_generator.seed_seq
        run, chain = getattr(seeds, "entropy", None), getattr(seeds, "spawn_key", None)
        return self._warnings.wrap(kind, text, str(run), str(chain))

    @property
    def _snapshot(self) -> dict[str, Any] | None:
        return self._pending if self._chain is None else self._chain.snapshot()

    @_snapshot.setter
    def _snapshot(self, snapshot: dict[str, Any] | None) -> None:
        self._chain, self._pending = None, snapshot

    def __getnewargs_ex__(self) -> Any:
        refuse_in_starting_worker()
        check_sendable(self._core.estimator)
        return super().__getnewargs_ex__()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_chain": None, "_pending": self._snapshot}


show_progress(PseudoMarginalStep, progress.columns, progress.fields)
