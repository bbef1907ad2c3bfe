"""The one interface through which the other rooms use a step."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_apm.arrays import Array
from pymc_apm.estimators.captured import as_numbers, captured, holdings
from pymc_apm.marginal.guard import Place
from pymc_apm.mcmc.chain import STATISTICS, Chain
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import Estimator, Params, Values
from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.mcmc.messages import Concerns, to_flags
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import PRIOR_GUARD
from pymc_apm.step.arguments import check_dimension
from pymc_apm.step.shared_data import check_data, observed_data
from pymc_apm.step.target import ModelTarget, Point
from pymc_apm.step.wrapped import check_wrapped

#: The kept draws at which a derived estimator is checked against the model.
_INSPECTED = {1, 300, 3000, 30_000}
#: Among the kept draws that meet an estimate near zero, those whose proposal is checked.
_INSPECTED_LOW = {3**power for power in range(12)}
_LARGE_MOVE = 3.0  # in steps of the random walk


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _one_thread() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


def position_name(rv: Any) -> str:
    """Name the statistic that holds a variable on the sampler's scale."""
    return f"position_of_{rv.name}".replace("/", "_")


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
        self._position_parts: dict[str, slice] = {}

    def set_up(self) -> None:
        """Compile, and refuse what would give a wrong posterior."""
        point = self.model.initial_point(random_seed=0)
        self.bind(point)
        self.check_data()
        if not self.engine:
            check_wrapped(self.target, point, self.estimator, self._engines, self._concerns)
        elif self.derived:
            pairs = zip(self.target.variables, self.target.parts, strict=True)
            self._position_parts = {position_name(rv): part for rv, part in pairs}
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
    def statistics(self) -> dict[str, tuple[type, list[int]]]:
        """The name, type and shape of each statistic of a draw."""
        scalars = STATISTICS | dict.fromkeys(self._position_names, np.float64)
        found: dict[str, Any] = {name: (dtype, []) for name, dtype in scalars.items()}
        for name, part in self._position_parts.items():
            found[name] = np.float64, [part.stop - part.start] * (part.stop - part.start != 1)
        return found

    def position_statistics(self, position: Array) -> dict[str, Any]:
        """Return the statistics that let an estimate be repeated.

        The posterior will not do for that. PyMC transforms its draws with other rounding, which a
        chaotic estimate notices, and Bambi rewrites some variables of a model and drops others.
        """
        if self.derived:
            # New data may have changed the shapes since the statistics were declared.
            is_valid = self.target.parts == list(self._position_parts.values())
            return {
                name: position[part].squeeze() if is_valid else np.nan
                for name, part in self._position_parts.items()
            }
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

    def _place(self, position: Array) -> Place:
        target = self.target
        describe = functools.partial(target.describe, position)
        return Place(target.full_point(position), *target.evaluate(position), describe)

    def _guard(self, chain: Chain) -> None:
        """Check a derived estimator at a few kept draws, and at proposals around them."""
        walker, is_due = chain.walker, chain.draws in _INSPECTED
        is_low = walker.far_below is not None and chain.watchers.low_draws in _INSPECTED_LOW
        if not (is_due or is_low):
            return
        state, proposal, guard = walker.state, walker.tuning.proposal, self.derived.guard
        here, rng = self._place(state.position), chain.side_generator(purpose=1)
        proposals: list[Any] = [walker.far_below] if is_low else []
        if is_due:
            guard.inspect(here, state, rng, chain.outbox)
            move = proposal.root @ rng.standard_normal(state.position.size)
            proposals.append(state.position + _LARGE_MOVE * proposal.scale * move / move.size**0.5)
        for there in map(self._place, proposals):
            if there.log_prior > here.log_prior - PRIOR_GUARD:
                guard.inspect_proposal(here, there, state, rng, chain.outbox)

    def draw(self, chain: Chain) -> tuple[dict[str, Any], Point]:
        """Make one draw; return its statistics and its latent variables."""
        stats = chain.draw()
        if not self.derived:
            return stats, {}
        if not chain.warming_up:
            self._guard(chain)
        state = chain.walker.state
        point = functools.partial(self.target.full_point, state.position)
        latent = self.derived.latent_values(state.latent, point, chain.side_generator)
        stats["message_flags"] |= to_flags(chain.outbox.sent)
        return stats, latent


def core_of(step: Any) -> Any:
    """Return the `Core` of an `APM` or `PM` step, and None for anything else."""
    core = getattr(step, "_core", None)
    return core if isinstance(core, Core) else None
