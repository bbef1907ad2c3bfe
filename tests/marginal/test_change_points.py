"""Change points are summed exactly, at a cost that is linear in the length of the series."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_apm import APM
from pymc_apm.expression.algebra import apply, running, running_back
from pymc_apm.expression.assembler import Numbers
from pymc_apm.expression.nodes import const, evaluate, leaf, unchecked
from pymc_apm.expression.range_sums import RangeSums
from tests.marginal.subject import Subject

N = 90
_rng = np.random.default_rng(0)
T, X, UNIT = np.arange(N), _rng.normal(size=N), _rng.integers(3, size=N)
COUNTS = _rng.poisson(np.where(T < 40, 2.0, 3.0))
IRREGULAR = _rng.choice(np.arange(0, N, 0.7), N)
switch = pm.math.switch


def point(name="k", **options):
    return pm.DiscreteUniform(name, 0, N, **options)


def counts(rate):
    pm.Poisson("y", rate, observed=COUNTS)


def steps(condition):
    return lambda a, b: counts(switch(condition(point()), a, b))


def response(family, observed=COUNTS):
    return lambda a, b: family(switch(point() > T, a, b), observed)


def two_points(a, b):
    first, second = (pm.DiscreteUniform(name, 30, 50) for name in ("k", "l"))
    counts(switch(first > T, a, switch(second > T, b, a * b)))


def ordered_points(a, b):
    k = pm.DiscreteUniform("k", 30, 50, shape=2)
    pm.Potential("order", switch(k[0] < k[1], 0, -np.inf))
    counts(pt.stack([a, b, a + b])[(T[:, None] >= k).sum(axis=1)])


def start_and_length(a, b):
    k, length = pm.DiscreteUniform("k", 30, 50), pm.DiscreteUniform("l", 1, 20)
    counts(switch((k <= T) & (k + length > T), a, b))


def extreme_outside(a, b):
    """The middle regime gives -1e30 and -inf to rows that it need not cover."""
    first, second = (pm.DiscreteUniform(name, 30, 50) for name in ("k", "l"))
    inside = np.select([T == 5, T == 33, T == 48, T == 35], [-1e30, -np.inf, np.nan, -1e9], X)
    pm.Potential("y", switch((first <= T) & (second > T), inside * a, X * b))


def one_after_another(a, b):
    first = pm.DiscreteUniform("k", 20, 50)
    second = pm.DiscreteUniform("l", first + 1, 60)
    counts(switch((first <= T) & (second > T), a, b))


def two_series(a, b):
    k = point()
    counts(switch(k > T, a, b))
    pm.Normal("x", switch(k + 2 > IRREGULAR[:50], a, b), observed=X[:50])
    pm.Normal("w", switch(k > IRREGULAR[:60], 0, b), observed=X[:60])


MODELS = {
    "less": steps(lambda k: pt.lt(T, k)),
    "at most": steps(lambda k: pt.le(T, k)),
    "greater": steps(lambda k: pt.gt(T, k)),
    "at least, swapped": steps(lambda k: pt.ge(k, T)),
    "difference": steps(lambda k: T - k > 0),
    "scaled difference": steps(lambda k: (k - 0.1 * T * 10) / -7 >= 0.3),
    "irregular times": steps(lambda k: k > IRREGULAR),
    "infinite times": steps(lambda k: k > np.where(T % 7, T, np.inf)),
    "one day": steps(lambda k: pt.eq(T, k)),
    "window": steps(lambda k: abs(T - k) < 5),
    "outside a window": steps(lambda k: abs(T - k) >= 5),
    "shift": lambda a, b: counts(a + (point() <= T) * b),
    "index": lambda a, b: counts(pt.stack([a, b])[(point() <= T).astype(int)]),
    "delay": lambda a, b: counts(switch(point() + 3.3 * a > T, a, b)),
    "candidates": lambda a, b: counts(
        switch(pt.as_tensor(IRREGULAR[:30])[pm.Categorical("k", special.softmax(X[:30]))] > T, a, b)
    ),
    "trends": lambda a, b: counts(pt.exp(switch(point() > T, a * T / N, b) + 0.1 * a * X)),
    "optional": lambda a, b: counts(a + pm.Bernoulli("z", 0.3) * (point() <= T) * b),
    "impossible rows": lambda a, b: pm.Potential(
        "y", b * pt.log(COUNTS + 0.5 - switch(point() > T, 0, a * (T < 60)))
    ),
    "zero rate": lambda a, b: pm.Poisson(
        "y", switch(point() > T, 0, a * b), observed=COUNTS * (T > 40)
    ),
    "uniform": lambda a, b: pm.Uniform(
        "y", 0, switch(point() > T, 3 + a, 9 + b), observed=COUNTS + 0.1
    ),
    "normal": response(lambda m, y: pm.Normal("y", m, m, observed=y)),
    "student": response(lambda m, y: pm.StudentT("y", 3 * m, m, observed=y)),
    "binomial": response(lambda m, y: pm.Binomial("y", 12, m / (1 + m), observed=y)),
    "negative binomial": response(lambda m, y: pm.NegativeBinomial("y", m, 2 * m, observed=y)),
    "zero inflated": response(lambda m, y: pm.ZeroInflatedPoisson("y", 0.8, m, observed=y)),
    "censored": response(
        lambda m, y: pm.Censored("y", pm.Normal.dist(m), None, 4, observed=y.clip(0, 4))
    ),
    "categorical": lambda a, b: pm.Categorical(
        "y",
        pt.special.softmax(pt.stack([[a, b, 0], [0, a, b]]), axis=1)[(point() <= T).astype(int)],
        observed=COUNTS % 3,
    ),
    "mixture": response(
        lambda m, y: pm.NormalMixture("y", [0.3, 0.7], pt.stack([m, 2 * m], axis=1), observed=y)
    ),
    "units": lambda a, b: counts(
        switch(pm.DiscreteUniform("k", 35, 45, shape=3)[UNIT] > IRREGULAR, a, b)
    ),
    "matrix": lambda a, b: pm.Poisson(
        "y",
        switch(pm.DiscreteUniform("k", 10, 30, shape=(2, 1)) > T[:45], a, b),
        observed=COUNTS.reshape(2, 45),
    ),
    "zero inflated by index": lambda a, b: pm.ZeroInflatedPoisson(
        "y", 0.8, pt.stack([a, b])[(point() <= T).astype(int)], observed=COUNTS
    ),
    "two points": two_points,
    "ordered points": ordered_points,
    "start and length": start_and_length,
    "extreme rows outside": extreme_outside,
    "one after another": one_after_another,
    "two series": two_series,
    "three points": lambda a, b: counts(
        a + b * (T[:, None] >= pm.DiscreteUniform("k", 35, 45, shape=3)).sum(axis=1)
    ),
}
QUICK = ("less", "units", "extreme rows outside", "impossible rows")


def subject_of(build):
    with pm.Model() as model:
        build(pm.LogNormal("a"), pm.LogNormal("b", 0.5))
    return Subject(model, [rv.name for rv in model.discrete_value_vars])


def part_of(subject):
    return subject.engine.analysis.leading


def operations(part):
    """Count the cells of the terms' tables, and the values that the set-up computes."""
    families, machine = part._tables.families, part._programs.machine
    setup = machine.code[: machine.starts[1], -1].sum()
    return (families["rows"] * families["combinations"]).sum() + setup


