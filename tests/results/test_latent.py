import datetime
from decimal import Decimal

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

from examples.validation.harness import Z_LIMIT, assert_exact, flat, worst_z
from pymc_apm import (
    APM,
    PM,
    EpochAdaptation,
    RandomEffects,
    RandomWalk,
    add_log_likelihood,
    sample_latent,
    summary,
)
from pymc_apm.mcmc.engine import engine_of
from tests.estimators.filter.test_particle_filter import filter_for
from tests.helpers import noisy, reloaded, run, theta_model
from tests.linear_gaussian import FULL, GAPS, kalman, make_filter, make_model, smoother
from tests.results import stored_results

OFTEN = EpochAdaptation(5, probability=lambda j: j**-0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "compiled", "kind", "options"),
    [
        (FULL, True, APM, {}),
        (FULL, True, PM, {"n_particles": 2}),
        (GAPS, False, PM, {"n_particles": 2}),
        pytest.param(FULL, True, APM, {"adaptation": OFTEN}, marks=pytest.mark.once),
    ],
)
def test_posterior_and_trajectories_match_the_smoother(observed, compiled, kind, options):
    step = kind(
        estimator=filter_for(observed, compiled, ess_threshold=0.8), model=make_model(), **options
    )
    idata = run(step, 2000)
    paths = sample_latent(idata, step, random_seed=0)
    assert paths.dims == ("chain", "draw", "time")

    grid = np.linspace(-6, 6, 2001)
    weights = special.softmax(kalman(grid, observed) + stats.norm.logpdf(grid, 0, 2))
    level = weights @ grid
    assert_exact(flat(idata, "level"), level, np.sqrt(weights @ (grid - level) ** 2))
    mean, cov = smoother(observed)
    joint = np.dstack([flat(idata, "level"), paths])
    assert_exact(joint, mean, np.sqrt(np.diag(cov)))
    changes = np.diff(np.eye(mean.size), axis=0)  # whole paths, and not only their margins
    assert_exact(joint @ changes.T, changes @ mean, np.sqrt(np.diag(changes @ cov @ changes.T)))


@pytest.mark.slow
@pytest.mark.once
def test_control_with_paths_from_fresh_filters_fails():
    step = PM(estimator=filter_for(FULL, True), n_particles=2, model=make_model())
    levels, rng = run(step, 2000).posterior["level"].values, np.random.default_rng(0)
    fresh = [
        engine_of(step.estimator).draw_latent({"level": x}, 2, rng, 1, rng)[1][0]
        for x in levels.ravel()
    ]
    mean, cov = smoother(FULL)
    assert worst_z(np.reshape(fresh, (2, 2000, 6)), mean[1:], np.sqrt(np.diag(cov))[1:]) > Z_LIMIT


def test_vector_states_keep_their_type_and_shape():
    estimator = make_filter(
        FULL,
        initial=lambda params, n, rng: rng.integers(5, size=(n, 2)),
        transition=lambda params, t, x, rng: np.add(x, 1, out=x),
        log_observation=lambda params, t, x, y: -0.1 * x[:, 0],
        ess_threshold=1,
        compile=False,
    )
    step = PM(estimator=estimator, n_particles=4, model=make_model())
    paths = sample_latent(run(step, 20, tune=100), step)
    assert paths.dims[2:] == ("time", "state") and paths.dtype.kind == "i"
    assert (paths.diff("time") == 1).all()


SITES = np.array(["north", "east", "north", "west", "east", "empty"])
COUNTS = np.array([4, 0, 7, 2, 1, np.nan])


def effects_step(counts=COUNTS, importance="stratified", sd=0.9, **options):
    with pm.Model():
        mean = pm.Normal("mean")
        data = {"groups": SITES, "observed": counts, "importance": importance}
        effects = RandomEffects("poisson", eta=mean, sd=sd, **data)
        return PM(estimator=effects, n_particles=2, **options)


def by_quadrature(means):
    """Return each site's likelihood, and that times u and u², at each of ``means``."""
    u, moments = np.linspace(-7, 7, 1401), {}
    for site in ("east", "north", "west"):
        rates = np.exp(np.add.outer(means, u))
        joint = stats.norm.pdf(u, 0, 0.9) * 0.01
        joint = joint * np.prod(
            [stats.poisson.pmf(y, rates) for y in COUNTS[site == SITES]], axis=0
        )
        moments[site] = np.array([joint @ u**power for power in range(3)])
    return moments


@pytest.mark.slow
@pytest.mark.parametrize("importance", ["stratified", "paper"])
def test_group_effects_match_quadrature(importance):
    step = effects_step(importance=importance)
    effects = sample_latent(run(step, 2000), step, random_seed=0)
    assert list(effects["group"].values) == ["east", "empty", "north", "west"]
    grid = np.linspace(-3, 4, 141)
    moments = by_quadrature(grid)
    posterior = stats.norm.pdf(grid) * np.prod([site[0] for site in moments.values()], axis=0)
    for site, (mass, first, second) in moments.items():
        mean, square = (np.average(moment / mass, weights=posterior) for moment in (first, second))
        assert_exact(effects.sel(group=[site]).values, mean, np.sqrt(square - mean**2))
    assert_exact(effects.sel(group=["empty"]).values, 0, 0.9)


@pytest.fixture(scope="module")
def fitted():
    step = effects_step()
    return step, run(step, 300)


