"""A stored run opens even where today's estimator finds mass that its own did not."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_apm
from examples.validation.harness import flat
from tests.compat.stored_gaussians import DRAWS, OPTIONS, STEPS

STORED = Path(__file__).parent / "gaussians-3"
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", STEPS)]


def test_it_keeps_its_draws_and_goes_on_with_the_new_estimator(name, tmp_path):
    folder, step = shutil.copytree(STORED / name, tmp_path / "run"), STEPS[name]()
    for draws in (DRAWS + 50, DRAWS + 55):
        idata = pymc_apm.sample(draws, step=step, checkpoint=folder, **OPTIONS)
    old = az.from_netcdf(STORED / name / "result.nc")
    np.testing.assert_allclose(flat(idata, "s", "u")[:, :DRAWS], flat(old, "s", "u"))
    assert list(idata.sample_stats["estimator_version"][0, [DRAWS - 1, DRAWS]]) == [1, 2]
    for result in (old, idata):
        assert pymc_apm.add_log_likelihood(result, step).log_likelihood.sizes["block"] == 24


def test_other_data_are_still_refused(name, tmp_path):
    folder, other = shutil.copytree(STORED / name, tmp_path / "run"), STEPS[name](1.5)
    with pytest.raises(pymc_apm.CheckpointError, match="have changed"):
        pymc_apm.sample(DRAWS + 5, step=other, checkpoint=folder, **OPTIONS)
    with pytest.raises(ValueError, match="does not come from this step"):
        pymc_apm.add_log_likelihood(az.from_netcdf(STORED / name / "result.nc"), other)
