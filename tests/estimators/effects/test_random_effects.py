import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from pymc_apm import APM, EstimatorError, RandomEffects
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.step.core import core_of
from tests.helpers import assert_same_run, run

FAMILIES = ["bernoulli", "binomial", "poisson", "negative_binomial"]
GROUPS = np.array([0, 0, 0, 1, 2, 2])
ETA = np.array([-0.5, 0.3, 1.0, -1.2, 0.0, 0.4])
COUNTS = np.array([0, 3, 5, 0, 1, 2])


def make(family, observed, groups, trials=5, **options):
    extra = {"binomial": {"trials": trials}, "negative_binomial": {"alpha": 1.0}}.get(family, {})
    return RandomEffects(family, eta=0, sd=1, groups=groups, observed=observed, **extra, **options)


def log_density(family, y, x, trials, alpha):
    if family == "poisson":
        return y * x - np.exp(x) - special.gammaln(y + 1)
    if family == "negative_binomial":
        ways = special.gammaln(y + alpha) - special.gammaln(alpha) - special.gammaln(y + 1)
        x = x - np.log(alpha)
        return ways + y * special.log_expit(x) + alpha * special.log_expit(-x)
    trials = 1 if family == "bernoulli" else trials
    ways = stats.binom.logpmf(y, trials, 0.5) + trials * np.log(2)
    return ways + y * special.log_expit(x) + (trials - y) * special.log_expit(-x)


def exact(family, observed, groups, eta, sd, trials=5, alpha=2.5):
    """Each group's log-likelihood, on a fine grid that spans its integrand."""
    totals = []
    for group in np.unique(groups):
        y, x = observed[groups == group, None], eta[groups == group, None]

        def joint(u, y=y, x=x):
            with np.errstate(over="ignore"):
                rows = log_density(family, y, x + u, trials, alpha)
            return np.maximum(rows.sum(axis=0) + stats.norm.logpdf(u, 0, sd), -1e300)

        grid = np.linspace(-2000, 2000, 2001)
        for _ in range(4):
            best = joint(grid).argmax()
            grid = np.linspace(grid[best - 1], grid[best + 1], 101)
        mode, floor = grid[50], joint(grid[50:51])[0] - 40
        ends = [
            optimize.bisect(lambda u: joint(np.array([u]))[0] - floor, mode, end)  # noqa: B023
            for end in (mode - 20 * sd, mode + 20 * sd)
        ]
        grid, step = np.linspace(*ends, 2001, retstep=True)
        totals.append(special.logsumexp(joint(grid)) + np.log(step))
    return np.array(totals)


def responses(family):
    return np.minimum(COUNTS, 1) if family == "bernoulli" else COUNTS


def standard_errors_from_one(ratios):
    return abs(ratios.mean() - 1) / (ratios.std() / np.sqrt(ratios.size))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("importance", ["stratified", "paper"])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_unbiased_at_small_n(family, importance, n):
    estimator = make(family, responses(family), GROUPS, importance=importance)
    params, rng = {"eta": ETA, "sd": 1.3, "alpha": 2.5}, np.random.default_rng(n)
    logs = np.array([estimator(params, n, rng) for _ in range(5000)])
    errors = logs - exact(family, responses(family), GROUPS, ETA, 1.3).sum()
    assert standard_errors_from_one(np.exp(errors)) < 4
    if n == 1:  # control: averaging pairs of logs is biased, and the check must see it
        assert standard_errors_from_one(np.exp(errors.reshape(-1, 2).mean(axis=1))) > 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "observed", "eta", "sd", "trials"),
    [
        ("poisson", [10**7, 2 * 10**7], [0, 1], 3, None),
        ("poisson", [0, 3], [750, 740], 20, None),
        ("poisson", [9, 0], [-800, -760], 40, None),
        ("negative_binomial", [10**6, 5], [-3, 0], 2, None),
        ("binomial", [999_999, 10**6], [-5, 3], 2, 10**6),
        ("bernoulli", [1, 0, 1], [-900, 800, 0], 1, None),
        ("bernoulli", [0, 0, 0], [0, 1, 2], 30, None),
        ("bernoulli", [1, 0, 0] * 1000, [4] * 3000, 1, None),
        ("bernoulli", [1, 0], [0, 1], 1e-3, None),
    ],
)
def test_extreme_inputs_stay_accurate(family, observed, eta, sd, trials):
    observed, eta, groups = np.array(observed), np.array(eta, float), np.zeros(len(eta))
    estimator, params = make(family, observed, groups, trials), {"eta": eta, "sd": sd, "alpha": 2.5}
    expected = exact(family, observed, groups, eta, sd, trials)[0]
    assert estimator(params, 400, np.random.default_rng(0)) == pytest.approx(expected, abs=1e-3)
    assert engine_of(estimator).group_log_likelihoods(params)[0] == pytest.approx(
        expected, abs=5e-3
    )


