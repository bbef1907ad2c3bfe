"""The terms of the model's log density at any point, without their expansion."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import Machine, add_into, run
from pymc_apm.marginal.laplace.cholesky import solve_back, solve_forward
from pymc_apm.marginal.laplace.records import Gaussian, Pattern, Slots, Terms
from pymc_apm.numerics.kernels import kernel, subroutine


@subroutine
def fill_predictors(terms: Terms, slots: Slots, point: Array, out: Array) -> None:
    """Fill in η = a + B u."""
    for p in range(out.size):
        out[p] = slots.offset[p]
    for e in range(terms.entry_predictors.size):
        out[terms.entry_predictors[e]] += slots.coefficient[e] * point[terms.entry_latents[e]]


@subroutine
def fill_gradient(terms: Terms, slots: Slots, out: Array) -> None:
    """Fill in g = Bᵀ f′, from the latest slopes."""
    for j in range(out.size):
        out[j] = slots.linear[j]
    for e in range(terms.entry_predictors.size):
        out[terms.entry_latents[e]] += slots.coefficient[e] * slots.slope[terms.entry_predictors[e]]


@subroutine
def add_up_terms(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    point: Array, out: Array,
) -> None:  # fmt: skip
    """Fill in, for each latent value, its linear term and the terms that it leads.

    A NaN is a density of zero, and so is an angle more than half a turn from the mode.
    """
    fill_predictors(terms, slots, point, slots.other_predictor)
    for f in range(terms.families.size):
        run(machine, terms.families[f].values, 0, terms.families[f].rows)
    for j in range(out.size):
        out[j] = slots.linear[j] * point[j]
    add_into(out, terms.leads, slots.other_value)
    for j in range(out.size):
        out[j] = out[j] if out[j] < np.inf else -np.inf
    for j in range(pattern.is_angle.size):
        if pattern.is_angle[j] and abs(point[j] - gaussian.point[j]) > math.pi:
            out[j] = -np.inf


@kernel
def log_density(
    machine: Machine, terms: Terms, slots: Slots, pattern: Pattern, gaussian: Gaussian,
    point: Array, is_whitened: bool, heights: Array, gradient: Array,
) -> None:  # fmt: skip
    """Fill in the ``heights`` by latent value, at ``point``. If that is y, it becomes û + L⁻ᵀ y.

    With room for the ``gradient`` by y, that is filled in too, and the expansion is overwritten.
    """
    if is_whitened:
        solve_back(pattern, gaussian, point, np.int64(0), point.size)
        for j in range(point.size):
            point[j] += gaussian.point[j]
    add_up_terms(machine, terms, slots, pattern, gaussian, point, heights)
    if gradient.size:
        for p in range(slots.predictor.size):
            slots.predictor[p] = slots.other_predictor[p]
        for f in range(terms.families.size):
            run(machine, terms.families[f].derivatives, 0, terms.families[f].rows)
        fill_gradient(terms, slots, gradient)
        solve_forward(pattern, gaussian, gradient)
