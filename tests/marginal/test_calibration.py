"""A short simulation-based calibration; the long one is in examples/validation."""

import pytest

from examples.validation import calibration


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize(
    ("make", "replications"), [(calibration.derived_blocks, 150), (calibration.derived_series, 30)]
)
def test_the_truth_ranks_uniformly_among_the_draws(make, replications):
    ranks = calibration.calibrate(make, replications)
    assert "first latent" in ranks and min(map(calibration.p_value, ranks.values())) > 0.001


@pytest.mark.slow
@pytest.mark.once
def test_a_sampler_with_a_modest_bias_is_caught():
    assert calibration.p_value(calibration.calibrate(calibration.biased_control, 150)["mu"]) < 0.001
