"""An estimate that shows its particles: p̂ = Π_units (1/N) Σ_particles weight."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_apm.arrays import Array

_LAYOUT = "a row for each independent unit and a column for each particle"


class ShapeError(ValueError):
    """The arrays of a `Particles` do not fit together."""


class Particles(float):
    """What an estimator may return in place of a number: its weights, by independent unit.

    The estimate is the sum, over the units, of the log of the mean weight, and ``float()`` gives
    it. With the weights, `sample_latent` and `add_log_likelihood` work on your own estimator, and
    `check_estimator` names the units that cause the noise. Arithmetic on it gives a plain number,
    so add any constant to the weights.

    Parameters
    ----------
    log_weights : array_like
        Of shape (units, n), or (n,) for one unit. Units whose estimates are no averages may have a
        single column.
    latent : array_like, optional
        The particles' values, of shape (units, n, ...).
    dims : str or sequence of str, optional
        Names for the axes other than the particles': the units', then any further ones of
        ``latent``. A name among the model's ``coords`` brings its labels. With one name fewer, they
        are those of the further axes.

    Examples
    --------
    >>> def estimator(params, n, rng):
    ...     effects = rng.normal(params["mean"], params["sd"], size=(len(y), n))
    ...     return Particles(stats.norm.logpdf(y[:, None], effects), effects, dims="school")
    """

    __slots__ = ("dims", "latent", "log_weights")
    log_weights: Array
    latent: Array | None
    dims: tuple[str, ...]

    def __new__(
        cls,
        log_weights: ArrayLike,
        latent: ArrayLike | None = None,
        dims: str | Sequence[str] | None = None,
    ) -> "Particles":
        logs = np.asarray(log_weights, dtype=float)
        values = None if latent is None else np.asarray(latent)
        names = (dims,) if isinstance(dims, str) else tuple(() if dims is None else dims)
        _check_shapes(logs, values, names)
        if logs.ndim == 1:
            logs, values = logs[None], None if values is None else values[None]
        self = super().__new__(cls, log_means(logs).sum())
        self.log_weights, self.latent, self.dims = logs, values, names
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Particles, (self.log_weights, self.latent, self.dims)


def _check_shapes(logs: Array, latent: Array | None, dims: tuple[str, ...]) -> None:
    if logs.ndim not in (1, 2) or not logs.size:
        raise ShapeError(
            f"log_weights has the shape {logs.shape}, and must have the shape (units, n): "
            f"{_LAYOUT}. Sum over the observations within a unit first."
        )
    if latent is not None and latent.dtype.kind not in "fiub":
        raise ShapeError(
            "latent must be one array of numbers. Join several with np.stack([a, b], axis=-1)."
        )
    if latent is not None and latent.shape[: logs.ndim] != logs.shape:
        raise ShapeError(
            f"latent has the shape {latent.shape}, and must begin with that of log_weights: "
            f"({', '.join(map(str, logs.shape))}, ...). np.moveaxis reorders its axes."
        )
    further = 0 if latent is None else latent.ndim - logs.ndim
    are_names = all(isinstance(name, str) for name in dims) and len(set(dims)) == len(dims)
    if dims and not (are_names and len(dims) in (further, further + 1)):
        raise ShapeError(
            f"dims is {dims}, and must hold {further + 1} different names: one for the units, and "
            "one for each axis of latent after the particles'. That of the particles has none."
        )


def check_layout(particles: Particles, n: int, units: int | None) -> None:
    """Refuse weights that have no column for each of n particles, or a new number of ``units``."""
    rows, columns = shape = particles.log_weights.shape
    if columns not in (1, n):
        hint = " It looks transposed: pass log_weights.T." if rows == n else ""
        raise ShapeError(
            f"log_weights has the shape {shape}, and must have the shape "
            f"({columns if hint else rows}, {n}): {_LAYOUT}, or else a single column.{hint}"
        )
    if units not in (None, rows):
        raise ShapeError(
            f"log_weights has {rows} rows, and had {units} in another call. It must have the shape "
            f"(units, {n}): {_LAYOUT}."
        )


def log_means(log_weights: Array) -> Array:
    """Return the log of the mean weight of each row. A NaN or +inf among them stays one."""
    top = log_weights.max(axis=1)
    if np.isfinite(top).all():
        shares = log_weights - top[:, None]
        return top + np.log(np.exp(shares, out=shares).sum(axis=1)) - math.log(shares.shape[1])
    is_finite = np.isfinite(top)
    top[is_finite] = log_means(log_weights[is_finite])
    return top


def pick(particles: Particles, count: int, rng: np.random.Generator) -> Array:
    """Return ``count`` draws of each unit's latent values, each a particle picked by weight."""
    assert particles.latent is not None
    logs, units = particles.log_weights, np.arange(len(particles.latent))
    picks = ((logs + rng.gumbel(size=logs.shape)).argmax(axis=1) for _ in range(count))
    return np.array([particles.latent[units, columns] for columns in picks])
