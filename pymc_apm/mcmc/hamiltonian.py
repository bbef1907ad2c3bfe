"""Hamiltonian proposals on a surrogate π̃ of the posterior: the prior times an approximation.

NUTS is reversible for π̃. So as a proposal it has q(θ | ϑ) / q(ϑ | θ) = π̃(θ) / π̃(ϑ), and the
transition corrects for whatever π̃ gets wrong: Liu's (2001) surrogate transition. All that it needs
is that π̃ and its "gradient" are functions of θ alone.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc import nuts
from pymc_apm.mcmc.mixture import inverse_of
from pymc_apm.mcmc.protocols import Candidate, Surrogate, SurrogatePoint
from pymc_apm.numerics.kernels import Routine, table_of
from pymc_apm.numerics.steps import Shortcut


@dataclass(frozen=True)
class Hamiltonian:
    """The tuning of the trajectories, which move the given ``places`` of a position, or all.

    ``root`` is a Cholesky factor, or the diagonal of one. To make up for the bias of the
    approximation, log π̃ gains ``tilt`` · θ, held within the ``tilt_range``.
    """

    places: Array | None
    mean: Array
    root: Array
    step_size: float
    tilt: Array | None = None
    doublings: int = nuts.MOST_DOUBLINGS
    tilt_range: Array | None = None

    @cached_property
    def inverse_root(self) -> Array:
        return inverse_of(self.root)

    @property
    def conditional_sds(self) -> Array:
        """Of each place that moves, given the others."""
        return 1 / np.linalg.norm(np.atleast_2d(self.inverse_root), axis=0)

    @cached_property
    def dynamics(self) -> nuts.Dynamics:
        low, high = (0.0, 0.0) if self.tilt_range is None else self.tilt_range.tolist()
        places = np.arange(self.mean.size) if self.places is None else self.places
        return nuts.Dynamics(
            places=np.array(places, np.uint32),  # unsigned, so that kernels need not check them
            mean=np.array(self.mean),
            root=np.array(self.root, ndmin=2, order="C"),
            tilt=np.zeros(self.mean.size) if self.tilt is None else np.array(self.tilt),
            lowest_tilt=low,
            highest_tilt=high,
        )

    def tilt_at(self, position: Array) -> float:
        """Return what the tilt adds to log π̃."""
        *_, tilt, low, high = self.dynamics
        return min(max(float(tilt.dot(self.moved(position))), low), high)

    def moved(self, positions: Array) -> Array:
        """Return the places that move, of a position or of each row."""
        return positions if self.places is None else positions[..., self.places]

    def placed(self, values: Array, position: Array) -> Array:
        """Undo `moved`, with the other places from ``position``."""
        position = position.copy()
        position[self.dynamics.places] = values
        return position


class Trajectory(NamedTuple):
    """What warm-up learns from. The log densities are tilted, and the gradients are not."""

    start_log_density: float
    end: Array
    end_log_density: float
    steps: int
    has_diverged: bool
    acceptance: float  # the mean chance that a step would have been accepted by itself
    positions: Array  # the end, and some points on the way
    gradients: Array


class Nuts:
    """One chain's trajectories: each goes from ``position``, and fills in the ``candidate``."""

    def __init__(
        self, surrogate: Surrogate, position: Array, candidate: Candidate, moving: int, kept: int
    ) -> None:
        self._position, self._candidate = position, candidate
        self._room = room = nuts.Room.empty(position.size, moving, kept)
        steps = functools.partial(surrogate.steps, room.here)
        self._surrogate = Shortcut(steps, functools.partial(_complete, surrogate, room.here))
        self._routine: Routine | None = None

    def routine(self, hamiltonian: Hamiltonian, step_size: float) -> Routine:
        """Return the routine that makes a trajectory under this tuning, and no longer any other."""
        assert hamiltonian.mean.size == self._room.spare.size
        tuning = hamiltonian.dynamics, float(step_size), hamiltonian.doublings
        arguments = *tuning, self._surrogate, self._room, self._position, self._candidate
        if self._routine is None:
            self._routine = Routine(nuts.trajectory, *arguments)
        else:
            self._routine.bind(*arguments)
        return self._routine

    def forget(self) -> None:
        """Drop what is known of the surrogate, which has changed."""
        self._room.start.position[:] = self._room.end.position[:] = math.nan

    def take_counts(self) -> tuple[int, int, float]:
        """Return the steps, the divergences and the summed acceptance since the last time."""
        table = table_of(self._room.report)
        steps, divergences, _, _, _, acceptance, *_ = table.item()
        table.fill(0)
        return steps, divergences, acceptance

    def explore(self, hamiltonian: Hamiltonian, step_size: float) -> Trajectory:
        """Make a trajectory for warm-up."""
        room = self._room
        self.routine(hamiltonian, step_size)()
        kept = slice(room.report["kept_points"])
        steps, divergences, acceptance = self.take_counts()
        start, end = (
            float(point.log_density[0]) + hamiltonian.tilt_at(point.position)
            for point in (room.start, room.end)
        )
        return Trajectory(
            start_log_density=start,
            end=room.end.position.copy(),
            end_log_density=end,
            steps=steps,
            has_diverged=divergences > 0,
            acceptance=acceptance / max(steps, 1),
            positions=np.concatenate([room.end.position[None], room.positions[kept]]),
            gradients=np.concatenate([room.end.gradient[None], room.gradients[kept]]),
        )


@np.errstate(all="ignore")
def _complete(surrogate: Surrogate, point: SurrogatePoint) -> None:
    point.log_density[0], point.gradient[:] = surrogate(point.position.copy())
