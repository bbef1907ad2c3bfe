import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_apm.numerics import vector_math
from pymc_apm.numerics.array_random import as_rows
from pymc_apm.numerics.fast_numpy import fast_numpy


@given(st.floats(-708, 709))
def test_exp(x):
    assert vector_math.exp(x) == pytest.approx(math.exp(x), rel=2e-15, abs=0)


def test_exp_of_extremes():
    assert vector_math.exp(-np.inf) == vector_math.exp(-1e300) == 0
    assert 1e307 < vector_math.exp(np.inf) < np.inf


@given(st.floats(1e-300, 1e300))
def test_log(x):
    assert vector_math.log(x) == pytest.approx(math.log(x), rel=2e-15, abs=0)


@given(st.floats(-700, 1e6) | st.floats(-3, 3))
def test_softplus(x):
    assert vector_math.softplus(x) == pytest.approx(np.logaddexp(0, x), rel=3e-15, abs=0)


@given(st.floats(-0.5, 0.5))
def test_circle(turn):
    expected = math.cos(2 * math.pi * turn), math.sin(2 * math.pi * turn)
    assert vector_math.circle(turn) == pytest.approx(expected, abs=3e-15)


@given(st.floats() | st.floats(-750, 750))
def test_the_stand_ins_for_numpy_agree_on_every_float(x):
    with np.errstate(all="ignore"):
        for name in ("exp", "log"):
            got, expected = (getattr(module, name)(x) for module in (fast_numpy(), np))
            np.testing.assert_allclose(got, expected, rtol=5e-15, atol=1e-323)


@pytest.mark.slow
@pytest.mark.once
def test_compiled_normals_are_independent_and_standard():
    @numba.njit
    def draw(rng):
        fast, rows = as_rows(rng), np.empty((40_000, 21))
        for row in rows:
            row[:] = fast.standard_normal(21)
        return rows

    rows = draw(np.random.default_rng(0))
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert (
        stats.binomtest(int((abs(rows) > 3.5).sum()), rows.size, 2 * stats.norm.sf(3.5)).pvalue
        > 1e-3
    )
    for values in (rows, rows**2):  # within a call, and from one call to the next
        correlations = np.corrcoef(np.hstack([values[1:], values[:-1]]).T) - np.eye(42)
        assert abs(correlations).max() < 4.5 / math.sqrt(len(rows))


@pytest.mark.slow
@pytest.mark.once
def test_compiled_generator_broadcasts_like_numpy():
    def draw(rng, counts, chances):
        return (
            rng.binomial(counts, chances),
            rng.poisson(counts * chances),
            rng.negative_binomial(counts + 1, 0.4),
            rng.gamma(chances * 3, 2.0, size=(2, counts.size)).ravel(),
            rng.normal(counts, chances),
        )

    compiled = numba.njit(draw)
    wrapped = numba.njit(lambda rng, counts, chances: compiled(as_rows(rng), counts, chances))
    # Small and large counts take different algorithms.
    for count, chance in [(7, 0.2), (150, 0.3), (700, 0.9), (100_000, 0.5)]:
        arguments = np.full(100_000, count), np.full(100_000, chance)
        ours = wrapped(np.random.default_rng(1), *arguments)
        for got, expected in zip(ours, draw(np.random.default_rng(2), *arguments), strict=True):
            assert got.dtype == expected.dtype and got.shape == expected.shape
            assert stats.ks_2samp(got, expected).pvalue > 1e-4
            assert got.var() == pytest.approx(expected.var(), rel=0.06)
    with pytest.raises(ValueError, match="binomial needs"):
        wrapped(np.random.default_rng(0), np.array([-1]), np.array([0.5]))
    with pytest.raises(ValueError, match="whole n"):
        numba.njit(lambda rng: as_rows(rng).binomial(2.9, 0.5))(np.random.default_rng(0))
    with pytest.raises(ValueError, match="size that covers"):
        shared_noise = numba.njit(lambda rng, x: as_rows(rng).normal(x, 1.0, (3, 1)))
        shared_noise(np.random.default_rng(0), np.zeros((3, 2)))
