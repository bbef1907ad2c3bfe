"""The compiled densities and special functions against SciPy, edges included."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from pymc_apm.numerics import densities
from pymc_apm.numerics.special import compiled_ufunc

POINTS = [-1.0, 0.0, 1e-300, 0.3, 1.0, 2.0, 7.0, 300.0, np.nan]
SHAPES = [-1.0, 0.0, 0.4, 1.0, 5.0, 3000.0, np.nan]


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("name", densities.CONTINUOUS | densities.DISCRETE)
def test_a_density_is_scipys(name):
    theirs, is_discrete = getattr(stats, name), name in densities.DISCRETE
    method, placing = (
        ("logpmf", [[0.0]]) if is_discrete else ("logpdf", [[0.0, 0.5], [-1.0, 0.0, 2.0]])
    )
    grid = np.array(list(itertools.product(POINTS, *[SHAPES] * theirs.numargs, *placing))).T.copy()
    with np.errstate(all="ignore"):
        expected, found = getattr(theirs, method)(*grid), densities.methods(name)[method](*grid)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["gammaln", "expit", "log_ndtr", "betaln", "xlogy", "gammainc"])
def test_a_special_function_is_scipys(name):
    ufunc = getattr(special, name)
    grid = np.array(list(itertools.product([*POINTS, np.inf], repeat=ufunc.nin))).T.copy()
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled_ufunc(ufunc)(*grid), ufunc(*grid), rtol=1e-14)
