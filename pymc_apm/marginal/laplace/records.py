"""The records that the kernels work from.

Latent values are numbered in the order of elimination. Terms, predictors and second derivatives are
each numbered through all families. An *entry* is one coefficient of one predictor.
"""

from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array

#: A family has ``rows`` terms of ``width`` predictors each, and programs for the machine.
FAMILY = np.dtype(
    [
        (name, np.int64)
        for name in (
            "first_term",
            "first_predictor",
            "rows",
            "width",
            "values",
            "derivatives",
            "residuals",
            "concave",
        )
    ]
)
#: The place in the factor that loses a second derivative times the coefficients of two entries.
ENTRY_PAIR = np.dtype([(name, np.uint32) for name in ("place", "curvature", "first", "second")])
#: The same for all entries of two predictors, which are too many to list in pairs.
PREDICTOR_PAIR = np.dtype([(name, np.uint32) for name in ("curvature", "first", "second")])


class Terms(NamedTuple):
    """The nonlinear terms. The quadratic families come last, from number ``curved`` on."""

    families: Array
    curved: int
    blocks: Array  # of each term
    leads: Array  # for each term, its latent value with the lowest number, which is drawn last
    entry_starts: Array  # by predictor
    entry_predictors: Array
    entry_latents: Array


class Slots(NamedTuple):
    """The parts of the machine's memory that the kernels share with its programs."""

    offset: Array  # a, by predictor
    coefficient: Array  # B, by entry
    linear: Array  # the coefficient of each latent value in the linear terms
    constant: Array  # each block's terms without latent values
    infinite: Array  # one number: how many coefficients are infinite
    predictor: Array  # η at the point of the expansion
    value: Array  # f, by term
    slope: Array  # f′, by predictor
    curvature: Array  # f″
    change: Array  # of each predictor, from the point of the expansion
    residual: Array  # by term: f there, less its expansion
    other_predictor: Array  # η at any other point
    other_value: Array  # f there, as the model has it


class Products(NamedTuple):
    """How second derivatives add up to the precision."""

    entries: Array  # of `ENTRY_PAIR`
    predictors: Array  # of `PREDICTOR_PAIR`


class Pattern(NamedTuple):
    """Where the Cholesky factor is not zero: by columns with the diagonal first, and by rows."""

    starts: Array
    rows: Array
    row_starts: Array
    row_places: Array
    row_columns: Array
    blocks: Array  # of each latent value
    is_angle: Array  # for each latent value; empty if none is


class RankOne(NamedTuple):
    """The dense term of `rank_one`, by its predictor and its second derivative, and its factor."""

    predictor: int
    curvature: int
    v: Array
    below: Array
    narrowing: Array  # 1 / M_jj


class Gaussian(NamedTuple):
    """The expansion at ``point``. Its mean is ``point + L⁻ᵀ whitened``."""

    point: Array
    factor: Array  # L, laid out by the `Pattern`
    scale: Array  # 1 / L_jj: each value's standard deviation given those after it
    repair: Array  # what was added to each diagonal entry to make the precision positive
    whitened: Array  # L⁻¹ g
    height: Array  # by block: the sum of the finite terms at the point
    distance: Array  # by block: the largest square in ``whitened``, small near a mode
    update: RankOne


class Search(NamedTuple):
    """Newton's working arrays."""

    previous: Array  # the point before the latest step
    previous_scale: Array
    step: Array
    gradient: Array
    column: Array  # one column of the factor, spread out; zero between uses
    fixed_precision: Array  # that of the quadratic terms
    faults: Array  # by block, like the rest: the terms that are not finite
    best_height: Array
    least_faults: Array
    retreats: Array  # in a row
    share: Array  # of the latest step that is kept

    @classmethod
    def empty(cls, size: int, entries: int, blocks: int) -> "Search":
        """Make the room for ``size`` latent values, with so many ``entries`` in their factor."""
        return cls(
            previous=np.zeros(size),
            previous_scale=np.zeros(size),
            step=np.zeros(size),
            gradient=np.zeros(size),
            column=np.zeros(size),
            fixed_precision=np.zeros(entries),
            faults=np.zeros(blocks),
            best_height=np.zeros(blocks),
            least_faults=np.zeros(blocks),
            retreats=np.zeros(blocks),
            share=np.zeros(blocks),
        )