def brute_force(subject):
    low, high, _ = part_of(subject)._limits
    axes = (np.arange(first, last + 1) for first, last in zip(low, high, strict=True))
    rows = np.array(list(itertools.product(*axes)))
    return special.logsumexp(subject.log_density(rows))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in MODELS]
)
def test_the_sum_and_its_gradient_are_exact_and_no_table_has_the_rows_of_the_data(name):
    subject = subject_of(MODELS[name])
    assert part_of(subject)._tables.families["rows"].max() <= 3
    exact = brute_force(subject)
    assert subject.estimates(1, 1)[0][0] == pytest.approx(exact, abs=1e-5)
    approximate = subject.engine.approximate
    value, slopes = approximate(subject.params)
    assert value == pytest.approx(exact, abs=1e-5)
    for key in ("a_log__", "b_log__"):
        above, below = (subject.at(**{key: subject.point[key] + h}) for h in (1e-6, -1e-6))
        step = np.subtract(*(np.nan_to_num(own["coefficients"]) for own in (above, below)))
        change = approximate(above)[0] - approximate(below)[0]
        assert slopes["coefficients"] @ step == pytest.approx(change, rel=1e-4, abs=1e-11)


def daily(n, prior=None):
    """Counts whose rate rises twice, so that a single change has two distant candidates."""
    t = np.arange(n)
    y = np.random.default_rng(1).poisson(np.select([t < 0.214 * n, t < 0.786 * n], [3, 3.3], 3.6))
    with pm.Model() as model:
        a, b = pm.Exponential("a", 0.3), pm.Exponential("b", 0.3)
        k = prior() if prior else pm.DiscreteUniform("k", 0, n)
        pm.Poisson("y", switch(t < k, a, b), observed=y)
    return model, y


def test_the_work_is_linear_in_the_length():
    short, long = (operations(part_of(Subject(daily(n)[0], ["k"]))) for n in (700, 7000))
    assert long < 10.1 * short and long < 100 * 7000


def test_two_change_points_cost_their_cells():
    part = part_of(subject_of(two_points))
    assert part._tables.values.size < 1.2 * 21**2 and part.is_exact
    assert part_of(subject_of(one_after_another)).is_exact


