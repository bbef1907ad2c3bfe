"""With each of Numba's private interfaces gone, the results are still right."""

import itertools
import runpy
import subprocess
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler import CompileResult
from numba.np import arrayobj

from pymc_apm.numerics import caching as our_caching
from pymc_apm.numerics import more_numpy
from pymc_apm.patches import compiling, generators, machine_code

pytestmark = pytest.mark.lowest

WITHOUT_GENERATORS = """
import sys
import numba, numpy as np
from numba.core.bytecode import FunctionIdentity
from numba.np.random import generator_core

del generator_core.NumPyRandomGeneratorTypeModel
numbering = FunctionIdentity._unique_ids
from pymc_apm import Panel, ParticleFilter, RandomEffects
from pymc_apm.patches import compiling, idioms, machine_code, pytensor_code, spawning

assert FunctionIdentity._unique_ids is numbering and not {"pymc", "pytensor"} & set(sys.modules)

def log_observation(params, t, x, y, keeps_it_off_the_disk=object()):
    return -((y - x) ** 2)

estimator = ParticleFilter(
    initial=lambda params, n, rng: np.zeros(n), transition=lambda params, t, x, rng: x + 1,
    log_observation=log_observation, observed=[1.0, 4.0])
print(estimator({}, 2, np.random.default_rng(0)))
assert FunctionIdentity._unique_ids is not numbering
"""


def test_an_import_changes_nothing_and_a_filter_needs_no_layout_of_the_generator():
    command, root = [sys.executable, "-c", WITHOUT_GENERATORS], Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == -10 and "runs in NumPy" in result.stderr


def test_a_generator_passed_by_address_goes_on_with_its_stream(monkeypatch):
    def draw(addresses):
        return generators.generator_at(addresses).random()

    rng = np.random.default_rng(0)
    drawn = [numba.njit(draw)(generators.addresses_of(rng)), rng.random()]
    np.testing.assert_array_equal(drawn, np.random.default_rng(0).random(2))
    monkeypatch.setattr(generators, "_MEMBERS", generators._MEMBERS[:-1])
    with pytest.raises(numba.NumbaError, match="lays out a Generator differently"):
        numba.njit(draw)(generators.addresses_of(rng))


@pytest.mark.parametrize("first", [1, 2**127], ids=["counted", "random"])
def test_the_numbering_is_replaced_unless_it_is_unique_already(first, monkeypatch):
    monkeypatch.setattr(FunctionIdentity, "_unique_ids", numbering := itertools.count(first))
    assert machine_code.make_names_unique()
    assert (FunctionIdentity._unique_ids is numbering) == (first > 1)


def ignore_the_numbering(monkeypatch):
    original, numbers = FunctionIdentity.from_function, itertools.count(10**9)

    def from_function(function):
        identity = original(function)
        identity.unique_id = next(numbers)
        return identity

    monkeypatch.setattr(FunctionIdentity, "from_function", from_function)


#: How an interface is broken, and whether code can then be stored, and be sent.
BREAKS = {
    "none": (lambda patch: None, True, True),
    "numbering": (ignore_the_numbering, False, False),
    "folder": (lambda patch: patch.delattr(caching, "FunctionCache"), False, True),
    "writing": (lambda patch: patch.delattr(CompileResult, "_reduce"), False, False),
    "reading": (lambda patch: patch.delattr(CompileResult, "_rebuild"), False, False),
}


@pytest.mark.parametrize("name", BREAKS)
def test_code_that_cannot_be_stored_or_sent_is_compiled(name, monkeypatch, tmp_path):
    def double(x):
        return 2 * x

    damage, is_stored, is_sent = BREAKS[name]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(our_caching, "source_digest", lambda module: b"unchanged")
    damage(monkeypatch)
    first, second = (our_caching.cached()(double) for _ in range(2))
    assert first(3) == second(3) == 6
    assert bool(second.stats.cache_hits) == is_stored
    sent = machine_code.exported(second)
    received = sent and machine_code.imported(sent, lambda x: None)
    assert received(4) == 8 if is_sent else received is None


def test_the_brief_error_holds_only_while_compiling_and_only_if_numba_has_the_long_one(monkeypatch):
    original = arrayobj.raise_with_shape_context
    with pytest.raises(KeyError), compiling.slice_errors_by(print):
        assert arrayobj.raise_with_shape_context is print
        raise KeyError
    assert arrayobj.raise_with_shape_context is original
    monkeypatch.delattr(arrayobj, "raise_with_shape_context")
    with compiling.slice_errors_by(print):
        assert not hasattr(arrayobj, "raise_with_shape_context")


def test_the_usual_pipeline_is_used_if_ours_cannot_be_built(monkeypatch):
    assert "pipeline_class" in compiling.rewriting_options(more_numpy)
    monkeypatch.delitem(sys.modules, "pymc_apm.patches.idioms")
    monkeypatch.setitem(sys.modules, "numba.core.untyped_passes", None)
    assert compiling.rewriting_options(more_numpy) == {}


def test_a_helper_whose_settings_cannot_be_read_gets_the_defaults(monkeypatch):
    helper = numba.njit(lambda x: x, fastmath=True)
    assert compiling.settings_of(helper)[0]["fastmath"]
    monkeypatch.setattr(compiling, "is_jitted", lambda function: True)
    assert compiling.settings_of(types.SimpleNamespace()) == ({"locals": {}}, [])


def test_references_are_counted_if_numba_has_no_option_against_it(monkeypatch):
    assert machine_code.NO_ALLOCATION
    monkeypatch.setattr(numba.core.cpu, "CPUTargetOptions", object)
    assert runpy.run_path(machine_code.__file__)["NO_ALLOCATION"] == {}
