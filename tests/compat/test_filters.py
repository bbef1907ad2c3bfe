"""Runs of the second release replay and resume through its random streams."""

import shutil

import arviz as az
import numpy as np
import pytest

import pymc_apm
from tests.compat.stored_filters import FOLDER, OPTIONS, SEEN, step_for

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["panel", "numpy"])
def test_a_stored_result_gives_the_latent_draws_that_it_gave(name, said):
    idata, step = az.from_netcdf(FOLDER / f"{name}.nc"), step_for(name)
    paths = pymc_apm.sample_latent(idata, step, 1).values.reshape(12, -1)
    np.testing.assert_array_equal(paths, np.loadtxt(FOLDER / f"{name}.txt"))
    assert not said()


@pytest.mark.lowest
def test_a_checkpoint_goes_on_with_the_new_stream_and_keeps_its_draws(tmp_path):
    folder, step = shutil.copytree(FOLDER / "strict", tmp_path / "run"), step_for("strict")
    old, idata = (
        az.from_netcdf(FOLDER / "strict.nc"),
        pymc_apm.sample(40, step=step, checkpoint=folder, **OPTIONS),
    )
    np.testing.assert_allclose(idata.posterior["rate"][:, :12], old.posterior["rate"], 1e-12)
    assert (idata.sample_stats["estimator_version"].values[0, 12:] == 1).all()
    paths = pymc_apm.sample_latent(old, step, 1).values[0]
    np.testing.assert_array_equal(paths, np.loadtxt(FOLDER / "strict.txt"))
    assert pymc_apm.sample_latent(idata, step, 1).shape == (1, 40, 4)

    other = step_for("strict", SEEN + np.array([0, 1, 0, 0]))
    with pytest.raises(pymc_apm.CheckpointError):
        again = shutil.copytree(FOLDER / "strict", tmp_path / "other")
        pymc_apm.sample(40, step=other, checkpoint=again, **OPTIONS)
