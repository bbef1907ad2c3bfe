"""Comparing a compiled filter with its functions in plain NumPy, over the whole series.

Numba does not always mean by an expression what NumPy does. So at each time, both versions get the
same particles and the same random numbers, and must return the same states and weights. Then both
go on from NumPy's particles. Rounding therefore cannot build up in a chaotic model, and the
comparison reaches the last time even if every particle is lost on the way.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.choosing import Compiler
from pymc_apm.estimators.filter.effort import LineCounter
from pymc_apm.estimators.filter.passes import arguments_for, make_pass
from pymc_apm.mcmc.estimator import Values, copy_params
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.streams import SEED_LIMIT, Reseeder

# Many particles, so that a branch which few of them take is met: this many over all times, within
# the bounds for one time, and never fewer than the filter itself uses.
_PARTICLES, _USUAL = 100_000, (100, 2000)
# A function that loops over the particles is slow in Python. It gets so many lines for the series.
_LINES = 500_000
_FEW, _SEVERAL = 4, 32


class _Precision(NamedTuple):
    """What rounding may do: to a state, relatively; to a weight, as a share of the largest."""

    state: float
    weight: float
    nudge: float  # a relative change that is somewhat larger than rounding


_DOUBLE, _SINGLE = _Precision(1e-9, 1e-6, 1e-13), _Precision(1e-4, 1e-2, 1e-5)


class _Step(NamedTuple):
    """The outcome of one time. The largest weight is one."""

    states: Array
    increment: float
    weights: Array


class Comparison:
    """One filter at one value of its params."""

    def __init__(self, compiler: Compiler, observed: Array, seen: Array, params: Values) -> None:
        loop = compiler.loop
        assert loop is not None
        self._loop, self._observed, self._seen, self._params = loop, observed, seen, params
        self._functions = compiler.in_python()
        self._lines = LineCounter(self._functions.values())
        self._generator = Reseeder()
        self._is_single = loop.reads_single_precision(params)

    @np.errstate(all="ignore")
    def difference(self, n: int, units: int, rng: np.random.Generator) -> str:
        """Describe the first difference, in a pass of at least ``n`` particles; "" if none.

        The effort is shared among so many ``units`` of a panel.
        """
        times = self._seen.size * units
        most = max(n, int(np.clip(_PARTICLES // times, *_USUAL)))
        loops = self._loops_over_particles()
        size, last = _FEW if loops else most, None
        for t, seed in enumerate(rng.integers(SEED_LIMIT, size=self._seen.size).tolist()):
            # One particle in many can make both versions fail, where a pass with few would not.
            for count in (size, _FEW):
                x = None if last is None else _resampled(last, count, rng)
                with self._lines.counting(loops):
                    theirs = self._step(False, self._params, t, x, count, seed)
                if problem := self._judge(theirs, t, x, count, seed):
                    return f"at time index t={t}, {problem}"
                if isinstance(theirs, _Step):
                    last = theirs
                    break
            if last is None:  # there are no first states, as the filter itself will report
                return ""
            if loops:
                affordable = count * _LINES // (times * max(self._lines.count, 1))
                size = max(_FEW, min(affordable, _SEVERAL * count, most))
        return ""

    def _loops_over_particles(self) -> bool:
        """Whether more particles take more lines of Python, at the middle or the end."""
        lines = []
        for n in (_FEW, _SEVERAL):
            with self._lines.counting():
                first = self._step(False, self._params, 0, None, n, 0)
                for t in {self._seen.size // 2, self._seen.size - 1} - {0}:
                    if isinstance(first, _Step):
                        self._step(False, self._params, t, first.states, n, 0)
            lines.append(self._lines.count)
        return lines[1] > 2 * lines[0]

    def _step(
        self, is_compiled: bool, params: Values, t: int, x: Array | None, n: int, seed: int
    ) -> _Step | EstimatorError:
        """Move equally weighted particles to time ``t``, and weight them."""
        data, rng = (self._observed[: t + 1], self._seen[: t + 1]), self._generator(seed)
        arguments = arguments_for(*data, 0.0, n, report=False, history=False)
        loop, rng = (self._loop, rng) if is_compiled else (None, self._loop.dialect.in_numpy(rng))
        try:
            run = make_pass(self._functions, loop, copy_params(params), rng, arguments, t, x)
        except EstimatorError as error:
            return error
        is_lost = run.log_estimate == -math.inf
        return _Step(run.states[-1], run.log_estimate, np.ones(n) if is_lost else run.weights)

    def _judge(
        self, theirs: _Step | EstimatorError, t: int, x: Array | None, n: int, seed: int
    ) -> str:
        """Make the compiled step, and say how it differs from NumPy's by more than rounding."""
        ours = self._step(True, self._params, t, x, n, seed)
        if isinstance(theirs, EstimatorError):
            return "" if isinstance(ours, EstimatorError) else f"only NumPy {theirs}"
        if isinstance(ours, EstimatorError):
            return f"only the compiled code {ours}"
        if ours.states.shape != theirs.states.shape:
            return f"the states have the shape {ours.states.shape}, not {theirs.states.shape}"
        is_single = self._is_single or np.float32 in (ours.states.dtype, theirs.states.dtype)
        precision = _SINGLE if is_single else _DOUBLE
        if not self._describe(t, ours, theirs, precision, []):
            return ""
        # A step can magnify rounding. If so, NumPy differs from itself when the input is nudged.
        others = []
        for change in (-precision.nudge, precision.nudge):
            params = {name: _nudged(value, change) for name, value in self._params.items()}
            other = self._step(False, params, t, None if x is None else _nudged(x, change), n, seed)
            if isinstance(other, _Step):
                others.append(other)
        return self._describe(t, ours, theirs, precision, others)

    def _describe(
        self, t: int, ours: _Step, theirs: _Step, precision: _Precision, others: list[_Step]
    ) -> str:
        """Name a value that is further from NumPy's than rounding, and than the ``others`` are."""
        for part, (found, right, slack) in enumerate(_parts(ours, theirs, precision)):
            for other in others:
                slack = np.maximum(slack, 10 * _gap(other[part], right).max(axis=0))
            if not (is_off := _gap(found, right) > slack).any():
                continue
            if part:
                return (
                    f"the weights differ: the log of their mean is {ours.increment:.10g}, and in "
                    f"NumPy {theirs.increment:.10g}"
                )
            role, got, wanted = self._mover(t), found[is_off][0], right[is_off][0]
            return f"{role} gives a state of {got:.12g}, and in NumPy {wanted:.12g}"
        return ""

    def _mover(self, t: int) -> str:
        guide, blind = ("proposal", "transition") if t else ("initial_proposal", "initial")
        return guide if guide in self._functions and self._seen[t] else blind


