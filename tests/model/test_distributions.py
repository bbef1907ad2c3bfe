"""Variables are told by what they are, however they are written and whoever wrote their class."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pymc.distributions.multivariate import LKJCorrRV
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import CircularTransform, LogTransform, Transform
from pytensor.tensor.random.basic import BernoulliRV, NormalRV
from scipy import special, stats

from pymc_apm import APM
from pymc_apm.model import distributions, variables
from pymc_apm.model.forward import can_draw
from pymc_apm.model.normalisation import Unnormalised, correction_of, why_not_one
from pymc_apm.model.terms import Refusal
from tests.marginal.subject import Subject

pytestmark = pytest.mark.filterwarnings("ignore")
COORDS = {"i": range(3), "j": range(2)}
Interval = transforms.Interval
HOLDS_CORRELATIONS = pm.__version__.startswith("5")


class DoubledRV(NormalRV):
    """A subclass with a density of its own."""


@_logprob.register(DoubledRV)
def doubled(op, values, *inputs, **kwargs):
    return pm.logp(pm.Normal.dist(), values[0]) + np.log(2)


class OwnBernoulliRV(BernoulliRV):
    pass


class Wrapped(Transform):
    name, ndim_supp = "wrapped", 0

    def __init__(self, period):
        self.period = period

    def forward(self, value, *inputs):
        return value

    def backward(self, value, *inputs):
        return (value + self.period / 2) % self.period - self.period / 2

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


class AboveOne(LogTransform):
    def forward(self, value, *inputs):
        return pt.log(value - 1)

    def backward(self, value, *inputs):
        return pt.exp(value) + 1


class OwnLog(LogTransform):
    pass


def dims(name):
    return getattr(pmd, name, None) or pytest.skip(f"this PyMC has no pymc.dims.{name}")


def built(build):
    """Return a model with the variable ``x``, which ``build`` makes from a parameter."""
    with pm.Model(coords=COORDS) as model:
        build(pmd.Normal("m").values)
    return model, model["x"]


def registered(rv):
    return pm.modelcontext(None).register_rv(rv, "x", initval=np.zeros((), rv.dtype))


def named(m):
    return pmd.as_xtensor(m, dims=())


def normal(value, m=0.0, sd=1.0):
    return pm.logp(pm.Normal.dist(m, sd), value)


def hurdle(value, m):
    return pt.switch(pt.eq(value, 0), np.log(0.3), np.log(0.7) + normal(value, m))


def tobit(value, m):
    at_bound = pm.logcdf(pm.Normal.dist(m), 2.5)
    return pt.switch(value < 2.5, -np.inf, pt.switch(value > 2.5, normal(value, m), at_bound))


def changed(change):
    def dist(m, size):
        return change(pm.Normal.dist(m, size=size))

    return lambda m: pm.CustomDist("x", m, dist=dist, initval=1.0)


POINT_MASSES = {
    "censored": lambda m: pm.Censored("x", pm.Normal.dist(m), 0, None, initval=1.0),
    "dims censored": lambda m: pmd.Censored(
        "x", pmd.Normal.dist(named(m), 1, dim_lengths={}), lower=0, dims="i"
    ),
    "dims clipped": lambda m: dims("CustomDist")(
        "x",
        named(m),
        dist=lambda m, sizes: pmd.Normal.dist(m, 1, dim_lengths=sizes).clip(-1, 1),
        dims="i",
    ),
    "renamed": lambda m: pm.CustomDist(
        "x", m, dist=lambda m, size: pt.clip(pm.Normal.dist(m, size=size), -1, 1), class_name="Own"
    ),
    "rounded": changed(pt.round),
    "written hurdle": lambda m: pm.CustomDist("x", m, logp=hurdle, shape=3),
    "written tobit": lambda m: pm.CustomDist("x", m, logp=tobit, initval=3.0),
    "close to zero": lambda m: pm.CustomDist(
        "x", m, logp=lambda v, m: pt.switch(pt.isclose(v, 0), -0.1, normal(v, m) - 2)
    ),
}


@pytest.mark.parametrize("name", POINT_MASSES)
@pytest.mark.parametrize("options", [{"marginalize": "x"}, {}], ids=["latent", "unnamed"])
def test_point_masses_are_refused_by_name(name, options):
    model, x = built(POINT_MASSES[name])
    with model, pytest.raises(ValueError, match=r"'x'.* mass on single points"):
        pm.Normal("y", getattr(x, "values", x), observed=np.zeros(3))
        APM(**options)


#: Priors, with the log of the mass that they have on the sampler's scale.
PROPER = {
    "dims positive": (lambda m: pmd.HalfStudentT("x", 3, 1, dims=("i", "j")), 0),
    "dims bounded": (lambda m: pmd.TruncatedNormal("x", named(m), 1, lower=0, dims="i"), 0),
    "dims sum to zero": (lambda m: pmd.ZeroSumNormal("x", core_dims="i", dims=("i", "j")), 0),
    "dims narrowed": (
        lambda m: pmd.Uniform("x", 0, 8, default_transform=pmd.IntervalTransform(1, 5), dims="j"),
        2 * np.log(0.5),
    ),
    "narrowed": (
        lambda m: pm.Uniform("x", 0, 100, default_transform=Interval(0, 2), initval=1),
        np.log(0.02),
    ),
    "chained": (lambda m: pm.Exponential("x", 2, transform=transforms.log, initval=3), -2),
    "upper bound": (
        lambda m: pm.Normal("x", [0, 1], transform=Interval(None, 2)),
        stats.norm.logcdf([2, 1]).sum(),
    ),
    "halved": (
        lambda m: pm.Normal("x", 0, pt.exp(m), transform=transforms.log, initval=1),
        np.log(0.5),
    ),
    "widened": (lambda m: pm.Uniform("x", 0, 1, default_transform=Interval(-1, 3)), 0),
    "softplus": (lambda m: pm.Gamma("x", pt.exp(m), 1, default_transform=transforms.log_exp_m1), 0),
    "no cdf": (lambda m: pm.VonMises("x", m, 2, default_transform=Interval(-4, 5)), 0),
    "own transform": (lambda m: pm.HalfCauchy("x", pt.exp(m), default_transform=OwnLog()), 0),
    "own angle": (lambda m: pm.VonMises("x", m, 1, default_transform=Wrapped(2 * np.pi)), 0),
    "derived": (changed(pt.exp), 0),
    "written": (lambda m: pm.CustomDist("x", m, logp=normal, shape=(2, 3)), 0),
    "dims written": (
        lambda m: dims("CustomDist")(
            "x", named(m), logp=lambda v, m: -((v - m) ** 2) / 2 - np.log(2 * np.pi) / 2, dims="i"
        ),
        0,
    ),
    "far and narrow": (lambda m: pm.CustomDist("x", logp=lambda v: normal(v, 3e6, 1e-3)), 0),
    "with edges": (
        lambda m: pm.CustomDist("x", logp=lambda v: pm.logp(pm.Gamma.dist(1, 1e8), v), initval=1),
        0,
    ),
    "count": (
        lambda m: pm.CustomDist(
            "x", m, logp=lambda v, m: pm.logp(pm.Poisson.dist(900 + m), v), dtype="int64", shape=2
        ),
        0,
    ),
    "table": (lambda m: pm.CustomDist("x", logp=lambda v: pt.log([0.7, 0.3])[v], dtype="int64"), 0),
}


@pytest.mark.parametrize("name", PROPER)
def test_the_mass_of_a_prior_is_known(name):
    build, log_mass = PROPER[name]
    model, x = built(build)
    assert correction_of(model, x, is_sampled=True) == pytest.approx(-log_mass, abs=1e-6)
    assert bool(why_not_one(model, x)) == bool(log_mass)
    assert variables.is_discrete(x) or variables.check_has_density(model, x) is None
    assert not (log_mass and can_draw(model, x))


UNNORMALISED = {
    "dims flat": (lambda m: pmd.Flat("x", dims="i"), "Flat is improper"),
    "dims half flat": (lambda m: pmd.HalfFlat("x"), "HalfFlat is improper"),
    "written flat": (lambda m: pm.CustomDist("x", logp=pt.zeros_like), "integrates to"),
    "subclass": (lambda m: registered(DoubledRV()(0, 1)), "integrates to 2$"),
    "one at the start alone": (
        lambda m: pm.CustomDist("x", m, logp=lambda v, m: normal(v) + m),
        "integrates to",
    ),
    "component": (
        lambda m: pm.Mixture("x", [0.5, 0.5], [pm.Normal.dist(), DoubledRV()(0, 1)]),
        "integrates to 1.5$",
    ),
    "joint": (
        lambda m: pm.CustomDist("x", logp=lambda v: normal(v - v[::-1]), shape=2),
        "joint density",
    ),
    "subclass of a transform": (
        lambda m: pm.Exponential("x", 1, default_transform=AboveOne(), initval=2),
        "integrates to 0.3679",
    ),
    "cut by a share that varies": (
        lambda m: pm.Normal("x", m, transform=Interval(-20, 20)),
        "depends on other variables",
    ),
}


@pytest.mark.parametrize("name", UNNORMALISED)
def test_a_prior_that_may_not_integrate_to_one_is_neither_trusted_nor_drawn(name):
    build, reason = UNNORMALISED[name]
    model, x = built(build)
    with pytest.raises(Unnormalised, match=reason):
        correction_of(model, x, is_sampled=True)
    assert not can_draw(model, x)


def test_only_the_known_classes_are_bernoulli_or_mixtures():
    with pm.Model(coords=COORDS):
        plain, own = pm.Bernoulli("plain", 0.5), registered(OwnBernoulliRV()(0.5))
        mixture = pm.NormalMixture("mixture", [0.5, 0.5], [0, 1], 1)
        gamma = pm.HurdleGamma("gamma", 0.5, 2, 1)
        assert [*map(distributions.is_bernoulli, (plain, own, mixture))] == [True, False, False]
        assert [*map(distributions.is_mixture, (mixture, gamma, plain))] == [True, False, False]
        if hasattr(pmd, "Bernoulli"):
            p = pmd.Beta("p", 1, 1, dims=("i", "j"))
            assert distributions.is_bernoulli(pmd.Bernoulli("turned", p, dims=("j", "i")))


ANGLES = {
    "dims": lambda m: dims("VonMises")("x", named(m), 0.3, dims="i"),
    "own transform": lambda m: pm.VonMises(
        "x", m, 0.3, shape=3, default_transform=type("Own", (CircularTransform,), {})()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANGLES)
def test_a_latent_angle_is_integrated_over_one_turn(name):
    model, x = built(ANGLES[name])
    with model:
        pm.Normal("y", pt.cos(getattr(x, "values", x)), 2.0, observed=np.ones(3))
    logs = Subject(model, ["x"], m=0.0).estimates(50, 300)[0]
    u = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    exact = 2 * np.pi * np.mean(stats.vonmises.pdf(u, 0.3) * stats.norm.pdf(1, np.cos(u), 2))
    ratios = np.exp(logs - 3 * np.log(exact))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.2


def test_a_latent_variable_whose_transform_repeats_is_refused():
    model, x = built(lambda m: pm.Normal("x", m, 90, transform=Wrapped(360)))
    with model, pytest.raises(Refusal, match="'x' has a transform that reaches the same value"):
        pm.Normal("y", x, observed=0)
        APM(marginalize="x")


@pytest.mark.slow
def test_a_latent_variable_of_an_unknown_class_is_integrated_as_written():
    def kernel(value, m):
        return pt.switch(value > 0, 2 * pt.log(value) - value * pt.exp(m), -np.inf)

    model, x = built(lambda m: pm.CustomDist("x", m, logp=kernel, transform=OwnLog(), initval=1))
    with model:
        pm.Poisson("y", x, observed=4)
    logs = Subject(model, ["x"], m=0.0).estimates(50, 300)[0]
    ratios = np.exp(logs - (special.gammaln(7) - 7 * np.log(2) - special.gammaln(5)))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05


@pytest.fixture(params=["as installed", "without the Jacobian"])
def lkj_density(request):
    """PyMC 6.0 to 6.3 give the density of a correlation matrix as that of its Cholesky factor."""
    installed = _logprob.dispatch(LKJCorrRV)
    if request.param != "as installed":
        if HOLDS_CORRELATIONS:
            pytest.skip("PyMC 5 holds no Cholesky factor")

        @_logprob.register(LKJCorrRV)
        def of_the_matrix(op, values, rng, size, n, eta, **kwargs):
            return 2 * (eta - 1) * pt.log(pt.diagonal(values[0], axis1=-2, axis2=-1)).sum(axis=-1)

    yield
    _logprob.register(LKJCorrRV, installed)


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.parametrize(("eta", "integral"), [(1, np.pi**2 / 2), (2, 3 * np.pi**2 / 16)])
def test_the_corrected_density_of_correlations_is_the_lkj(lkj_density, count, eta, integral):
    """``integral`` is that of det(R) ** (eta - 1) over the correlations of three variables."""
    if count and HOLDS_CORRELATIONS:
        pytest.skip("PyMC 5 has no density for a batch")
    with pm.Model() as model:
        x = pm.LKJCorr("x", n=3, eta=eta, size=count)
    name, correction = model.value_vars[0].name, correction_of(model, x, is_sampled=True)
    function = variables.function_of(model, [model.logp(), *model.replace_rvs_by_values([x])])

    def correlations(position):
        held = function({name: position})[1]
        if HOLDS_CORRELATIONS:
            return held
        return (held @ held.swapaxes(-1, -2))[..., [0, 0, 1], [1, 2, 2]].ravel()

    for position in np.random.default_rng(0).uniform(-0.6, 0.6, (3, count, 3) if count else (3, 3)):
        steps = 1e-6 * np.eye(position.size).reshape(-1, *position.shape)
        jacobian = [(correlations(position + h) - correlations(position - h)) / 2e-6 for h in steps]
        r = correlations(position).reshape(-1, 3)
        determinants = 1 + 2 * r.prod(axis=1) - (r**2).sum(axis=1)
        exact = np.log(determinants ** (eta - 1) / integral).sum() + np.linalg.slogdet(jacobian)[1]
        added = correction({name: position}) if callable(correction) else correction
        assert function({name: position})[0] + added == pytest.approx(exact, abs=1e-6)
