"""The terms of the model's log density at any point, without their expansion."""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.expression.interpreter import Machine, add_into, kernel, run, subroutine
from pymc_apm.marginal.laplace.records import Slots, Terms


@subroutine
def _evaluate_terms(machine: Machine, terms: Terms, slots: Slots, point: Array) -> None:
    predictor = slots.other_predictor
    for p in range(predictor.size):
        predictor[p] = slots.offset[p]
    for e in range(terms.entry_predictors.size):
        predictor[terms.entry_predictors[e]] += slots.coefficient[e] * point[terms.entry_latents[e]]
    for f in range(terms.families.size):
        run(machine, terms.families[f].values, 0, terms.families[f].rows)


@subroutine
def add_up_terms(
    machine: Machine, terms: Terms, slots: Slots, homes: Array, point: Array, out: Array
) -> None:
    """Fill in, for each latent value, its linear term and the terms whose home it is."""
    _evaluate_terms(machine, terms, slots, point)
    for j in range(out.size):
        out[j] = slots.linear[j] * point[j]
    add_into(out, homes, slots.other_value)
    for j in range(out.size):
        out[j] = out[j] if out[j] < np.inf else -np.inf  # a NaN is a density of zero


@kernel
def terms_at(machine: Machine, terms: Terms, slots: Slots, points: Array, out: Array) -> None:
    """Fill in the value of each nonlinear term, for each row of ``points``."""
    for i in range(points.shape[0]):
        _evaluate_terms(machine, terms, slots, points[i])
        for t in range(slots.other_value.size):
            out[i, t] = slots.other_value[t]
