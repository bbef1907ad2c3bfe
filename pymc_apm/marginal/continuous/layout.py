"""The arrays that the kernels work from. Everything in them is decided once per model and data.

Latent values are numbered in the order of elimination, and drawn in the reverse order, stage by
stage. Terms, ports and curvatures are each numbered through all families.
"""

from typing import NamedTuple

from pymc_apm.arrays import Array

#: The columns of `Terms.families`: where a family's terms and ports begin, and its programs.
FIRST_TERM, FIRST_PORT, COUNT, PORT_COUNT, DERIVATIVES, RESIDUALS = range(6)
#: The places in `Terms.addresses`. The first four have a value per port.
OFFSET, BASE, DELTA, SLOPE, VALUE, RESIDUAL, CURVATURE, COEFFICIENT, LINEAR, CONSTANT = range(10)
INFINITE = 10  # the number of infinite coefficients
#: The rows of `Work.latents` and of `Work.blocks`.
POINT, PREVIOUS, GRADIENT, WHITE, INVERSE, REPAIR, SCRATCH, NORMAL, SCALE, SKEW, TAIL, GAIN = range(
    12
)
SCORE, FAULTS, BEST, LEAST_FAULTS, RETRIES, STEP, TOTAL = range(7)


class Terms(NamedTuple):
    """The nonlinear terms. The quadratic families come last, from ``curved`` on."""

    families: Array
    curved: int
    addresses: Array
    blocks: Array  # of each term
    leads: Array  # for each term, the last of its latent values to be drawn
    port_starts: Array  # of each port's entries
    entry_ports: Array
    entry_latents: Array


class Products(NamedTuple):
    """How curvatures of terms add up to that of the latent values: the constant ones first."""

    narrow: Array  # rows of (entry of the factor, curvature, entry, entry)
    wide: Array  # rows of (curvature, port, port)
    fixed_narrow: int
    fixed_wide: int


class Factor(NamedTuple):
    """The pattern of the Cholesky factor, by columns and by rows."""

    starts: Array
    rows: Array
    row_starts: Array
    row_entries: Array
    row_columns: Array
    blocks: Array  # of each latent value
    is_angle: Array  # for each latent value; empty if none is


class Stages(NamedTuple):
    """An *event* is a chance to resample one block at the end of one stage."""

    bounds: Array  # stage s has the latent values from bounds[s + 1] up to bounds[s]
    term_starts: Array  # by family and stage
    event_starts: Array  # by stage
    event_blocks: Array
    live_starts: Array  # by event
    live: Array  # the latent values that later stages still read
    holders: Array  # for each latent value, the first event after its last use, or -1
    firsts: Array  # for each block, the latent value drawn first
    least_tails: Array  # for each latent value
    levels: Array  # the depth of each parent in a shallow block's elimination tree; otherwise -1
    owners: Array  # by level and term: the parent above it, or else its own lead


class Work(NamedTuple):
    """Room for the kernels."""

    latents: Array
    blocks: Array
    factor: Array
    fixed: Array
