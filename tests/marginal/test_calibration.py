"""A short simulation-based calibration; the long one is in examples/validation."""

import numpy as np
import pytest

from examples.validation import calibration


@pytest.mark.parametrize("make", [calibration.derived_blocks, calibration.derived_series])
def test_the_truth_ranks_uniformly_among_the_draws(make):
    ranks = calibration.calibrate(make, 30)
    assert "first latent" in ranks and min(map(calibration.p_value, ranks.values())) > 0.001
    # The control: the ranks that a posterior without its upper half would give.
    assert calibration.p_value(np.minimum(2 * np.array(ranks["first latent"]), 99)) < 0.001
