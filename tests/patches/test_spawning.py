"""A script without a guard must end with advice, not hang."""

import multiprocessing
import operator
import subprocess
import sys

import pytest

from pymc_apm.workers.pool import Workers

SCRIPT = """
import multiprocessing
import numpy as np
import pymc as pm
import pymc_apm

multiprocessing.set_start_method("spawn", force=True)
data = np.random.default_rng(0).normal(size=100_000)  # more than a pipe holds
with pm.Model():
    pm.Normal("theta")
    step = pymc_apm.APM(estimator=lambda params, n, rng: -((params["theta"] - data[0]) ** 2))
    {}(10, step=step, tune=10, chains=2, cores=2, progressbar=False{})
"""


@pytest.mark.slow
@pytest.mark.parametrize("call", [("pymc_apm.sample", ""), ("pm.sample", ", mp_ctx='spawn'")])
def test_a_script_without_a_guard(call, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT.format(*call))
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert result.returncode and 'if __name__ == "__main__":' in result.stderr


def test_only_a_process_that_is_known_to_be_starting_is_refused(monkeypatch):
    process = multiprocessing.current_process()
    monkeypatch.setattr(process, "_inheriting", True, raising=False)
    with pytest.raises(RuntimeError, match="__main__"):
        add_in_a_worker()
    monkeypatch.delattr(process, "_inheriting")
    assert add_in_a_worker() == [3]


def add_in_a_worker():
    with Workers(2, None) as workers:
        return workers.map(1, operator.add, [(2,)])
