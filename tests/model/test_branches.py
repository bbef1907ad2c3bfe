"""``ifelse`` in whole models: right, or refused where it matters that a branch is not computed."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import Assert
from scipy import stats

from pymc_apm import APM
from pymc_apm.step.core import core_of
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import subject_of

LINE, TABLE = np.linspace(-9, 9, 1801), np.array([0.5, 2.0, -1.0])


def of_normal(mean):
    return lambda s: pm.Normal("y", mean(s, pm.Normal("u")), observed=0.7)


def of_count(mean):
    return lambda s: pm.Normal("y", mean(s, pm.Poisson("k", s)), observed=0.7)


def checked(x):
    return Assert("not positive")(x, x > 0)


def inside_an_op(function, x):
    inner = x.type()
    return OpFromGraph([inner], [function(inner)])(x)


def by_scan(step, *sequences, others=()):
    return pytensor.scan(step, list(sequences), non_sequences=list(others), return_updates=False)


def shared_lookup(s, k):
    entry = pt.as_tensor(TABLE)[k % 3]
    return ifelse(entry > 0, s * entry, s)


def with_a_point_mass(s):
    def dist(s, size):
        x = pm.Normal.dist(s)
        return ifelse(x > 0, x, np.float64(0))

    def logp(value, s):
        normal = pm.Normal.dist(s)
        return ifelse(value > 0, pm.logp(normal, value), pm.logcdf(normal, 0 * value))

    u = pm.CustomDist("u", s, dist=dist, logp=logp, initval=1)
    pm.Normal("y", u, observed=0.0)


RIGHT = {
    "latent condition": (of_normal(lambda s, u: ifelse(u > 0, s * u, u / 3)), LINE),
    "parameter as condition": (of_normal(lambda s, u: ifelse(s > 1, u, pt.exp(u / 3))), LINE),
    "NaN in the other branch": (
        of_normal(lambda s, u: ifelse(u > -1, pt.sqrt(u + 1), 0 * u)),
        LINE,
    ),
    "data choose a shape": (
        of_normal(lambda s, u: ifelse(pm.Data("flag", 0), u * TABLE, s * u * TABLE[:2]).sum()),
        LINE,
    ),
    "discrete condition": (of_count(lambda s, k: ifelse(k > 1, s * k, -s)), np.arange(40)),
    "lookup in the condition": (of_count(shared_lookup), np.arange(40)),
    "invalid parameter in the other branch": (
        lambda s: pm.Potential(
            "y", ifelse((k := pm.Poisson("k", s)) > 0, pm.logp(pm.Normal.dist(0, s * k), 1), -s)
        ),
        np.arange(40),
    ),
    "scan": (
        of_normal(
            lambda s, u: by_scan(lambda x, s: ifelse(x > 0, s * x, x), u * TABLE, others=[s]).sum()
        ),
        LINE,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RIGHT)
@pytest.mark.parametrize("log_s", [-0.4, 0.4])
def test_the_estimate_is_unbiased(kind, log_s):
    build, grid = RIGHT[kind]
    subject = subject_of(build, s_log__=log_s)
    assert z_of_mean(subject.estimates(2, 2000)[0], subject.on_grid(grid)[0], 1e-4) < 4


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (of_normal(lambda s, u: ifelse(u > 0, checked(u), s)), "'y'.*only one branch"),
        (of_normal(lambda s, u: ifelse(s > 0.1, checked(s - 0.1) * u, u)), "'y'.*only one branch"),
        (of_normal(lambda s, u: ifelse(u > 0, inside_an_op(checked, u), s)), "only one branch"),
        (of_count(lambda s, k: ifelse(k < 3, pt.as_tensor(TABLE)[k], s)), "'y'.*only one branch"),
        (of_normal(lambda s, u: ifelse(u > 0, s * TABLE, u * TABLE[:1]).sum()), "shape or slice"),
        (of_normal(lambda s, u: ifelse(s > 1, s * TABLE, u * TABLE[:1]).sum()), "differ in shape"),
        (with_a_point_mass, "'u'.*single points"),
    ],
)
def test_what_a_switch_would_get_wrong_is_refused(build, text):
    with pytest.raises(ValueError, match=text):
        subject_of(build)


@pytest.mark.slow
def test_a_shape_that_a_parameter_chooses_is_not_frozen():
    with pm.Model() as whole:
        s = pm.Normal("s")
        size = ifelse(s > 1, pt.ones(2) * s, pt.ones(5) * s).shape[0]
        pm.Normal("y", pm.Normal("u") + size, observed=0.0)
    core = core_of(APM(marginalize=["u"], model=whole))
    for s, size in ((0.0, 5), (2.0, 2)):
        found = core.estimator(core.params_at({"s": s}), 4, np.random.default_rng(0))
        assert found == pytest.approx(stats.norm.logpdf(size, 0, 2**0.5))
