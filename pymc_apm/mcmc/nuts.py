"""The No-U-Turn sampler on a surrogate π̃ (Hoffman and Gelman 2014; multinomial, Betancourt 2017).

With θ = mean + root z, a step turns (z, p) exactly under the standard normal, between two half
kicks from the rest of π̃ (Shahbaba, Lan, Johnson and Neal 2014). Near a Gaussian posterior, three
such steps make a whole trajectory in any dimension.

The trajectory doubles, forwards or backwards, until it or a half, a quarter and so on of the new
part makes a U-turn. The parts that still wait for their neighbour lie on a stack.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.protocols import Candidate, SurrogatePoint
from pymc_apm.numerics.kernels import (
    DONE,
    RAISED,
    Record,
    Routine,
    call,
    kernel,
    new_record,
    subroutine,
)
from pymc_apm.numerics.vector_math import uniform
from pymc_apm.numerics.vectors import add_multiple, copy_into, dot, log_add, summing

MOST_DOUBLINGS = 10
_JITTER = 0.15  # of the step size, against resonance
#: A long step fails far out in a tail that is not Gaussian, such as the log of a scale has, and the
#: chain would stick there. So a share of the trajectories takes this step at most.
_CAREFUL_SHARE, _CAREFUL_STEP = 0.12, 0.4
_KEPT, _DIVERGENT = 3.0, 1000.0  # errors in the energy
_ENDED = 2  # beside `DONE` and `RAISED`: by a U-turn or a divergence

_COUNTS = ("steps", "divergences", "kept_points", "seed", "uniforms")
_SUMS = ("acceptance", "energy", "new_log_weight")
#: The first two and ``acceptance``, the sum of the steps' own chances, add up over trajectories.
_REPORT = np.dtype([*((name, np.int64) for name in _COUNTS), *((name, float) for name in _SUMS)])


class Dynamics(NamedTuple):
    """A `Hamiltonian` as arrays. A diagonal ``root`` is one row."""

    places: Array
    mean: Array
    root: Array
    tilt: Array
    lowest_tilt: float
    highest_tilt: float


class Room(NamedTuple):
    """Working arrays, and the results."""

    here: SurrogatePoint  # which the surrogate's routine completes
    start: SurrogatePoint
    end: SurrogatePoint  # the draw from the trajectory
    drawn: SurrogatePoint  # and that from its newest half
    z: Array  # at the backward and the forward end, like the next two
    momentum: Array
    force: Array
    first: Array  # by part on the stack: its first momentum, its last, and the sum of all
    last: Array
    total: Array
    spare: Array
    positions: Array  # a random choice of the points that kept their energy, for warm-up
    gradients: Array
    report: Record

    @classmethod
    def empty(cls, dimension: int, moving: int, kept_points: int) -> "Room":
        return cls(
            here=SurrogatePoint.empty(dimension),
            start=SurrogatePoint.empty(dimension),
            end=SurrogatePoint.empty(dimension),
            drawn=SurrogatePoint.empty(dimension),
            z=np.zeros((2, moving)),
            momentum=np.zeros((2, moving)),
            force=np.zeros((2, moving)),
            first=np.zeros((MOST_DOUBLINGS + 2, moving)),
            last=np.zeros((MOST_DOUBLINGS + 2, moving)),
            total=np.zeros((MOST_DOUBLINGS + 2, moving)),
            spare=np.zeros(moving),
            positions=np.zeros((kept_points, dimension)),
            gradients=np.zeros((kept_points, dimension)),
            report=new_record(_REPORT),
        )


@kernel
def trajectory(
    dynamics: Dynamics, step_size: float, doublings: int, surrogate: Routine, room: Room,
    position: Array, candidate: Candidate,
) -> int:  # fmt: skip
    """Make one transition of NUTS from ``position``, and propose its result as the candidate."""
    if _start_at(position, surrogate, room) == RAISED:
        return RAISED
    report = room.report
    report.seed, report.uniforms, report.kept_points = candidate.values.seed, 0, 0
    size = step_size * (1 + _JITTER * (2 * _uniform(report) - 1))
    if _uniform(report) < _CAREFUL_SHARE:
        size = min(size, _CAREFUL_STEP)
    at_start, log_weight = _draw_momentum(dynamics, room), 0.0
    for depth in range(doublings if at_start > -math.inf else 0):
        side = 1 if _uniform(report) < 0.5 else 0
        # The trajectory so far is the bottom of the stack.
        copy_into(room.first[0], room.momentum[1 - side])
        copy_into(room.last[0], room.momentum[side])
        outcome = _extend(dynamics, surrogate, room, side, size if side else -size, 1 << depth)
        if outcome == RAISED:
            return RAISED
        if outcome == _ENDED:
            break
        if math.log(_uniform(report)) < report.new_log_weight - log_weight:
            _copy_point(room.end, room.drawn)
        log_weight = log_add(log_weight, report.new_log_weight)
        if _join_turns(room, np.int64(0)):
            break
    copy_into(candidate.position, room.end.position)
    candidate.values.log_q_ratio = at_start - _log_density(dynamics, room.end, room.spare)
    return DONE


@subroutine
def _start_at(position: Array, surrogate: Routine, room: Room) -> int:
    """Fill in the start and the end. The position is usually one of those from the last time."""
    if _are_equal(position, room.end.position):
        _copy_point(room.start, room.end)
    elif not _are_equal(position, room.start.position):
        copy_into(room.here.position, position)
        if call(surrogate) == RAISED:
            return RAISED
        _copy_point(room.start, room.here)
    _copy_point(room.end, room.start)
    copy_into(room.here.position, position)  # for the places that do not move
    return DONE


@subroutine
def _draw_momentum(dynamics: Dynamics, room: Room) -> float:
    """Put both ends of the trajectory at its start; return the log density there."""
    z, p, root, report = room.z[0], room.momentum[0], dynamics.root, room.report
    for i in range(z.size):
        offset = room.start.position[dynamics.places[i]] - dynamics.mean[i]
        if root.shape[0] == 1:
            z[i] = offset / root[0, i]
        else:
            z[i] = (offset - dot(z[:i], root[i])) / root[i, i]
        p[i] = math.sqrt(-2 * math.log(_uniform(report))) * math.cos(math.tau * _uniform(report))
    log_density = _log_density(dynamics, room.start, room.spare)
    _fill_force(root, room.spare, z, room.force[0])
    copy_into(room.z[1], z)
    copy_into(room.momentum[1], p)
    copy_into(room.force[1], room.force[0])
    copy_into(room.total[0], p)
    report.energy = 0.5 * dot(p, p) - log_density
    return log_density


@subroutine
def _extend(
    dynamics: Dynamics, surrogate: Routine, room: Room, side: int, size: float, steps: int
) -> int:
    """Add steps to one side, and leave them as the second part on the stack."""
    z, p, force, report = room.z[side], room.momentum[side], room.force[side], room.report
    root, cosine, sine, top = dynamics.root, math.cos(size), math.sin(size), 0
    report.new_log_weight = -math.inf
    for step in range(steps):
        add_multiple(p, size / 2, force)
        for i in range(z.size):
            z[i], p[i] = cosine * z[i] + sine * p[i], cosine * p[i] - sine * z[i]
        for i in range(z.size):
            offset = root[0, i] * z[i] if root.shape[0] == 1 else dot(z[: i + 1], root[i])
            room.here.position[dynamics.places[i]] = dynamics.mean[i] + offset
        if call(surrogate) == RAISED:
            return RAISED
        log_density = _log_density(dynamics, room.here, room.spare)
        _fill_force(root, room.spare, z, force)
        add_multiple(p, size / 2, force)

        log_weight = report.energy - 0.5 * dot(p, p) + log_density
        report.steps += 1
        if not -_DIVERGENT < log_weight < math.inf:
            report.divergences += 1
            return _ENDED
        _weigh(room, log_weight)

        if step % 2 == 0:
            top += 1
            copy_into(room.first[top], p)
            if steps == 1:
                copy_into(room.last[top], p)
                copy_into(room.total[top], p)
            continue
        if _pair_turns(room, top, p):
            return _ENDED
        done = (step + 1) // 2
        while done % 2 == 0:  # the two upper parts are equally long
            top, done = top - 1, done // 2
            if _join_turns(room, top):
                return _ENDED
    return DONE


@subroutine
def _weigh(room: Room, log_weight: float) -> None:
    """Let the latest point be drawn by its share of the weight so far, and be kept for warm-up."""
    report = room.report
    report.acceptance += math.exp(min(log_weight, 0.0))
    report.new_log_weight = log_add(report.new_log_weight, log_weight)
    if _uniform(report) < math.exp(log_weight - report.new_log_weight):
        _copy_point(room.drawn, room.here)
    if log_weight > -_KEPT and len(room.positions):  # reservoir sampling
        row = report.kept_points
        report.kept_points += 1
        if row >= len(room.positions):
            row = int(_uniform(report) * report.kept_points)
        if row < len(room.positions):
            copy_into(room.positions[row], room.here.position)
            copy_into(room.gradients[row], room.here.gradient)


@summing
def _pair_turns(room: Room, top: int, p: Array) -> bool:
    """Do `_join_turns` for two single steps, of which the stack holds the first momentum alone."""
    first, last, total = room.first[top], room.last[top], room.total[top]
    a = b = 0.0
    for i in range(p.size):
        a, b = a + first[i] * (first[i] + p[i]), b + p[i] * (first[i] + p[i])
    for i in range(p.size):
        total[i] = first[i] + p[i]
    copy_into(last, p)
    return min(a, b) <= 0


@summing
def _join_turns(room: Room, old: int) -> bool:
    """Join a part with the next one up; say if they make a U-turn, as a whole or at the joint.

    A stretch turns if the momentum at either end points against the sum of its momenta.
    """
    first, last, total = room.first[old], room.last[old], room.total[old]
    new_first, new_last, new_total = room.first[old + 1], room.last[old + 1], room.total[old + 1]
    a = b = c = d = e = f = 0.0
    for i in range(first.size):
        whole = total[i] + new_total[i]
        a, b = a + first[i] * whole, b + new_last[i] * whole
        old_and_one = total[i] + new_first[i]
        c, d = c + first[i] * old_and_one, d + new_first[i] * old_and_one
        one_and_new = last[i] + new_total[i]
        e, f = e + last[i] * one_and_new, f + new_last[i] * one_and_new
    add_multiple(total, 1.0, new_total)
    copy_into(last, new_last)
    return min(a, b, c, d, e, f) <= 0


@subroutine
def _log_density(dynamics: Dynamics, point: SurrogatePoint, gradient: Array) -> float:
    """Return the tilted log π̃, and fill in its gradient along the places that move."""
    added = 0.0
    for i in range(gradient.size):
        gradient[i] = point.gradient[dynamics.places[i]]
    for i in range(gradient.size if dynamics.lowest_tilt < dynamics.highest_tilt else 0):
        added += dynamics.tilt[i] * point.position[dynamics.places[i]]
    if dynamics.lowest_tilt < added < dynamics.highest_tilt:
        add_multiple(gradient, 1.0, dynamics.tilt)
    return point.log_density[0] + min(max(added, dynamics.lowest_tilt), dynamics.highest_tilt)


@subroutine
def _fill_force(root: Array, gradient: Array, z: Array, force: Array) -> None:
    """Fill in the gradient in z of log π̃ + |z|² / 2."""
    if root.shape[0] == 1:
        for i in range(z.size):
            force[i] = z[i] + root[0, i] * gradient[i]
        return
    copy_into(force, z)
    for i in range(z.size):
        add_multiple(force, gradient[i], root[i, : i + 1])


@subroutine
def _copy_point(out: SurrogatePoint, source: SurrogatePoint) -> None:
    copy_into(out.position, source.position)
    copy_into(out.gradient, source.gradient)
    out.log_density[0] = source.log_density[0]


@subroutine
def _are_equal(first: Array, second: Array) -> bool:
    are_equal = True
    for i in range(first.size):
        are_equal &= first[i] == second[i]
    return are_equal


@subroutine
def _uniform(report: Record) -> float:
    report.uniforms += 1
    return uniform(np.uint64(report.seed), report.uniforms)