def _parts(ours: _Step, theirs: _Step, precision: _Precision) -> Iterator[tuple[Array, ...]]:
    """Yield each field of the two steps, with the gap that rounding may leave."""
    found, right = ours.states.astype(float), theirs.states.astype(float)
    sizes = np.nan_to_num(np.abs(right), posinf=0.0)
    # A state near zero may be the difference of two numbers of the usual size.
    slack = precision.state * (sizes + np.median(sizes, axis=0))
    yield found, right, slack if theirs.states.dtype.kind == "f" else np.minimum(slack, 0.5)
    level = abs(theirs.increment) if math.isfinite(theirs.increment) else 0.0
    slack = np.array([precision.weight + precision.state * level])
    yield np.array([ours.increment]), np.array([theirs.increment]), slack
    yield ours.weights, theirs.weights, slack


def _gap(first: Array | float, second: Array) -> Array:
    """Return the distances. NaN is at none from NaN, and infinitely far from all else."""
    first = np.asarray(first, float)
    is_same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(is_same, 0.0, np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf))


def _nudged(values: Array, change: float) -> Array:
    """Scale what has been rounded. Counts and short decimals stay, as code may test for them."""
    if values.dtype.kind != "f":
        return values
    digits = values / 10.0 ** np.floor(np.log10(np.abs(values)) - 3)
    is_long = np.abs(digits - digits.round()) > 2e4 * np.finfo(values.dtype).eps
    return np.where(is_long & (values != values.round()), values * (1 + change), values)


def _resampled(step: _Step, n: int, rng: np.random.Generator) -> Array:
    """Pick by the root of the weights, since later data may favour a particle that is poor now."""
    totals = np.sqrt(step.weights).cumsum()
    return step.states[totals.searchsorted((np.arange(n) + rng.random()) / n * totals[-1])]
