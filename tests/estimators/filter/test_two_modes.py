"""A compiled filter and one in NumPy must see the same values and refuse the same things."""

import itertools
import subprocess
import sys

import cloudpickle
import numba
import numpy as np
import pytest

from pymc_apm import EstimatorError
from pymc_apm.estimators.filter.compiled import CompiledLoop
from pymc_apm.estimators.filter.uncompiled import like_compiled
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.numerics.array_random import as_rows
from pymc_apm.numerics.parameter_rules import RULES
from tests.estimators.filter.test_particle_filter import prepared
from tests.linear_gaussian import FULL, GAPS, make_filter

ARITY = {name: rule[0].count(",") + 1 for name, rule in RULES.items()}
ARITY |= {"normal": 2, "gamma": 2, "binomial": 2, "negative_binomial": 2, "poisson": 1}
EDGES = [-np.inf, -1.0, -0.0, 0.0, 0.5, 1.0, 2.5, 3.0, np.nan, np.inf]


def outcome(draw, *arguments):
    try:
        return bool(np.isnan(draw(*arguments)).all())
    except (ValueError, OverflowError):
        return "refused"


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("name", ARITY)
def test_each_sampler_accepts_and_refuses_the_same_parameters(name):
    names = ", ".join("abc"[: ARITY[name]])
    compiled = numba.njit(
        eval(f"lambda rng, {names}: fast(rng).{name}({names})", {"fast": as_rows})
    )
    rng = np.random.default_rng(0)
    for values in itertools.product(EDGES, repeat=ARITY[name]):
        ours = outcome(compiled, rng, *values)
        theirs = outcome(getattr(like_compiled(rng), name), *values)
        assert (ours == "refused") == (theirs == "refused"), values
        assert ours or not np.isnan(values).any(), values


@pytest.mark.slow
@pytest.mark.once
def test_checked_samplers_keep_their_stream_and_size():
    def draw(rng, df):
        return rng.standard_t(df, 3), rng.beta(2.0, df, size=(3,)), rng.uniform(size=3)

    plain = numba.njit(draw)
    checked = numba.njit(lambda rng, df: plain(as_rows(rng), df))
    np.testing.assert_array_equal(*(f(np.random.default_rng(0), 4.0) for f in (plain, checked)))
    assert np.isnan(checked(np.random.default_rng(0), np.nan)[:2]).all()


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.lowest
def test_binomial_takes_whole_floats_and_a_nan_is_blamed_on_its_source(compiled):
    def transition(params, t, x, rng):
        survivors = rng.binomial(x, 0.9) * 1.0 if t < 3 else x
        return survivors + (params["extra"] if t == params["when"] else 0.0)

    def call(**params):
        return estimator(params, 4, np.random.default_rng(0))

    estimator = make_filter(
        GAPS,
        initial=lambda params, n, rng: np.full(n, 5.0),
        transition=transition,
        compile=compiled,
    )
    assert np.isfinite(call(extra=1.0, when=1))
    with pytest.raises(EstimatorError, match=r"transition at time index t=2.*whole n"):
        call(extra=0.5, when=1)
    with pytest.raises(EstimatorError, match=r"failed in transition at time index t=3.*NaN"):
        call(extra=np.nan, when=3)


@pytest.mark.slow
@pytest.mark.once
def test_the_advice_on_partly_missing_rows_compiles():
    def log_observation(params, t, x, y):
        terms = -((x[:, None] - y) ** 2)
        return np.where(np.isnan(y), 0.0, terms).sum(axis=1)

    estimator = make_filter([[1, 2], [3, None]], log_observation=log_observation, compile=True)
    assert np.isfinite(estimator({"level": 0.0}, 5, np.random.default_rng(0)))


@pytest.mark.slow
@pytest.mark.once
def test_no_captured_value_goes_stale():
    kind, offset = "plain", 0.0

    @numba.njit
    def helper(x):
        return 0 * x + offset

    def log_observation(params, t, x, y):
        return helper(x) + (1.0 if kind == "raised" else 0.0)

    def value():
        return estimator({"level": 0.0}, 2, np.random.default_rng(0))

    estimator = make_filter(FULL[:1], log_observation=log_observation, compile=True)
    assert helper(1.0) == value() == 0
    kind, offset = "raised", 0.0
    assert value() == 1
    offset = 2.0
    assert value() == 3
    helper = numba.njit(lambda x: 0 * x - 1)
    assert value() == 0


SCRIPT = """
import sys, cloudpickle, numba, numpy as np
from pymc_apm import ParticleFilter
constant = float(sys.argv[1])
helper = numba.njit(lambda x: 0 * x + constant)
helper(np.zeros(1))
estimator = ParticleFilter(
    initial=lambda params, n, rng: rng.normal(0, 1, n), transition=lambda params, t, x, rng: x,
    log_observation=lambda params, t, x, y: helper(x), observed=[0.0], compile=True)
estimator({}, 2, np.random.default_rng(0))
sys.stdout.buffer.write(cloudpickle.dumps(estimator))
"""


@pytest.mark.slow
@pytest.mark.once
def test_code_from_two_scripts_stays_apart_in_one_worker(monkeypatch):
    command = [sys.executable, "-c", SCRIPT]
    scripts = [subprocess.Popen([*command, c], stdout=subprocess.PIPE) for c in ("-1", "-5")]
    monkeypatch.setattr(CompiledLoop, "_compile", lambda loop: pytest.fail("compiled again"))
    loaded = [cloudpickle.loads(script.communicate()[0]) for script in scripts]
    assert [estimator({}, 2, np.random.default_rng(0)) for estimator in loaded] == [-1, -5]


def test_shipped_code_that_fails_its_proof_is_compiled_afresh(monkeypatch):
    state = engine_of(prepared(True)).compiler.loop.__getstate__()
    monkeypatch.setattr(CompiledLoop, "_compile", lambda loop: "compiled here")
    proof, code = state["_entry"]
    for sent, is_compiled in ((proof, False), (b"another", True)):
        loop = CompiledLoop.__new__(CompiledLoop)
        loop.__setstate__(state | {"_entry": (sent, code)})
        assert (loop._entry == "compiled here") == is_compiled
