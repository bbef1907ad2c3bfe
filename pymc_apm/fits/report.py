"""A maximum on the natural scale: estimates, their errors, and sentences on what is not plain."""

from collections.abc import Iterable

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_apm.arrays import Array
from pymc_apm.fits.irregular import Irregularity, Kind, Maximum
from pymc_apm.fits.objective import Objective
from pymc_apm.model.graphs import is_random
from pymc_apm.model.variables import function_of
from pymc_apm.target.wiring import as_tensor

_STEP = 1e-4  # of a difference, in standard errors
_LARGEST_DERIVED = 25  # values of a Deterministic that is reported
_MOST_NAMED = 6  # values in a sentence
_MATTERS = 0.1  # a correction, in standard errors
_LEAVE_ERRORS = (Kind.LOWER_MODE, Kind.RELABELLED, Kind.UNBOUNDED_ELSEWHERE)
_MODES = (Kind.MODE, *_LEAVE_ERRORS)
_TEXTS = {
    Kind.BOUND: (
        "{names} cannot be told from a bound, as when an sd is zero. The other errors take that as "
        "known."
    ),
    Kind.SEPARATION: "{names} can grow without end, as under separation; the value is arbitrary.",
    Kind.FLAT: "The fit is flat in {names}, so the data do not identify the value shown.",
    Kind.UNBOUNDED: "There is no maximum: the fit improves without end along {names}.",
    Kind.UNBOUNDED_ELSEWHERE: "This maximum is local. The fit has no bound towards {values}.",
    Kind.MODE: "There is a second mode, {gap:.2f} lower, at {values}.",
    Kind.LOWER_MODE: "There is a second mode, {gap:.1f} lower, at {values}. The errors ignore it.",
    Kind.RELABELLED: "There is an equal mode with other labels, at {values}. The errors ignore it.",
    Kind.UNSETTLED: "The search has not settled in {names}.",
}


def listed(items: Iterable[object]) -> str:
    """Name the first few, and count the rest."""
    names = list(map(str, items))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


class Report:
    """The parameters, and the small Deterministics of those alone, end to end."""

    def __init__(self, objective: Objective, found: Maximum) -> None:
        self._target = target = objective.target
        model, latent = objective.model, set(target.part.latent)
        derived = [
            variable
            for variable in model.deterministics
            if latent.isdisjoint(ancestors([variable])) and "float" in variable.dtype
        ]
        variables = [*target.variables, *derived]
        graphs = model.replace_rvs_by_values([as_tensor(v.name, v) for v in variables])
        pairs = {
            v: graph for v, graph in zip(variables, graphs, strict=True) if not is_random(graph)
        }
        arrays = function_of(model, [*pairs.values()])(target.full_point(found.position))
        self.shapes = {
            variable.name: np.shape(array)
            for variable, array in zip(pairs, arrays, strict=True)
            if variable not in derived or np.size(array) <= _LARGEST_DERIVED
        }
        self._function = function_of(model, [g for v, g in pairs.items() if v.name in self.shapes])
        self.labels = [
            self._label(name, index)
            for name in self.shapes
            for index in np.ndindex(self.shapes[name])
        ]
        own = {rv.name for rv in target.variables}
        sizes = [int(np.prod(shape)) for shape in self.shapes.values()]
        self._is_parameter = np.repeat([name in own for name in self.shapes], sizes)
        self._position, self.estimates = found.position, self.at(found.position)
        self.errors = self._spread(found.root)
        self.monte_carlo_errors = self._spread(
            found.root[:, :0] if found.error_root is None else found.error_root
        )
        is_misleading, self.notes = np.zeros(self.errors.size, bool), list[str]()
        for kind in Kind:
            if some := [each for each in found.irregularities if each.kind is kind]:
                concerned = list(map(self._concerned, some))
                self._note(some[0], concerned[0] if kind in _MODES else np.any(concerned, axis=0))
                is_misleading |= np.any(concerned, axis=0) & (kind not in _LEAVE_ERRORS)
        self.errors[is_misleading] = self.monte_carlo_errors[is_misleading] = np.nan

    def _label(self, name: str, index: tuple[int, ...]) -> str:
        model, parts = self._target.model, []
        dims = dict(enumerate(model.named_vars_to_dims.get(name, ())))
        for axis, place in enumerate(index):
            labels = model.coords.get(dims.get(axis))
            parts.append(str(place if labels is None else labels[place]))
        return f"{name}[{', '.join(parts)}]" if parts else name

    def at(self, position: Array) -> Array:
        """Return the values at a position."""
        arrays = self._function(self._target.full_point(position))
        return np.concatenate(arrays, axis=None, dtype=float)

    def _spread(self, root: Array) -> Array:
        """Return standard deviations by the delta method."""
        moves = _STEP * root.T
        slopes = [self.at(self._position + move) - self.at(self._position - move) for move in moves]
        changes = np.linalg.norm(np.reshape(slopes, (-1, self.estimates.size)), axis=0)
        return np.where(changes > 1e-14 * np.abs(self.estimates), changes, 0) / (2 * _STEP)

    def _concerned(self, found: Irregularity) -> Array:
        """Return which values an irregularity is about."""
        changes = np.abs(self.at(self._position + found.move) - self.estimates)
        least = (1.0 if found.kind in _MODES else 0.05) * self.errors
        return ~(changes <= least + 1e-12 * np.abs(self.estimates))

    def _note(self, found: Irregularity, is_concerned: Array) -> None:
        there, places = (
            self.at(self._position + found.move),
            np.flatnonzero(is_concerned & self._is_parameter),
        )
        names = listed(self.labels[k] for k in places)
        values = listed(f"{self.labels[k]} = {there[k]:.3g}" for k in places)
        if places.size:
            self.notes.append(_TEXTS[found.kind].format(names=names, values=values, gap=found.gap))

    def by_variable(self, values: Array) -> dict[str, Array]:
        """Split values like the ``estimates``."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(values, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def on_correction(self, before: Array) -> str:
        """Say how far the estimates lie from Laplace's, at this position."""
        old = self.at(before)
        with np.errstate(all="ignore"):
            moves = np.abs(self.estimates - old) / self.errors
        most = int(np.argmax(moves := np.where(np.isfinite(moves) & self._is_parameter, moves, 0)))
        if moves[most] < _MATTERS:
            return f"The correction did not matter: no estimate moved {_MATTERS} standard errors."
        return (
            f"The correction mattered: it moved {self.labels[most]} from {old[most]:.4g}, by "
            f"{moves[most]:.2f} standard errors."
        )

    def table(self) -> str:
        """Return a row for each value."""
        columns = {"estimate": self.estimates, "std. error": self.errors}
        if np.nansum(self.monte_carlo_errors):
            columns["Monte Carlo error"] = self.monte_carlo_errors
        rows = [["", *columns]]
        for label, *values in zip(self.labels, *columns.values(), strict=True):
            pairs = zip(values, (".5g", ".3g", ".1g"), strict=False)
            rows.append([label, *("none" if np.isnan(v) else format(v, form) for v, form in pairs)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in rows
        )