@given(
    st.sampled_from(FAMILIES),
    st.sampled_from(["stratified", "paper"]),
    st.lists(st.floats(allow_nan=False), min_size=6, max_size=6),
    st.floats(min_value=0),
    st.floats(min_value=0),
)
def test_any_input_gives_a_number(family, importance, eta, sd, alpha):
    estimator = make(family, responses(family), GROUPS, importance=importance)
    value = estimator({"eta": eta, "sd": sd, "alpha": alpha}, 3, np.random.default_rng(0))
    assert value < np.inf


def test_limits_of_the_parameters():
    def value(family, **params):
        return make(family, COUNTS, GROUPS)({"eta": ETA, **params}, 200, np.random.default_rng(0))

    assert value("poisson", sd=0) == pytest.approx(stats.poisson.logpmf(COUNTS, np.exp(ETA)).sum())
    assert value("negative_binomial", sd=1, alpha=1e14) == pytest.approx(value("poisson", sd=1))


def estimate(groups=GROUPS, observed=(0, 1, 1, 0, 1, 0), eta=ETA):
    return make("bernoulli", observed, groups)({"eta": eta, "sd": 1.0}, 2, np.random.default_rng(0))


@given(st.permutations(range(6)))
def test_row_order_and_the_type_of_the_data_do_not_matter(order):
    table = pd.DataFrame({"y": [False, True, True, False, True, False], "eta": ETA}).iloc[order]
    codes = GROUPS[order]
    for labels in (
        list(codes),
        np.array(["site2", "site10", "site11"])[codes],
        pd.Series(pd.Categorical.from_codes(codes, ["a", "b", "c"]), index=table.index),
        pd.to_datetime(codes, unit="D"),
        [("ward", code) for code in codes],
    ):
        assert estimate(labels, table["y"], table["eta"]) == pytest.approx(estimate(), rel=1e-12)


@pytest.mark.parametrize(
    "observed",
    [
        [0, 1, 1, 0, 1, 0, None, np.nan],
        pd.Series([0, 1, 1, 0, 1, 0, pd.NA, pd.NA], dtype="Int64"),
        pd.Series([False, True, True, False, True, False, pd.NA, None], dtype="boolean"),
        np.ma.masked_equal([0, 1, 1, 0, 1, 0, 9, 9], 9),
    ],
)
def test_missing_responses_are_skipped(observed):
    assert estimate([*GROUPS, 1, -4], observed, [*ETA, np.nan, 3.0]) == estimate()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"groups": [0, 0, 1]}, r"groups has shape \(3,\), but observed has 4 rows: row 3"),
        ({"eta": np.zeros(5)}, r"eta has shape \(5,\).*row 4"),
        ({"groups": ["a", "b", None, "a"]}, "no label in row 2"),
        ({"groups": pd.Series([1, np.nan, 2, 2], index=list("wxyz"))}, r"row 1 \(index x\)"),
        ({"observed": [0, 1, 2, 0]}, "is 2 in row 2, but must be 0 or 1"),
        ({"observed": [0, "yes", 1, 0]}, "'yes' in row 1"),
        ({"observed": [None] * 4}, "at least one response"),
        ({"family": "poisson", "observed": [0, 1, 0, -1]}, "-1 in row 3"),
        ({"family": "poisson", "observed": [0.5, 1, 0, 1]}, "0.5 in row 0"),
        ({"family": "binomial", "trials": [1, 0, 1, 1]}, "row 1.*that row's trials"),
        ({"family": "binomial", "trials": [1, 1, None, 1]}, "trials is nan in row 2"),
        ({"family": "binomial"}, "needs trials="),
        ({"alpha": 2.0}, "belongs to the negative_binomial"),
        ({"family": "gamma"}, "family must be one of"),
        (
            {"groups": pd.Series([0, 0, 1, 1])[::-1], "observed": pd.Series([0, 1, 1, 0])},
            "different orders",
        ),
    ],
)
def test_bad_data_is_refused(options, text):
    valid = {
        "family": "bernoulli",
        "eta": 0,
        "sd": 1,
        "groups": [0, 0, 1, 1],
        "observed": [0, 1, 1, 0],
    }
    with pytest.raises(ValueError, match=text):
        RandomEffects(**valid | options)


def test_a_missing_covariate_and_a_negative_sd_are_named():
    with pm.Model(), pytest.raises(ValueError, match="eta that is NaN in row 2"):
        eta = pm.Normal("slope") * np.array([1, 2, np.nan, 1, 1, 1])
        APM(estimator=RandomEffects("poisson", eta=eta, sd=1, groups=GROUPS, observed=COUNTS))
    with pytest.raises(EstimatorError, match="prior on positive values"):
        make("poisson", COUNTS, GROUPS)({"eta": ETA, "sd": -1}, 2, np.random.default_rng(0))


