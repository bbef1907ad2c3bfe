"""The units of a `Particles`: their labels, and those that cause the noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model

from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.particles import Particles, log_means
from pymc_apm.numerics.weights import upper_tail_shape

_NAMED = 5  # units, at most
_STANDING_OUT = 3.0  # times an even share of the variance
#: A Pareto shape above 0.5 means infinite variance. Among many units, some exceed that by chance.
_HEAVY_SHAPE = 0.7
_TAIL, _RARE = 100, 10  # of a unit's largest weights, which must be so many times fewer than all


def axis_labels(particles: Particles, model: Model | None, estimator: object) -> dict[str, Any]:
    """Return the name and the labels of the units' axis, and of any named further ones."""
    further = () if particles.latent is None else particles.latent.shape[2:]
    names = particles.dims if len(particles.dims) > len(further) else ("unit", *particles.dims)
    known = {name: labels for name, labels in (model.coords if model else {}).items() if labels}
    if own := engine_of(estimator).unit_labels:
        known[names[0]] = own
    found = {}
    for name, size in zip(names, (len(particles.log_weights), *further), strict=False):
        is_given = name in particles.dims
        found[name] = known.get(name, range(size))
        if len(found[name]) != size and is_given:
            raise ValueError(
                f"The estimator's Particles have {size} values along {name!r}, and the model's "
                f"coords have {len(found[name])}. The axes are the units', then those of latent "
                "after the particles'."
            )
        if len(found[name]) != size:
            found[name] = range(size)
    return found


def noisy_units(repeats: list[Particles], labels: Sequence[Any]) -> str:
    """Say which units cause most of the variance of the log estimate."""
    logs = np.array([log_means(particles.log_weights) for particles in repeats])
    is_zero = logs == -np.inf
    variances = np.ma.array(logs, mask=is_zero).var(axis=0).filled(0.0)
    variances -= np.log1p(-is_zero.sum(axis=0) / (len(logs) + 1))  # as in `noise_level`
    if len(labels) < 2 or not variances.sum() > 0:
        return ""
    shares = variances / variances.sum()
    least = min(_STANDING_OUT / shares.size, 0.6)
    worst = [k for k in np.argsort(-shares)[:_NAMED] if shares[k] > least]
    if not worst:
        return f"The noise is spread evenly over the {shares.size} units."
    listed = ", ".join(f"{labels[k]} ({shares[k]:.0%})" for k in worst)
    return f"Of the {shares.size} units, these cause most of the variance: {listed}."


def heavy_units(repeats: list[Particles], labels: Sequence[Any]) -> str:
    """Name the units whose weights have a heavy upper tail, among the most uneven ones."""
    logs = np.hstack([particles.log_weights for particles in repeats])
    if logs.shape[1] < _RARE * _TAIL:
        return ""
    with np.errstate(invalid="ignore"):
        largest_shares = np.nan_to_num(logs.max(axis=1) - log_means(logs))
    shapes = {
        k: upper_tail_shape(logs[k], _TAIL + 1) for k in np.argsort(-largest_shares)[: 2 * _NAMED]
    }
    heavy = sorted((k for k in shapes if shapes[k] > _HEAVY_SHAPE), key=lambda k: -shapes[k])
    return ", ".join(f"{labels[k]} (Pareto shape {shapes[k]:.2f})" for k in heavy[:_NAMED])