def test_a_reloaded_or_thinned_result_with_a_rebuilt_step(fitted, tmp_path):
    step, idata = fitted
    loaded = reloaded(idata, tmp_path)
    xr.testing.assert_identical(
        sample_latent(loaded, effects_step(), 3), sample_latent(idata, step, 3)
    )
    thinned = sample_latent(loaded.sel(draw=slice(None, None, 100)), step)
    assert list(thinned["draw"]) == [0, 100, 200]


@pytest.mark.parametrize("function", [sample_latent, add_log_likelihood])
def test_a_result_of_other_data_or_another_estimator_is_refused(fitted, function):
    for other in (effects_step(COUNTS + (SITES == "west")), effects_step(importance="paper")):
        with pytest.raises(ValueError, match="does not come from this step"):
            function(fitted[1], other)
    step = APM(estimator=noisy(), model=theta_model())
    with pytest.raises(ValueError, match="pass the step of this run"):
        function(fitted[1], step)
    with pytest.raises(TypeError, match="returns only their total"):
        function(run(step, 2, tune=2), step)


def test_a_correlated_run_gives_group_likelihoods_but_no_latent_draws():
    step = effects_step(correlation=0.5, proposal=RandomWalk(0.3))
    idata = run(step, 10, tune=100)
    with pytest.raises(ValueError, match="Sample again without correlation"):
        sample_latent(idata, step)
    with pytest.raises(ValueError, match="does not come from this step"):
        add_log_likelihood(idata, effects_step(COUNTS + 3))
    assert add_log_likelihood(idata, step).log_likelihood["groups"].shape == (2, 10, 3)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_group_log_likelihood_serves_loo_and_compare(fitted, tmp_path):
    step, idata = fitted
    idata = add_log_likelihood(idata.copy(), step)
    values = reloaded(idata, tmp_path).log_likelihood["groups"]
    for site, moments in by_quadrature(idata.posterior["mean"].values[1, :20]).items():
        np.testing.assert_allclose(values.sel(group=site)[1, :20], np.log(moments[0]), atol=1e-4)
    assert az.loo(idata).n_data_points == 3
    rigid = effects_step(sd=0.01)
    ranking = az.compare({"free": idata, "rigid": add_log_likelihood(run(rigid, 300), rigid)})
    assert list(ranking.index) == ["free", "rigid"]


@pytest.fixture(scope="module")
def ricker():
    step = stored_results.ricker()
    return step, run(step, 150, tune=100)


@pytest.mark.slow
def test_a_chaotic_filter_is_repeated_in_one_pass_after_netcdf(ricker, tmp_path, monkeypatch):
    step, idata = ricker
    monkeypatch.setattr("pymc_apm.results.replay._MOST_ROUNDINGS", 0)
    paths = sample_latent(reloaded(idata, tmp_path), step, random_seed=1)
    assert paths.shape == (2, 150, 100) and (paths >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", stored_results.STEPS)
@pytest.mark.lowest
def test_a_stored_result_of_the_first_release_still_gives_its_latent_draws(name, ricker):
    idata = az.from_netcdf(stored_results.FOLDER / f"{name}.nc")
    step = ricker[0] if name == "ricker" else stored_results.STEPS[name]()
    assert np.isfinite(sample_latent(idata, step, random_seed=1)).all()
    assert not summary(idata).attrs["warnings"]


@pytest.mark.slow
def test_var_names_and_a_model_that_has_grown():
    with make_model() as model:
        double = pm.Deterministic("double", 2 * model["level"])
        data = {"groups": [0, 1], "observed": [2, 3]}
        of_groups = APM(estimator=RandomEffects("poisson", eta=double, sd=1, **data))
        of_series = APM(estimator=filter_for(GAPS, True))
    with pytest.raises(ValueError, match=r"lacks \['level'\].*var_names"):
        sample_latent(run(of_groups, 5, tune=5, var_names=["double"]), of_groups)
    whole, part = (run(of_series, 20, tune=20, var_names=names) for names in (None, ["double"]))
    expected = sample_latent(whole, of_series, random_seed=1)
    with model:
        pm.HalfNormal("later")
    for idata in (whole, part):
        assert sample_latent(idata, of_series, random_seed=1).equals(expected)


def test_nan_forecasts_are_reported(said):
    def transition(params, t, x, rng):
        return x + (np.nan if t == 5 else rng.normal(size=x.size))

    step = APM(
        estimator=make_filter(GAPS, transition=transition, compile=False), model=make_model()
    )
    sample_latent(run(step, 5, tune=5), step)
    assert said("first at time index t=5, where transition returned it")


DAYS = pd.date_range("2020-01-01", periods=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        *(DAYS, DAYS.date, DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), DAYS - DAYS[0]),
        *([("a", 1), ("a", 2)], [1, "1"], [True, False], [b"a", b"b"], [10**30, 1], [0.5, 2]),
        *(pd.interval_range(0, 2), [Decimal(1), Decimal(2)], [datetime.time(1), datetime.time(2)]),
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
@pytest.mark.lowest
def test_any_label_can_be_saved(labels, tmp_path):
    with make_model() as model:
        data = {"groups": labels, "observed": [2, 3]}
        step = APM(estimator=RandomEffects("poisson", eta=model["level"], sd=1, **data))
    idata = add_log_likelihood(run(step, 5, tune=0, chains=1), step)
    sample_latent(idata, step).to_netcdf(tmp_path / "latent.nc")
    assert len(set(reloaded(idata, tmp_path).log_likelihood["group"].values)) == 2
