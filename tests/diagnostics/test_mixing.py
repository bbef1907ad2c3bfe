import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from pymc_apm import geweke, inefficiency_factor


def autoregression(phi, shape):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(0).standard_normal(shape))


@pytest.mark.parametrize("phi", [-0.5, 0, 0.5, 0.9])
def test_inefficiency_of_an_autoregression(phi):
    standard_error = np.sqrt(4 / 3 * 1000 / 10**6)
    factor = inefficiency_factor(autoregression(phi, 10**6))
    assert factor == pytest.approx((1 + phi) / (1 - phi), rel=4 * standard_error)


@given(st.integers(8, 60), st.integers(1, 4))
def test_inefficiency_equals_its_definition(length, size):
    series = 1e6 + autoregression(0.5, length)
    means = np.array([series[i : i + size].mean() for i in range(length - size + 1)])
    variance = length * size * ((means - series.mean()) ** 2).mean() / (length - size)
    expected = variance / series.var(ddof=1)
    assert inefficiency_factor(list(series), batch_size=size) == pytest.approx(expected)


def test_geweke_is_standard_normal_unless_the_chain_drifts():
    chains = autoregression(0.5, (400, 10_000))
    scores = geweke(chains)
    assert abs(scores.mean()) < 0.2 and scores.std() == pytest.approx(1, abs=0.15)
    assert (geweke(chains + np.linspace(1, 0, 10_000)) > 4).all()


def test_degenerate_input():
    assert inefficiency_factor(np.full(100, 0.1)) == np.inf
    with pytest.raises(ValueError, match="too few"):
        inefficiency_factor([1.0, 2.0])
    with pytest.raises(ValueError, match="sum to at most 1"):
        geweke(np.arange(100), first=0.6)