def test_responses_in_pm_data_are_read_again_for_each_run():
    def step_for(hold):
        with pm.Model():
            options = {"eta": pm.Normal("mean"), "sd": 1, "groups": GROUPS, "observed": hold()}
            return APM(estimator=RandomEffects("poisson", **options))

    changed = step_for(lambda: pm.Data("counts", COUNTS))
    pm.set_data({"counts": 3 * COUNTS}, model=core_of(changed).model)
    assert_same_run(run(changed, 20, tune=200), run(step_for(lambda: 3 * COUNTS), 20, tune=200))


def test_new_data_reach_an_estimator_that_is_called_outside_a_step():
    def make(observed):
        return RandomEffects("poisson", eta=0, sd=1, groups=GROUPS, observed=observed)

    def estimate(estimator):
        return estimator({"eta": 0.0, "sd": 1.0}, 4, np.random.default_rng(0))

    with pm.Model():
        estimator = make(pm.Data("counts", COUNTS))
        pm.set_data({"counts": -COUNTS})
        for _ in range(2):  # a refusal must not leave the old data in use
            with pytest.raises(ValueError, match="whole number"):
                estimate(estimator)
        pm.set_data({"counts": 3 * COUNTS})
    assert estimate(estimator) == estimate(make(3 * COUNTS))


@given(
    st.floats(-35, 35),
    st.floats(0.01, 300),
    st.integers(1, 25),
    st.sampled_from(["stratified", "paper"]),
)
def test_the_bernoulli_short_cut_equals_the_binomial_with_one_trial(centre, sd, depth, importance):
    rng = np.random.default_rng(depth)
    groups = np.repeat([0, 1, 2], [depth, 1, 3])
    data = {"groups": groups, "observed": rng.integers(2, size=groups.size)}
    params = {"eta": centre + rng.normal(size=groups.size), "sd": sd}
    estimates = [
        RandomEffects(family, **params, **data, **more, importance=importance)(
            params, 4, np.random.default_rng(0)
        )
        for family, more in (("bernoulli", {}), ("binomial", {"trials": 1}))
    ]
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("family", "row", "change"),
    [
        *((family, 3, {"eta": -np.inf}) for family in FAMILIES),
        *((family, 0, {"eta": np.inf}) for family in FAMILIES),
        ("poisson", 3, {"eta": np.inf}),
        ("negative_binomial", 3, {"alpha": 0.0}),
        ("negative_binomial", 0, {"alpha": 1e-200, "eta": np.inf}),
        ("bernoulli", 0, {"sd": np.inf}),
    ],
)
@pytest.mark.parametrize("importance", ["stratified", "paper"])
def test_impossible_rows_give_zero_and_are_named(family, row, change, importance):
    estimator = make(family, np.array([0, 0, 0, 1, 0, 0]), GROUPS, importance=importance)
    params = {"sd": 1.0, "alpha": 2.5} | change | {"eta": ETA.copy()}
    params["eta"][row] = change.get("eta", 0.0)
    assert estimator(params, 4, np.random.default_rng(0)) == -np.inf
    assert f"in row {row} is impossible" in engine_of(estimator).explain_zero(params, 4)


def test_a_certain_row_costs_nothing_and_a_huge_eta_is_not_clipped():
    assert estimate([*GROUPS, 0, 0], [0, 1, 1, 0, 1, 0, 0, 1], [*ETA, -np.inf, np.inf]) > -np.inf
    values = [estimate([0], [1], [eta]) for eta in (-1e9, -3e9)]
    assert values == pytest.approx([-1e9, -3e9], rel=1e-6)


def test_a_count_without_exposure_stops_the_run():
    with pm.Model(), np.errstate(divide="ignore"):
        eta = pm.Normal("a") + np.log([1, 1, 0, 1])
        data = {"groups": [0, 0, 1, 1], "observed": [1, 2, 20, 0]}
        step = APM(estimator=RandomEffects("poisson", eta=eta, sd=1, **data))
    with pytest.raises(EstimatorError, match="response of 20 in row 2 is impossible"):
        run(step)


def test_counts_within_rounding_and_one_column_frames_are_read():
    def value(observed, trials, groups=GROUPS, eta=ETA):
        options = {"groups": groups, "observed": observed, "trials": trials}
        estimator = RandomEffects("binomial", eta=eta, sd=1, **options)
        return estimator({"eta": eta, "sd": 1}, 4, np.random.default_rng(0))

    counts, trials = np.array([22, 1, 27, 0, 49, 14]), np.full(6, 49)
    assert (counts / trials * trials != counts).any()
    expected = value(counts, trials)
    assert value(counts / trials * trials, trials) == expected
    assert value((counts / trials).astype("float32") * trials, trials) == expected
    assert value(*map(pd.DataFrame, (counts, trials, GROUPS)), ETA[:, None]) == expected
    with pytest.raises(ValueError, match=r"is 22\.001 in row 0"):
        value(counts + 0.001, trials)
