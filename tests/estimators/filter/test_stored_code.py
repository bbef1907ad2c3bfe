"""A filter's machine code is found again on disk, and never served to other functions."""

import functools
import types

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_apm import ParticleFilter
from pymc_apm.estimators.filter import compiled
from pymc_apm.estimators.filter.fingerprint import fingerprint
from pymc_apm.estimators.filter.outside import Outside


def reading(value):
    return lambda x: x * value


def calling(first, second, third):
    return lambda x: first(x) + second(x) * third(x)


def module_with(rate):
    module = types.ModuleType("settings")
    module.rate = rate
    return lambda x: x * module.rate


def variants():
    one, two = reading(1), reading(2)
    return [
        *map(reading, [1, 1.0, True, 2, "1", None, (1, 2), [1, 2], {"a": 1}, {"b": 1}]),
        *map(reading, [np.ones(2), np.ones(3), np.ones(2, int), np.ones((2, 1)), np.arange(2.0)]),
        *map(reading, [np.exp, np.log, special.expit, np.float32, stats.norm, stats.gamma]),
        *map(reading, [stats.norm.logpdf, stats.norm.logcdf, stats.norm(0, 1), stats.norm(0, 2)]),
        *map(reading, [one, two, numba.njit(one), numba.njit(one, fastmath=True)]),
        *(lambda x: x + 1, lambda x: x + 2, lambda x: x - 1, lambda x, a=1: x + a),
        *(lambda x, a=2: x + a, functools.partial(one, 1), functools.partial(two, 1)),
        *(calling(one, two, one), calling(one, two, two), module_with(1), module_with(2)),
    ]


def test_any_change_gives_another_fingerprint_and_a_copy_the_same():
    first, again = ([fingerprint(Outside([own])) for own in variants()] for _ in range(2))
    assert first == again and None not in first and len(set(first)) == len(first)


@pytest.mark.parametrize("value", [object(), [reading(1)], numba.vectorize(reading(1)), pytest])
def test_what_cannot_be_described_has_none(value):
    assert fingerprint(Outside([reading(value)])) is None


@pytest.mark.slow
@pytest.mark.once
def test_other_data_and_a_shorter_series_compile_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "folder_for", lambda _: tmp_path)

    def estimate(length, sd):
        made = ParticleFilter(
            initial=lambda params, n, rng: np.zeros(n),
            transition=lambda params, t, x, rng: x + params["drift"][t],
            log_observation=lambda params, t, x, y: stats.norm.logpdf(y, x, sd),
            observed=np.ones(length),
            compile=True,
        )
        found = made({"drift": np.ones(length)}, 2, np.random.default_rng(0))
        assert found == pytest.approx(stats.norm.logpdf(1, np.arange(length), sd).sum())
        loop = made._engine.compiler.loop
        assert loop.__getstate__()["_entry"], "workers would have to compile it"
        return not loop._entry.stats.cache_hits

    assert [estimate(5, 1.0), estimate(3, 1.0), estimate(3, 2.0)] == [True, False, True]
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:-100])
    assert estimate(3, 1.0)
