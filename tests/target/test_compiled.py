"""Models that differ only in a constant, compiled in different processes and cached on disk."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pytensor.link.numba import cache
from scipy import stats

from pymc_apm.target.compiled import CompiledFunction

SCRIPT = """
import sys
import numpy as np
import pymc as pm

for scale in sys.argv[2:]:
    with pm.Model() as model:
        pm.Normal("x", 0, float(scale), shape=3)
    inputs, outputs = model.value_vars, [model.logp()]
    if sys.argv[1] == "ours":
        from pymc_apm.target.compiled import CompiledFunction

        function, data = CompiledFunction(model, inputs, outputs, [np.ones(3)]).current()
        assert hasattr(function, "py_func"), "Numba did not compile it"
    else:
        import pytensor

        with pytensor.config.change_flags(numba__fastmath=False):
            function = pm.pytensorf.compile(
                inputs, outputs, mode="NUMBA", on_unused_input="ignore", trust_input=True
            )
            data = function(np.ones(3)) and ()
    print(function(np.ones(3), *data)[0])
"""


@pytest.mark.slow
@pytest.mark.parametrize("filled_by", ["ours", "PyMC's"])
def test_each_cached_prior_keeps_its_own_constants(filled_by, tmp_path):
    def log_priors(compiler, *scales):
        printed = subprocess.check_output(
            [sys.executable, "-c", SCRIPT, compiler, *map(str, scales)],
            env=os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path},cxx="},
            cwd=Path(__file__).parents[2],
        )
        return np.array(printed.split(), float)

    # The first fills the cache with what they share, so the next two number their functions alike.
    for scale in (7, 3, 5):
        log_priors(filled_by, scale)
    np.testing.assert_allclose(log_priors("ours", 3, 5), 3 * stats.norm.logpdf(1, 0, [3, 5]))
    assert any((tmp_path / "numba" / "pymc_apm").iterdir())


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_costs_only_a_compilation(tmp_path, monkeypatch):
    def check():
        with pm.Model() as model:
            x = pm.Flat("x", shape=3)
        outputs = model.replace_rvs_by_values([(x**2).sum()])
        function, _ = CompiledFunction(model, model.value_vars, outputs, [np.ones(3)]).current()
        assert hasattr(function, "py_func"), "Numba did not compile it"
        assert function(np.arange(3.0))[0] == 5

    monkeypatch.setattr(cache, "NUMBA_CACHE_PATH", tmp_path)
    check()
    files = list(tmp_path.rglob("*.nb[ic]"))
    assert files
    for path in files:
        path.write_bytes(b"damaged")
    check()
    assert not any(path.exists() for path in files)
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "NUMBA_CACHE_PATH", tmp_path / "file")
    check()
