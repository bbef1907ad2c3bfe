"""Resuming under other versions: other rounding and other streams pass, other data do not."""

import errno
import fcntl
import os
import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_apm
from pymc_apm import APM, CheckpointError
from pymc_apm.runs.checkpoints import archive
from tests.helpers import assert_same_run
from tests.linear_gaussian import GAPS, make_filter, make_model
from tests.runs import stored_runs

OPTIONS = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
DATA = np.array([3.0, 5, 1, 4, 2, 6])
FORMAT_1 = Path(__file__).parents[1] / "format-1"


def make_step(data=DATA, burnt="", prior_shift=0.0, prior_sd=5):
    """Burning random numbers stands for a library that has changed its stream."""

    def estimator(params, n, rng):
        rng.random(len(burnt))
        latent = params["theta"] + 2 * rng.standard_normal((n, data.size))
        return np.log(np.exp(-2 * (data - latent) ** 2).mean(axis=0) + 1e-300).sum()

    with pm.Model():
        pm.Normal("theta", 0, prior_sd)
        pm.Potential("rounding", pm.math.constant(np.array([prior_shift])))
        return APM(estimator=estimator)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    return folder, pymc_apm.sample(600, step=make_step(), checkpoint=folder, **OPTIONS)


def copied(source, target, origin):
    shutil.copytree(source, target)
    for path in target.glob("chain-*"):
        stored = archive.read(path, "")
        if origin == "older":
            stored["origin"]["versions"]["numpy"] = "1.0"
        elif origin == "unknown":
            stored["origin"] = None
        archive.write(path, stored)
    return target


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["older", "unknown"])
@pytest.mark.parametrize("change", [{"burnt": "."}, {"burnt": "." * 77}, {"prior_shift": 1e-7}])
def test_another_stream_or_rounding_resumes_and_says_so(saved, tmp_path, origin, change, said):
    folder, step = copied(saved[0], tmp_path / "run", origin), make_step(**change)
    for draws in (650, 700):  # the second time, the folder holds both versions
        idata = pymc_apm.sample(draws, step=step, checkpoint=folder, **OPTIONS)
        assert_same_run(idata.isel(draw=slice(600)), saved[1])
    assert said("numpy 1.0" if origin == "older" else "does not record")
    assert not said("randomness")


@pytest.mark.parametrize(
    ("origin", "change"),
    [
        ("same", {"burnt": "."}),
        ("same", {"prior_shift": 1e-7}),
        ("older", {"prior_sd": 5.01}),
        ("older", {"data": DATA + np.eye(6)[2] * 1e-3, "burnt": "." * 77}),
        ("unknown", {"data": DATA + np.eye(6)[2] * 1e-3}),
        ("unknown", {"data": DATA + np.eye(6)[2] * 2, "burnt": "." * 77}),
        ("unknown", {"data": DATA + 1, "burnt": "." * 77}),
        ("unknown", {"data": DATA * 3, "burnt": "." * 77}),
    ],
)
def test_other_data_are_still_refused(saved, tmp_path, origin, change):
    folder = copied(saved[0], tmp_path / "run", origin)
    with pytest.raises(CheckpointError, match="have changed"):
        pymc_apm.sample(650, step=make_step(**change), checkpoint=folder, **OPTIONS)


@pytest.mark.slow
def test_a_format_1_filter_refuses_a_slightly_changed_observation(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "filter", tmp_path / "run")
    estimator = make_filter(GAPS + 0.01 * np.eye(6)[4], compile=True)
    step = APM(estimator=estimator, adaptation=pymc_apm.EpochAdaptation(), model=make_model())
    with pytest.raises(CheckpointError, match="have changed"):
        pymc_apm.sample(40, step=step, checkpoint=folder, **stored_runs.OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
@pytest.mark.lowest
def test_a_file_system_without_flock(tmp_path, monkeypatch, code):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    def attempt():
        return pymc_apm.sample(5, step=step, checkpoint=tmp_path, **stored_runs.OPTIONS)

    monkeypatch.setattr(fcntl, "flock", no_flock)
    step = stored_runs.plain()
    attempt()
    attempt()
    mark = tmp_path / "lock.soft"
    mark.write_text("4242\nanother-node\n")  # as a crash on another machine leaves it
    with pytest.raises(CheckpointError, match=f"delete {mark}"):
        attempt()
    mark.unlink()
    assert attempt().posterior.sizes["draw"] == 5
