"""Checkpoints and results of ordinary models, as each release stored them."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_apm
from examples.validation.harness import assert_exact, flat
from tests.helpers import run
from tests.runs.stored_models import DOSE, DRAWS, OPTIONS, STEPS

STORED = sorted(Path(__file__).parents[1].glob("models-*/*"))
VERSIONS = {"models-2": 0, "models-3": 1, "models-4": 2}  # of the estimator
each_stored = pytest.mark.parametrize("stored", STORED, ids=lambda p: f"{p.parent.name} {p.name}")


@pytest.mark.slow
@each_stored
def test_a_checkpoint_keeps_its_draws_and_goes_on_with_the_same_law(stored, tmp_path):
    folder, step = shutil.copytree(stored, tmp_path / "run"), STEPS[stored.name]()
    for draws in (DRAWS + 5, 2000):  # the second time, the folder may hold two formats
        idata = pymc_apm.sample(draws, step=step, checkpoint=folder, **OPTIONS)
    old = az.from_netcdf(stored / "result.nc")
    np.testing.assert_allclose(flat(idata, "level", "u")[:, :DRAWS], flat(old, "level", "u"))
    versions = idata.sample_stats["estimator_version"][0, [DRAWS - 1, DRAWS]]
    assert list(versions) == [VERSIONS[stored.parent.name], 2]
    fresh = flat(run(step, 2000), "level", "u")
    assert_exact(flat(idata, "level", "u"), fresh.mean(axis=(0, 1)), fresh.std(axis=(0, 1)), 1500)


@pytest.mark.slow
@each_stored
def test_other_covariates_are_still_refused(stored, tmp_path):
    folder, other = (
        shutil.copytree(stored, tmp_path / "run"),
        STEPS[stored.name](DOSE + np.array([0, 0, 0.5])),
    )
    with pytest.raises(pymc_apm.CheckpointError, match="have changed"):
        pymc_apm.sample(DRAWS + 5, step=other, checkpoint=folder, **OPTIONS)
    with pytest.raises(ValueError, match="does not come from this step"):
        pymc_apm.add_log_likelihood(az.from_netcdf(stored / "result.nc"), other)


@pytest.mark.slow
@each_stored
def test_a_result_still_gives_log_likelihoods_and_the_evidence(stored):
    idata, step = az.from_netcdf(stored / "result.nc"), STEPS[stored.name]()
    totals = pymc_apm.add_log_likelihood(idata, step).log_likelihood["blocks"].sum("block")
    assert abs(totals - idata.sample_stats["log_likelihood_estimate"]).median() < 0.3
    ours, theirs = (pymc_apm.log_evidence(result, step, 1) for result in (idata, run(step, 300)))
    assert abs(ours.estimate - theirs.estimate) < 4.5 * np.hypot(
        ours.standard_error, theirs.standard_error
    )
