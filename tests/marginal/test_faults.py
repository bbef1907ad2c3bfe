"""Kinds of model on which a derived estimator can be silently wrong: each is right or refused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from examples.validation.harness import assert_exact, flat
from pymc_apm import APM, EstimatorError
from pymc_apm.marginal.engine import MarginalEngine
from tests.helpers import run
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import subject_of

DOSE, Y = np.array([0.0, 0.5, 2, 3]), np.array([1, 0, 4, 6])
LINE, TURN = np.linspace(-9, 9, 1801), np.linspace(-np.pi, np.pi, 400, endpoint=False)


def threshold(s, response):
    u = pm.Normal("u", 1, 0.3)
    response(lambda low, change: pt.switch(s < DOSE, change(u * pt.log(DOSE - s)), low))


def signed(value):
    return pt.switch(abs(value) <= 1, pt.log([0.2, 0.5, 0.3])[value], -np.inf)


#: Each builds on a positive parameter near 1, and has a grid for each of its latent values.
RIGHT = {
    "NaN in an unused branch": (
        lambda s: threshold(s, lambda f: pm.Poisson("y", f(1, pt.exp), observed=Y)),
        [LINE],
    ),
    "NaN in an unused quadratic": (
        lambda s: threshold(s, lambda f: pm.Potential("y", f(0, lambda x: -((x - Y) ** 2)))),
        [LINE],
    ),
    "NaN in unused data": (
        lambda s: pm.Poisson(
            "y",
            pt.switch(pm.Normal("v", 9) > -DOSE, s, pt.exp(pm.Normal("u") * np.log(DOSE - 1))),
            observed=Y,
        ),
        [np.linspace(2, 16, 141), LINE[::10]],
    ),
    "an infinite coefficient": (
        lambda s: pm.Poisson(
            "y", 1 + pt.exp(pm.Normal("u", 1, 0.2) * pt.log(pt.maximum(DOSE - s, 0))), observed=Y
        ),
        [LINE],
    ),
    "a NaN as a test": (
        lambda s: pm.Potential("y", pt.switch(pt.sqrt(pm.Normal("u", 0, s)) >= 0, 0, -1.0)),
        [LINE + 0.005],
    ),
    "a mode beyond the search": (
        lambda s: pm.Poisson("y", pt.exp(100 + 70 * s * pm.Normal("u")), observed=3),
        [np.linspace(-3, 0, 6001)],
    ),
    "booleans": (
        lambda s: pm.Normal(
            "y", (pm.Bernoulli("u", 0.4) > 0) + (pm.Bernoulli("v", 0.4) > 0), s, observed=1
        ),
        [np.arange(2)] * 2,
    ),
    "crossed bounds": (
        lambda s: pm.Normal("y", pt.clip(pm.Poisson("u", 2), 3 * s, 1), observed=2),
        [np.arange(40)],
    ),
    "a check that fails in another row": (
        lambda s: pm.Mixture(
            "y",
            [0.5, 0.5],
            [pm.Normal.dist(s), pm.Normal.dist(0, pm.DiscreteUniform("u", 0, 2, shape=2))],
            observed=[0.3, 0.1],
        ),
        [np.arange(3)] * 2,
    ),
    "a check that the data enforce": (
        lambda s: pm.ZeroInflatedPoisson("y", 0.5, s + pm.Normal("u", shape=2), observed=[0, 2]),
        [np.linspace(-3, 7, 1001)] * 2,
    ),
    "negative indices": (
        lambda s: pm.Normal(
            "y",
            s * pm.CustomDist("u", logp=lambda v: pt.log([0.2, 0.5, 0.3])[v], dtype="int64"),
            observed=0.0,
        ),
        [np.arange(3)],
    ),
    "negative states that index": (
        lambda s: pm.Normal("y", pt.stack([s, 0, 2])[pm.DiscreteUniform("u", -2, 1)], observed=2),
        [np.arange(-2, 2)],
    ),
    "two distant peaks": (
        lambda s: pm.Normal(
            "y", abs(pm.DiscreteUniform("u", 0, 9999) - 4000), 5 * s, observed=1500
        ),
        [np.arange(10_000)],
    ),
    "two peaks without a bound": (
        lambda s: pm.Normal(
            "y", abs(pm.NegativeBinomial("u", mu=4000, alpha=2) - 4000), 9 * s, observed=1500
        ),
        [np.arange(9000)],
    ),
    "a mixture of counts": (
        lambda s: pm.Normal(
            "y",
            pt.log1p(pm.Mixture("u", [0.6, 0.4], [pm.Poisson.dist(5), pm.Poisson.dist(3000 * s)])),
            4,
            observed=5,
        ),
        [np.arange(9000)],
    ),
    "an inflated zero": (
        lambda s: pm.Binomial("y", pm.ZeroInflatedPoisson("u", 0.5, 1000 * s), 1e-3, observed=0),
        [np.arange(3000)],
    ),
    "an inflated zero that is ruled out": (
        lambda s: pm.Binomial(
            "y", pm.ZeroInflatedBinomial("u", 0.5, 10**5, 0.03 * s), 1e-3, observed=2
        ),
        [np.arange(9000)],
    ),
    "a count with a hump": (
        lambda s: pm.Normal(
            "y",
            (k := pm.NegativeBinomial("u", mu=300 * s, alpha=2)) * pt.exp(-k / 100),
            0.3,
            observed=9,
        ),
        [np.arange(6000)],
    ),
    "a count less its root": (
        lambda s: pm.Normal(
            "y",
            (k := pm.NegativeBinomial("u", mu=300 * s, alpha=2)) - 20 * pt.sqrt(k),
            observed=-40,
        ),
        [np.arange(6000)],
    ),
    "a narrow support": (
        lambda s: pm.Uniform("y", 0.98 * (k := pm.Poisson("u", 500 + s)), 1.02 * k, observed=500),
        [np.arange(900)],
    ),
    "a narrow support that is not linear": (
        lambda s: pm.Potential("y", pt.log(abs(pt.sqrt(pm.Poisson("u", 400 + s)) - 20) < 0.1)),
        [np.arange(900)],
    ),
    "a product of whole numbers": (
        lambda s: pm.Binomial(
            "y",
            pt.cumprod(1 + (pm.Bernoulli("u", 0.5, shape=3) > 0).astype("int64")),
            s / (1 + s),
            observed=[2, 4, 8],
        ),
        [np.arange(2)] * 3,
    ),
    "both of two indicators": (
        lambda s: pm.Normal("y", pm.Bernoulli("u", 0.3) & pm.Bernoulli("v", 0.6), s, observed=1),
        [np.arange(2)] * 2,
    ),
    "negative indices within a stated bound": (
        lambda s: pm.Normal("y", s * pm.CustomDist("u", logp=signed, dtype="int64"), observed=-1),
        [np.arange(-1, 2)],
    ),
    "an angle": (lambda s: pm.VonMises("y", pm.VonMises("u", 0, s), 1, observed=1.0), [TURN]),
    "an angle at the cut": (
        lambda s: pm.VonMises("y", pm.VonMises("u", 3, 9 * s), 9, observed=-3.0),
        [TURN],
    ),
    "an angle that is nearly free": (
        lambda s: pm.Normal("y", pt.cos(pm.VonMises("u", 0, s / 99)), 9, observed=0.0),
        [TURN],
    ),
    "a quadratic covariate": (
        lambda s: pm.Normal("y", (u := pm.Normal("u")) + s * u**2, 0.2, observed=1.0),
        [LINE],
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", RIGHT)
def test_the_estimate_is_unbiased_and_its_draw_is_exact(name):
    build, axes = RIGHT[name]
    subject = subject_of(build)
    exact, rows, chances = subject.on_grid(*axes)
    is_slow = subject.engine.analysis.integrate(subject.params["coefficients"], 1, 1) is None
    logs, picks = subject.estimates(*((64, 60) if is_slow else (4, 3000)))
    ratios = np.exp(logs - exact)
    assert z_of_mean(logs, exact, 3e-3) < 4 and ratios.std() < 3
    if "angle" in name:
        picks, rows = np.cos(picks), np.cos(rows)
    errors = ratios[:, None] * (picks - chances @ rows)
    assert (np.abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / len(logs) ** 0.5 + 0.01).all()


def by_scan(steps):
    return pytensor.scan(lambda step, x: x + step, steps, pt.zeros(()), return_updates=False)


@pytest.mark.slow
@pytest.mark.parametrize("log_scale", [-800.0, -40.0, -17.0, -9.0])
@pytest.mark.parametrize(
    "walk",
    [
        lambda s: pt.cumsum(s * pm.Normal("u", shape=12)),
        lambda s: pt.cumsum(0.0 + pt.concatenate([[0.0], s * pm.Normal("u", shape=11)])),
        lambda s: pt.cumsum(s ** np.linspace(1, 1.01, 12) * pm.Normal("u", shape=12)),
        lambda s: by_scan(s * pm.Normal("u", shape=12)),
    ],
)
def test_a_walk_whose_scale_vanishes_leaves_its_level(walk, log_scale):
    y = np.random.default_rng(0).normal(size=12)
    subject = subject_of(
        lambda s: pm.Normal("y", pm.Normal("level") + walk(s), observed=y), s_log__=log_scale
    )
    exact = stats.multivariate_normal.logpdf(y, cov=np.eye(12) + 1)
    logs = subject.estimates(16, 40)[0]
    assert z_of_mean(logs, exact, 1e-3) < 4 and logs.std() < 1


@pytest.mark.slow
def test_a_scale_that_rests_at_zero_has_its_posterior(said):
    y, grid = np.random.default_rng(0).normal(size=12), np.linspace(-5, 5, 1001)
    with pm.Model():
        t, z = pm.Normal("t", 1.5), pm.Normal("z", shape=12)
        pm.Normal("y", pt.cumsum((t + abs(t)) / 2 * z), 1, observed=y)
        draws = flat(run(APM(marginalize=[z])), "t")
    shared = np.minimum.outer(*[np.arange(1, 13)] * 2)
    logs = [
        stats.multivariate_normal.logpdf(y, cov=np.eye(12) + max(t, 0) ** 2 * shared) for t in grid
    ]
    chances = special.softmax(logs - (grid - 1.5) ** 2 / 2)
    assert_exact(draws, chances @ grid, np.sqrt(np.cov(grid, aweights=chances, ddof=0)))
    assert not said()


@pytest.mark.slow
def test_a_density_without_bound_is_an_error_and_not_a_huge_estimate():
    with pm.Model(), pytest.raises(EstimatorError, match="grows without bound"):
        pm.Potential("typo", pt.exp(pt.exp(3 * pm.Normal("u", pm.Normal("a"), shape=3))))
        run(APM(marginalize="u"))


def engine_for(build):
    with pm.Model() as model:
        build(pm.HalfNormal("s"))
    return MarginalEngine(model, model.free_RVs[1:])


def indicators():
    return pm.Bernoulli("u", 0.5, shape=4)


def own(s, change):
    u = pm.CustomDist("u", s, dist=lambda s, size: change(pm.Normal.dist(s, size=size)), initval=1)
    pm.Normal("y", u, observed=0.0)


def wide_mixture(s):
    narrow = pm.Normal.dist(0, s + pm.Normal("u", shape=100))
    pm.Mixture("y", [0.5, 0.5], [narrow, pm.Normal.dist(0, 9)], observed=np.zeros(100))


def long_loop(s):
    path = [(z := pm.Normal("u", shape=120))[0]]
    for t in range(1, 120):
        path.append(s * path[-1] + z[t])
    pm.Poisson("y", pt.exp(pt.stack(path)), observed=np.ones(120))


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda s: pm.Normal("y", indicators().nonzero()[0].size, s, observed=1), "'y'.*shape"),
        (
            lambda s: pm.Normal("y", pt.as_tensor(DOSE)[indicators() > 0].sum(), s, observed=1),
            "'y'.*shape",
        ),
        (
            lambda s: pm.Normal("y", pt.as_tensor(DOSE)[: pm.Poisson("u", s)].sum(), observed=1),
            "'y'.*slice",
        ),
        (lambda s: pm.Potential("y", -s * pt.arange(pm.Poisson("u", 3)).size), "'y'.*shape"),
        (lambda s: pm.Potential("y", -s * pt.unique(indicators()).size), "'y'.*shape"),
        (lambda s: pm.Potential("y", -s * pt.zeros(pm.Poisson("u", 3)).size), "'y'.*shape"),
        (
            lambda s: pm.Normal("y", pm.Censored("u", pm.Normal.dist(), 0, 9), s, observed=1),
            "'u'.*points",
        ),
        (lambda s: own(s, lambda x: pt.clip(x, 0, np.inf)), "'u'.*points"),
        (lambda s: own(s, lambda x: pm.Censored.dist(x, 0, None)), "'u'.*points"),
        (
            lambda s: pm.Normal("y", pt.zeros(2, int)[0].set(pm.Normal("u")), s, observed=[1, 0]),
            "'y'.*array of integers",
        ),
        (wide_mixture, "'y'.*mixture component"),
    ],
)
def test_what_cannot_be_proved_is_refused_by_name(build, text):
    with pytest.raises(ValueError, match=text):
        engine_for(build)


def test_a_childless_count_keeps_the_check_on_its_parent():
    def build(s):
        pm.Normal("y", s + pm.Bernoulli("z", 0.5), observed=1)
        pm.DiscreteUniform("k", 1, pm.Poisson("n", s, initval=2), initval=1)

    exact = np.log(stats.norm.pdf(1, [0.2, 1.2]).mean() * stats.poisson.sf(0, 0.2))
    assert z_of_mean(subject_of(build, s_log__=np.log(0.2)).estimates(2, 200)[0], exact, 1e-6) < 4


def test_a_whole_number_to_a_negative_power_is_zero_as_in_compiled_pytensor():
    subject = subject_of(
        lambda s: pm.Normal("y", 2 ** -pm.DiscreteUniform("u", 0, 3), s, observed=0.5)
    )
    exact = stats.norm.logpdf(0.5, 0, np.exp(subject.point["s_log__"]))
    assert subject.estimates(1, 1)[0][0] == pytest.approx(exact)


@pytest.mark.slow
def test_a_multinomial_count_is_found():
    y, shares = np.array([60, 90, 150]), [0.2, 0.3, 0.5]
    subject = subject_of(
        lambda s: pm.Normal("y", pm.Multinomial("u", 300, shares), 9 + s, observed=y)
    )
    draws = np.random.default_rng(0).multinomial(300, shares, 200_000)
    exact = np.log(stats.norm.pdf(y, draws, 9 + np.exp(subject.point["s_log__"])).prod(1).mean())
    assert z_of_mean(subject.estimates(8, 60)[0], exact, 0.01) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "latent",
    [
        lambda s: (
            pm.Truncated("u", pm.Poisson.dist(s), lower=15, shape=4, initval=np.full(4, 16)) - 19
        ),
        lambda s: pm.RandomWalk(
            "u",
            init_dist=pm.DiscreteUniform.dist(-5, 5),
            innovation_dist=pm.DiscreteUniform.dist(-1, 1),
            steps=3,
        ),
    ],
    ids=["a far truncation", "negative states"],
)
def test_the_guard_lets_pass(latent, said):
    with pm.Model():
        pm.Normal("y", latent(s := pm.Gamma("s", 30, 30)), s, observed=np.full(4, -3.0))
        assert flat(run(APM(), 5, chains=1), "s").size == 5 and not said()


@pytest.mark.slow
def test_data_inside_a_custom_density_are_followed():
    with pm.Model() as model:
        shift, u = pm.Data("shift", 0.0), pm.Normal("u", pm.Normal("a"), shape=4)
        pm.CustomDist("y", u, logp=lambda y, u: -((y - u - shift) ** 2) / 2, observed=np.zeros(4))
        step = APM()
    pm.set_data({"shift": 6.0}, model=model)
    assert_exact(flat(run(step), "a"), -4, 3**-0.5)


@pytest.mark.slow
def test_a_shape_that_follows_a_parameter_stops_the_run():
    with pm.Model(), pytest.raises(AssertionError, match="changed its shape"):
        kept = pt.as_tensor(DOSE)[pm.Normal("a", 1) < DOSE]
        pm.Potential("y", -((kept - pm.Normal("u")) ** 2).sum())
        run(APM(marginalize="u"))


def test_any_failure_of_the_analysis_names_its_term(monkeypatch):
    from pymc_apm.model.rules import RULES

    monkeypatch.setitem(RULES, "CumOp", lambda *_: {}["oops"])
    with pytest.raises(ValueError, match=r"'y' could not be analysed \(KeyError"):
        engine_for(lambda s: pm.Normal("y", pm.Normal("u", shape=4).cumsum(), s, observed=Y))


def many_covariates(u, s, xp):
    for k, column in enumerate(np.random.default_rng(0).normal(0, 0.2, 40)):
        u = u + xp.sin(k * s) * column
    return u


def epidemic_in_a_loop(u, s, xp):
    ill = 1 / (1 + xp.exp(2 - u))
    well = 1 - ill
    for _ in range(40):
        well, ill = well - s * well * ill / 4, ill + (s * well - 0.5) * ill / 4
    return 10 * ill


def linear_loop(u, s, xp):
    for _ in range(40):
        u = u + 0.01 * s * u
    return u


def matrix_loop(u, s, xp):
    x = xp.exp(u) * np.ones(3)
    for _ in range(15):
        x = (s * np.array([[0, 0.9, 1.2], [0.5, 0, 0], [0, 0.6, 0.1]]) + 0.01) @ x
    return x[1]


@pytest.mark.slow
@pytest.mark.parametrize("mean", [many_covariates, epidemic_in_a_loop, linear_loop, matrix_loop])
def test_long_expressions(mean):
    subject = subject_of(lambda s: pm.Normal("y", mean(pm.Normal("u"), s, pt), observed=1.0))
    means = [mean(u, np.exp(subject.point["s_log__"]), np) for u in LINE[::5]]
    exact = np.log(0.05 * stats.norm.pdf(LINE[::5]) @ stats.norm.pdf(1, means))
    assert z_of_mean(subject.estimates(8, 500)[0], exact, 1e-3) < 4


@pytest.mark.slow
def test_an_expression_deeper_than_pythons_stack():
    from pymc_apm.expression import algebra, calculus, nodes, summands

    x = first = nodes.leaf("latent", [0, 1])
    for _ in range(3000):
        x = algebra.apply("add", x, algebra.apply("mul", 0.001, x))
    (part,) = summands.summands(algebra.take(x, np.array([1, 0])), 2)
    assert nodes.evaluate(part.node, None, np.array([1.0, 2])) == pytest.approx(
        [2 * 1.001**3000, 1.001**3000]
    )
    assert calculus.differentiator(first)(x).data == pytest.approx(1.001**3000)


@pytest.mark.slow
def test_a_scan_over_vectors():
    def series(first, rho, size):
        def step(x, rho):
            new = pm.Normal.dist(rho * x)
            return new, pm.pytensorf.collect_default_updates([new])

        return pytensor.scan(step, outputs_info=[first], non_sequences=[rho], n_steps=4)[0]

    def build(s):
        later = pm.CustomDist("v", pm.Normal("u", shape=3), s, dist=series)
        pm.Normal("y", later, observed=np.tile(Y, (3, 1)).T)

    subject = subject_of(build)
    lags = np.subtract.outer(np.arange(1, 5), np.arange(5))
    root = np.exp(subject.point["s_log__"]) ** lags * (lags >= 0)
    exact = 3 * stats.multivariate_normal.logpdf(Y, cov=root @ root.T + np.eye(4))
    assert subject.estimates(1, 1)[0][0] == pytest.approx(exact)


BRIDGES = {
    "centred steps": lambda n: pt.cumsum((z := pm.Normal("u", shape=n)) - z.mean()),
    "pinned": lambda n: (w := pm.Normal("u", shape=n).cumsum()) - np.arange(1, n + 1) / n * w[-1],
    "zero sum": lambda n: pm.ZeroSumNormal("u", shape=n).cumsum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BRIDGES)
def test_a_bridge_is_exact_and_stays_sparse(name):
    y, t = np.random.default_rng(0).normal(size=100), np.arange(1, 101)
    subject = subject_of(lambda s: pm.Normal("y", s * BRIDGES[name](100), observed=y))
    cov = np.exp(2 * subject.point["s_log__"]) * (np.minimum.outer(t, t) - np.outer(t, t) / 100)
    exact = stats.multivariate_normal.logpdf(y, cov=cov + np.eye(100))
    assert subject.estimates(1, 1)[0][0] == pytest.approx(exact)
    long = engine_for(
        lambda s: pm.Normal("y", s * BRIDGES[name](10_000), observed=np.zeros(10_000))
    )
    assert long.analysis.leading.cost < 40 * 10_000


def crossed(s, rows=20_000, columns=10_000, count=300_000):
    rng = np.random.default_rng(0)
    people, items = pm.Normal("u", 0, s, shape=rows), pm.Normal("v", 0, s, shape=columns)
    eta = people[rng.integers(rows, size=count)] + items[rng.integers(columns, size=count)]
    pm.Bernoulli("y", logit_p=eta, observed=rng.integers(2, size=count))


def process(s):
    f = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, s)).prior("f", np.arange(2100.0)[:, None])
    pm.Bernoulli("y", logit_p=f, observed=np.arange(2100) % 2)


@pytest.mark.slow
@pytest.mark.parametrize("build", [crossed, process])
def test_a_dense_block_is_refused_before_it_is_ordered(build, monkeypatch):
    monkeypatch.delattr("scipy.sparse.linalg.spilu")
    with pytest.raises(ValueError, match=r"more than 2,000 latent values.*HSGP"):
        engine_for(build)


def test_crossed_effects_of_the_size_of_a_course_evaluation_are_taken():
    engine = engine_for(lambda s: crossed(s, 2972, 1128, 73_421))
    assert engine.analysis.blocks.size == 4100


def test_a_loop_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("pymc_apm.expression.limits.MOST_NODES", 10_000)
    with pytest.raises(ValueError, match=r"'y'.*Python loop"):
        engine_for(long_loop)
