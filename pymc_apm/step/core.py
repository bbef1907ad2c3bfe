"""The one interface through which the other rooms use a step."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_apm.estimators.captured import as_numbers, captured, holdings
from pymc_apm.mcmc.chain import STATISTICS, Chain
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import Array, Estimator, Params, Values
from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.mcmc.messages import Concerns, to_flags
from pymc_apm.mcmc.settings import Settings
from pymc_apm.step.arguments import check_dimension
from pymc_apm.step.shared_data import check_data, observed_data
from pymc_apm.step.target import ModelTarget, Point
from pymc_apm.step.wrapped import check_wrapped

#: The kept draws at which a derived estimator is checked against the model.
_INSPECTED = {1, 30, 300, 3000, 30_000}


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _one_thread() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


class Core:
    """A step without PyMC's hooks and without a chain: what is sampled, and how."""

    def __init__(self, target: ModelTarget, estimator: Estimator, settings: Settings) -> None:
        self.target = target
        self.model = target.model
        self.estimator = estimator
        self.engine = engine_of(estimator)
        self.settings = settings
        self.derived = target.derived
        self._concerns = Concerns()
        self._engines = [self.engine] if self.engine else []  # wrapped ones too, once checked
        self._position_names: list[str] = []

    def set_up(self) -> None:
        """Compile, and refuse what would give a wrong posterior."""
        point = self.model.initial_point(random_seed=0)
        self.bind(point)
        self.check_data()
        if not self.engine:
            check_wrapped(self.target, point, self.estimator, self._engines, self._concerns)
        elif self.engine.is_chaotic:
            names = (re.sub(r"\W+", "_", name).strip("_") for name in self.target.place_names())
            self._position_names = [f"position_{at}_{name}" for at, name in enumerate(names)]

    def check_data(self) -> None:
        """Refuse data that the model and the estimator both hold."""
        if self.derived:
            return
        held = []
        if not self.engine:
            found = list(captured(self.estimator))
            self._engines = [engine for _, value in found if (engine := engine_of(value))]
            held = [(name, data) for name, v in found if (data := as_numbers(v)) is not None]
        check_data(self.model, self._engines, held, self.target.inputs, self._concerns)

    @property
    def statistics(self) -> dict[str, type]:
        """The name and type of each statistic of a draw."""
        return STATISTICS | dict.fromkeys(self._position_names, np.float64)

    def position_statistics(self, position: Array) -> dict[str, float]:
        """Return the statistics that let a chaotic estimate be repeated to the last bit.

        The posterior will not do for that: PyMC transforms its draws with other rounding.
        """
        names = self._position_names
        values = position.tolist() if position.size == len(names) else [np.nan] * len(names)
        return dict(zip(names, values, strict=True))

    def positions_in(self, stats: Any) -> Array | None:
        """Undo `position_statistics` for a whole result, as (chain, draw, place), if it can."""
        names = self._position_names
        if len(names) != self.target.dimension or not all(name in stats for name in names):
            return None
        positions = np.stack([stats[name].transpose("chain", "draw").values for name in names], -1)
        return positions if np.isfinite(positions).all() else None

    @contextlib.contextmanager
    def as_first_released(self) -> Iterator[bool]:
        """Compute as the first release did; yield whether that differs from today."""
        with contextlib.ExitStack() as stack:
            changes = [stack.enter_context(engine.as_first_released()) for engine in self._engines]
            yield any(changes)

    def contents(self) -> dict[str, Array]:
        """Return, by name, the data of the model and of the estimator."""
        held = {name: as_numbers(value) for name, value in holdings(self.estimator).items()}
        return observed_data(self.model) | {k: v for k, v in held.items() if v is not None}

    @exclusive()
    def bind(self, point: Point) -> None:
        """Follow the model and its data as they are now, and compile what that needs."""
        target = self.target
        target.bind(point)
        check_dimension(self.settings, [rv.name for rv in target.variables], target.dimension)
        if self.engine:
            log_prior, params = target.evaluate(target.flatten(point))
            if log_prior > -np.inf:
                self.engine.prepare(params)

    def new_chain(self, point: Point) -> Chain:
        """Return a chain that has yet to be started or restored."""
        self.bind(point)
        kinds = self._concerns.union(*(engine.concerns for engine in self._engines))
        chain = Chain(self.target, self.estimator, self.settings, to_flags(kinds))
        chain.one_thread = _one_thread
        return chain

    def default_values(self) -> dict[str, Any]:
        """Bind to the model as it is now; return its initial point on the natural scale."""
        point = self.model.initial_point(random_seed=0)
        self.bind(point)
        return self.target.natural.values(self.target.flatten(point))

    def params_at(self, values: Values | None) -> Params:
        """Return the estimator's params at ``values``, by default the model's initial point."""
        known = self.default_values()
        if unknown := sorted(set(values or {}) - set(known)):
            raise KeyError(f"{unknown} are not variables of this step, which owns {list(known)}.")
        for name, value in (values or {}).items():
            known[name] = np.broadcast_to(value, known[name].shape)
        if self.derived:
            return self.target.evaluate(self.target.natural.position_function()[1](known))[1]
        return self.target.natural.params_function(known)(known)

    @property
    def variables(self) -> list[Any]:
        """The value variables that the step sets: its parameters, then any latent ones."""
        return self.target.owned + (self.derived.values if self.derived else [])

    def owning_all(self) -> "Core":
        """Return a core with the same likelihood that leaves no variable to another step."""
        latent = self.derived.values if self.derived else []
        owned = [value for value in self.model.value_vars if value not in latent]
        if set(owned) == set(self.target.owned):
            return self
        core = Core(
            ModelTarget(self.model, owned, self.target.inputs, self.derived),
            self.estimator,
            self.settings,
        )
        core.set_up()
        return core

    def _latent_values(self, chain: Chain) -> Point:
        """Return the latent variables that go with a chain's latest draw."""
        state, target = chain.walker.state, self.target

        def point() -> Point:
            return target.full_point(state.position)

        def params() -> Params:
            return target.evaluate(state.position)[1]

        if not chain.warming_up and chain.draws in _INSPECTED:
            self.derived.inspect(point(), params(), state.latent, chain.outbox)
        return self.derived.latent_values(state.latent, point, params, chain.side_generator)

    def draw(self, chain: Chain) -> tuple[dict[str, Any], Point]:
        """Make one draw; return its statistics and its latent variables."""
        stats = chain.draw()
        if not self.derived:
            return stats, {}
        latent = self._latent_values(chain)
        stats["message_flags"] |= to_flags(chain.outbox.sent)
        return stats, latent


def core_of(step: Any) -> Any:
    """Return the `Core` of an `APM` or `PM` step, and None for anything else."""
    core = getattr(step, "_core", None)
    return core if isinstance(core, Core) else None
