"""The random streams of a compiled filter in earlier releases.

In version 0, strict code drew counts one by one, as Numba does, and natural code drew all that
NumPy would. Version 1 left the noncentral draws to Numba.
"""

import numba
import numpy as np
from numba.extending import overload_method
from numpy.random import Generator

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.dialects import Natural, Strict
from pymc_apm.numerics import single_draws
from pymc_apm.numerics.array_random import RowGenerator, Size, with_arrays, with_multinomial
from pymc_apm.numerics.fast_random import FastGenerator, as_plain, filled, shape_of
from pymc_apm.numerics.parameter_rules import BINOMIAL_NEEDS, RULES
from pymc_apm.numerics.row_draws import check_multinomials, share_of
from pymc_apm.patches.generators import conversion_to


class _LikeNumba(FastGenerator):
    pass


class _LikeNumpy(_LikeNumba):
    pass


class _NumbasNoncentral(RowGenerator):
    pass


class EarlierStrict(Strict):
    """The strict dialect of version 0."""

    generator = _LikeNumba("Generator, as Numba's")
    convert = conversion_to(generator)


class EarlierNatural(Natural):
    """The natural dialect of version 0."""

    generator = _LikeNumpy("Generator, as NumPy's")
    convert = conversion_to(generator)


class _FirstStrict(Strict):
    generator = _NumbasNoncentral("Generator, with Numba's noncentral draws")
    convert = conversion_to(generator)


class _FirstNatural(_FirstStrict, Natural):
    pass


#: The strict and the natural dialect of each earlier version.
DIALECTS = {0: (EarlierStrict, EarlierNatural), 1: (_FirstStrict, _FirstNatural)}


@numba.njit
def _binomial_rows(size: Size, n: Array, p: Array) -> tuple[Array, Array]:
    shape = shape_of(size, n, p)
    trials, chances = filled(n, shape, np.float64), filled(p, shape, np.float64)
    is_whole = (trials >= 0) & (trials < 2.0**63) & (trials == np.floor(trials))
    if not (is_whole & (chances >= 0) & (chances <= 1)).all():
        raise ValueError(BINOMIAL_NEEDS)
    return trials.astype(np.int64), chances


# The two libraries differ in rare binomial draws, and so do their versions.
@numba.njit
def _numbas_binomials(rng: Generator, size: Size, n: Array, p: Array) -> Array:
    out, chances = _binomial_rows(size, n, p)
    for place in np.ndindex(out.shape):
        out[place] = rng.binomial(out[place], chances[place])
    return out


@numba.njit
def _numpys_binomials(rng: Generator, size: Size, n: Array, p: Array) -> Array:
    out, chances = _binomial_rows(size, n, p)
    with numba.objmode():
        np.copyto(out, rng.binomial(out, chances))
    return out


@numba.njit(error_model="numpy")
def _multinomials(rng: Generator, trials: Array, chances: Array) -> Array:
    """Draw as `row_draws.multinomials` does, but row by row."""
    check_multinomials(trials, chances)
    out = np.zeros(chances.shape, np.int64)
    for i in range(len(out)):
        left, mass = trials[i], 1.0
        for j in range(out.shape[1] - 1):
            if left > 0:
                out[i, j] = single_draws.binomial(rng, left, share_of(chances[i, j], mass))
                left, mass = left - out[i, j], mass - chances[i, j]
        out[i, -1] = left
    return out


with_arrays(_LikeNumba, "binomial", single_draws.binomial, _numbas_binomials)
for _name in ("poisson", "negative_binomial", "gamma"):
    with_arrays(_LikeNumba, _name, getattr(single_draws, _name))

with_arrays(_LikeNumpy, "binomial", single_draws.binomial, _numpys_binomials)
with_multinomial(_LikeNumpy, _multinomials)
for _name in RULES:
    with_arrays(_LikeNumpy, _name)
overload_method(_LikeNumpy, "standard_normal")(
    lambda rng, size=None: lambda rng, size=None: as_plain(rng).standard_normal(size)
)

for _name in single_draws.NONCENTRAL:
    with_arrays(_NumbasNoncentral, _name)
