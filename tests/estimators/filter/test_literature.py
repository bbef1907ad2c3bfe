"""Simulators as people write them compile, and have the law that they have in NumPy."""

import numpy as np
import pytest
from scipy import stats

from pymc_apm import ParticleFilter
from tests.estimators.filter import literature

ARGUMENTS = ("initial", "transition", "log_observation", "observed")


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("write", literature.ALL)
def test_it_compiles_and_keeps_its_law(write):
    (parts, params), rng = write(), np.random.default_rng(0)
    filters = [
        ParticleFilter(**{name: parts[name] for name in ARGUMENTS}, compile=compile)
        for compile in (True, False)
    ]
    compiled, plain = ([own(params, 50, rng) for _ in range(200)] for own in filters)
    assert np.isfinite(plain).mean() > 0.9 and np.ptp(plain) > 0
    assert stats.ks_2samp(compiled, plain).pvalue > 0.001
