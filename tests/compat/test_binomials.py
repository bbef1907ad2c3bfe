import functools

import numba
import numpy as np
import pytest

from pymc_apm.compat.streams import EarlierNatural, EarlierStrict
from pymc_apm.estimators.filter.dialects import Strict

pytestmark = pytest.mark.lowest


@numba.njit
def by_numba(rng, trials, chances):
    return np.array([rng.binomial(trials[k], chances[k]) for k in range(trials.size)])


@functools.cache
def binomials(dialect):
    convert = dialect.convert
    return numba.njit(lambda rng, trials, chances: convert(rng).binomial(trials, chances))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dialect", "reference"),
    [(EarlierNatural, np.random.Generator.binomial), (EarlierStrict, by_numba)],
)
def test_they_equal_the_libraries_own_draw_for_draw(dialect, reference):
    rng = np.random.default_rng(0)
    trials = np.floor(10 ** rng.uniform(-0.3, 5, 1_000_000)).astype(int)
    trials[:1000] = 10 ** rng.integers(6, 12, 1000)
    chances = rng.choice([0, 1, 0.1, 0.5, 0.9], trials.size)  # round ones make ties
    chances[::2] = rng.beta(0.6, 0.6, trials.size // 2)
    expected = reference(np.random.default_rng(1), trials, chances)
    ours, todays = (
        binomials(chosen)(np.random.default_rng(1), 1.0 * trials, chances)
        for chosen in (dialect, Strict)
    )
    np.testing.assert_array_equal(ours, expected)
    assert (todays != expected).any()


@pytest.mark.slow
@pytest.mark.parametrize("dialect", [EarlierStrict, EarlierNatural])
@pytest.mark.parametrize(("n", "p"), [(-1, 0.5), (2.5, 0.5), (np.nan, 0.5), (3, 1.1), (3, np.nan)])
def test_impossible_parameters_are_refused(n, p, dialect):
    with pytest.raises(ValueError, match="binomial needs"):
        binomials(dialect)(np.random.default_rng(0), np.array([4.0, n]), np.array([0.5, p]))


@pytest.mark.slow
def test_the_earlier_poisson_draws_equal_numpys_draw_for_draw():
    # Rare outcomes, such as zero at a mean of 10, are beyond a statistical test of this size.
    def draw(rng, mean):
        size = 300_000
        return rng.poisson(mean, size), rng.negative_binomial(20, 20 / (20 + mean), size)

    compiled, convert = numba.njit(draw), EarlierStrict.convert
    wrapped = numba.njit(lambda rng, mean: compiled(convert(rng), mean))
    for mean in (0.5, 10.0, 300.0):
        ours = wrapped(np.random.default_rng(1), mean)
        np.testing.assert_array_equal(ours, draw(np.random.default_rng(1), mean))
