"""The runs behind the stored checkpoints, which every later version must open and extend.

``python -m tests.runs.stored_runs FOLDER`` writes them; do that only for a new format version.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_apm
from pymc_apm.chain import snapshot
from tests.linear_gaussian import GAPS, make_filter, make_model

OPTIONS = {"tune": 150, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
DRAWS = 30


def plain():
    def estimator(params, n, rng):
        return np.log(np.mean(np.exp(-0.5 * (params["level"] - 6 * rng.random(n)) ** 2)))

    return pymc_apm.APM(estimator=estimator, model=make_model())


def effects():
    with pm.Model():
        data = {"groups": [0, 0, 1, 2], "observed": [3, 5, 0, 1]}
        estimator = pymc_apm.RandomEffects("poisson", eta=pm.Normal("level"), sd=1, **data)
        return pymc_apm.APM(estimator=estimator, correlation="auto")


def particle_filter():
    options = {"adaptation": pymc_apm.EpochAdaptation(), "model": make_model()}
    return pymc_apm.APM(estimator=make_filter(GAPS, compile=True), **options)


STEPS = {"plain": plain, "effects": effects, "filter": particle_filter}


def records():
    """Return every name that a snapshot stores."""
    return "".join(f"{n}: {' '.join(snapshot.stored_fields(n))}\n" for n in snapshot.RECORDS)


if __name__ == "__main__":
    from pymc_apm.runs import segments
    from pymc_apm.runs.checkpoints import archive, format
    from pymc_apm.runs.checkpoints.folder import Checkpoint
    from pymc_apm.runs.checkpoints.identity import OriginRecorder
    from pymc_apm.step.core import core_of

    Path(sys.argv[1]).with_suffix(".txt").write_text(records())
    for name, make_step in STEPS.items():
        folder, step = Path(sys.argv[1]) / name, make_step()
        idata = pymc_apm.sample(DRAWS, step=step, checkpoint=folder, checkpoint_every=0, **OPTIONS)
        np.savetxt(folder / "draws.txt", idata.posterior["level"].values[0])
        # One file per draw becomes three, ending in the search, in a window and after tuning.
        files = sorted(folder.glob("chain-*"))
        saved = [archive.read(path, "") for path in files]
        for path in [*files, folder / "lock"]:
            path.unlink(missing_ok=True)
        parts = [format.read_segment(item) for item in saved]
        store = Checkpoint(folder)
        store.recorder = OriginRecorder(core_of(step))
        for part in (parts[:4], parts[4:25], parts[25:]):
            store.write_segment(0, saved[0]["key"], segments.join(part), 1.0)