def test_a_prior_without_an_upper_limit_leaves_no_candidate_to_chance():
    model, y = daily(7000, lambda: pm.Geometric("k", 1 / 3000))
    subject = Subject(model, ["k"], a_log__=np.log(3.1), b_log__=np.log(3.45))
    before, after = (np.r_[0, stats.poisson.logpmf(y, rate).cumsum()] for rate in (3.1, 3.45))
    prior = stats.geom(1 / 3000)
    log_prior = np.r_[prior.logpmf(np.arange(7000)), prior.logsf(6999)]
    exact = special.logsumexp(log_prior + before + after[-1] - after)
    assert subject.estimates(1, 5)[0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_missing_counts_leave_the_sum_over_the_others():
    y = np.where(T % 9, COUNTS, np.nan)
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", switch(point() > T, pm.LogNormal("a"), 3), observed=y)
    subject = Subject(model, ["k", "y_unobserved"], a_log__=0.5)
    rates = np.where(np.arange(N + 1)[:, None] > T, np.exp(0.5), 3)
    exact = special.logsumexp(np.nansum(stats.poisson.logpmf(y, rates), axis=1)) - np.log(N + 1)
    assert subject.estimates(1, 1)[0][0] == pytest.approx(exact, abs=1e-5)
    assert part_of(subject)._tables.families["rows"].max() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        lambda k, a, b: a + b * switch(k < T, T - k, 0) / N,
        lambda k, a, b: switch((T - k) ** 2 < 30, a, b),
        lambda k, a, b: switch((k > T) & (k > IRREGULAR), a, b),
        lambda k, a, b: switch(k > T * a, a, b),
    ],
    ids=["broken stick", "turns twice", "two orders", "times that move"],
)
def test_what_running_sums_cannot_give_is_still_exact(rate):
    subject = subject_of(lambda a, b: counts(rate(point(), a, b)))
    assert subject.estimates(1, 1)[0][0] == pytest.approx(brute_force(subject), abs=1e-5)


def test_two_distant_candidates_are_drawn_by_their_chances():
    model, y = daily(7000)
    subject = Subject(model, ["k"], a_log__=np.log(3.1), b_log__=np.log(3.45))
    before, after = (np.r_[0, stats.poisson.logpmf(y, rate).cumsum()] for rate in (3.1, 3.45))
    exact = special.softmax(before - after)[:3500].sum()
    early = subject.estimates(1, 1000)[1] < 3500
    assert (
        abs(early.mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / 1000) < min(exact, 1 - exact)
    )


@pytest.mark.slow
def test_the_posterior_of_two_distant_candidates_is_the_conjugate_one():
    model, y = daily(7000)
    days, totals = np.arange(7001), np.r_[0, y.cumsum()]
    chances = special.softmax(
        sum(
            special.gammaln(1 + total) - (1 + total) * np.log(0.3 + length)
            for total, length in ((totals, days), (totals[-1] - totals, 7000 - days))
        )
    )
    with model:
        idata = pm.sample(1000, tune=500, chains=2, cores=1, step=APM(), random_seed=1)
    assert 0.1 < chances[:3500].sum() < 0.9
    for draws, exact in (
        (idata.posterior["k"].to_numpy() < 3500, chances[:3500].sum()),
        (idata.posterior["a"].to_numpy(), chances @ ((1 + totals) / (0.3 + days))),
    ):
        batches = draws.reshape(20, -1).mean(axis=1)
        assert abs(batches.mean() - exact) < 4 * stats.sem(batches) < 0.2


def test_the_interpreter_and_numpy_agree_on_running_sums_and_their_gradient():
    values, weights = leaf("input", np.arange(N)), const(COUNTS)
    is_first = (UNIT == 0) | (T == 0)
    runs = np.cumsum(is_first)
    for sums, is_summed in ((running, np.tri(N)), (running_back, np.tri(N).T)):
        matrix = is_summed * (runs[:, None] == runs)
        node = apply("mul", weights, sums(values, is_first))
        numbers = Numbers(node, N, N)
        assert numbers(X) == pytest.approx(COUNTS * (matrix @ X))
        assert evaluate(node, X, X) == pytest.approx(COUNTS * (matrix @ X))
        assert numbers.gradient() == pytest.approx(COUNTS @ matrix)


def test_an_extreme_row_spoils_no_range_that_leaves_it_out():
    values = np.select([T == 2, T == 9, T == 13], [-1e30, -np.inf, -1e9], X)[:17]
    ends = unchecked(leaf("input", [17])), unchecked(leaf("input", [18]))
    node = RangeSums(np.array([17])).between(*ends, unchecked(leaf("input", np.arange(17))))
    numbers = Numbers(node, 19, 1)
    for start, stop in itertools.product(range(18), repeat=2):
        inputs, exact = np.r_[values, start, stop], pytest.approx(values[start:stop].sum(), 1e-12)
        assert numbers(inputs)[0] == exact and evaluate(node, inputs, inputs)[0] == exact
