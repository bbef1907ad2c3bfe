"""A user's function that returns `Particles`, against a conjugate model."""

import pickle
import re
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import special, stats

import pymc_apm
from examples.validation.harness import Z_LIMIT, assert_uniform, flat, worst_z_of_uniforms
from pymc_apm import (
    APM,
    PM,
    EstimatorError,
    FromNormals,
    Panel,
    Particles,
    add_log_likelihood,
    check_estimator,
    sample_latent,
    sample_predictive,
)
from tests.helpers import assert_same_run, reloaded, run

# mean ~ Normal(0, 1), effect ~ Normal(mean, 1), y ~ Normal(effect, NOISE)
Y, NOISE, SCHOOLS = np.array([1.8, -0.4, 0.9]), 2.0, ["ash", "birch", "cedar"]


def model():
    with pm.Model(coords={"school": SCHOOLS, "power": ["plain", "square"]}) as made:
        pm.Normal("mean")
    return made


def log_weights(effects, y):
    return -0.5 * ((y - effects) / NOISE) ** 2 - np.log(NOISE * np.sqrt(2 * np.pi))


def of_normals(params, z):
    effects = params["mean"] + z
    return Particles(log_weights(effects, Y[:, None]), effects, dims="school")


def estimator(params, n, rng):
    return of_normals(params, rng.normal(size=(3, n)))


def unit(y):
    def function(params, n, rng):
        effects = rng.normal(params["mean"], 1, n)
        return Particles(log_weights(effects, y), effects)

    return function


FORMS = {
    "function": estimator,
    "normals": FromNormals(of_normals, shape=lambda n: (3, n)),
    "panel": Panel(dict(zip(SCHOOLS, map(unit, Y), strict=True))),
}


def as_uniforms(idata, effects):
    """Pass the mean, and each effect given it, through their exact CDFs."""
    mean, variance = flat(idata, "mean"), 1 / (1 + Y.size / (1 + NOISE**2))
    share = 1 / (1 + NOISE**2)
    of_mean = (mean - variance * share * Y.sum()) / np.sqrt(variance)
    of_effects = (effects - mean - share * (Y - mean)) / np.sqrt(1 - share)
    return special.ndtr(np.dstack([of_mean, of_effects]))


@pytest.mark.parametrize(("form", "n"), [("function", 1), ("normals", 2), ("panel", 2)])
def test_latent_draws_are_exact_at_the_smallest_n(form, n, tmp_path):
    step = PM(estimator=FORMS[form], n_particles=n, model=model())
    idata = reloaded(run(step, 1500), tmp_path)
    effects = sample_latent(idata, step, random_seed=0)
    assert effects[effects.dims[2]].values.tolist() == SCHOOLS
    assert_uniform(as_uniforms(idata, effects.values))

    # The control picks from new particles, which the chain has not accepted.
    rng, means = np.random.default_rng(0), flat(idata, "mean")
    fresh = rng.normal(means[..., None], 1, (*means.shape[:2], 3, n))
    picks = (log_weights(fresh, Y[:, None]) + rng.gumbel(size=fresh.shape)).argmax(axis=-1)
    control = np.take_along_axis(fresh, picks[..., None], axis=-1)[..., 0]
    assert worst_z_of_uniforms(as_uniforms(idata, control)) > Z_LIMIT


@pytest.mark.filterwarnings("ignore:.*(shape parameter|Pareto)")
def test_values_by_unit_serve_loo_and_power_scaling():
    step = PM(estimator=estimator, n_particles=1, model=(made := model()))
    idata = add_log_likelihood(run(step, 400), step)
    found = idata.log_likelihood["units"]
    exact = stats.norm.logpdf(Y, flat(idata, "mean"), np.hypot(1, NOISE))
    assert found.dims == ("chain", "draw", "school")
    assert np.sqrt(np.mean((found.values - exact) ** 2)) < 0.04
    assert np.abs((found.values - exact).mean()) < 0.005
    assert len(az.compare({"one": idata, "other": idata})) == 2
    pm.stats.compute_log_prior(idata, model=made, progressbar=False)
    sensitivity = az.psense if hasattr(az, "psense") else az.psens
    assert 0 < float(sensitivity(idata)["mean"]) < 1


def test_further_axes_take_the_models_labels():
    def with_powers(params, n, rng, dims):
        found = estimator(params, n, rng)
        return Particles(found.log_weights, found.latent[..., None] ** [1, 2], dims)

    idata = run(PM(estimator=estimator, n_particles=4, model=model()), 10, tune=30)
    for dims, first in ((("school", "power"), "school"), ("power", "unit")):
        function = lambda params, n, rng, dims=dims: with_powers(params, n, rng, dims)  # noqa: E731
        effects = sample_latent(idata, PM(estimator=function, n_particles=4, model=model()))
        assert effects.dims == ("chain", "draw", first, "power")
        np.testing.assert_allclose(effects.sel(power="plain") ** 2, effects.sel(power="square"))
    swapped = lambda params, n, rng: with_powers(params, n, rng, ("power", "school"))  # noqa: E731
    with pytest.raises(ValueError, match="3 values along 'power'"):
        sample_latent(idata, PM(estimator=swapped, n_particles=4, model=model()))


@pytest.mark.slow
def test_results_survive_checkpoints_and_workers(tmp_path):
    step = APM(estimator=estimator, model=model())
    options = {"step": step, "chains": 1, "tune": 200, "random_seed": 1}
    options |= {"progressbar": False}
    whole = pymc_apm.sample(40, cores=1, **options)
    pymc_apm.sample(15, cores=2, checkpoint=tmp_path / "run", **options)
    resumed = pymc_apm.sample(40, cores=1, checkpoint=tmp_path / "run", **options)
    assert_same_run(whole, resumed)
    alone = sample_latent(whole, step, random_seed=0)
    xr.testing.assert_identical(alone, sample_latent(resumed, step, random_seed=0, cores=2))


LOGS = st.floats(-800, 800) | st.just(-np.inf)


@given(arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=2), elements=LOGS))
def test_its_value_is_the_sum_of_the_logs_of_the_means(logs):
    expected = (special.logsumexp(logs, axis=1) - np.log(logs.shape[1])).sum()
    found = pickle.loads(pickle.dumps(Particles(logs.tolist())))
    assert found == pytest.approx(expected, abs=1e-9)
    np.testing.assert_array_equal(found.log_weights, logs)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda z: Particles(z.T), r"shape \(5, 3\), and must have the shape \(3, 5\).*transposed"),
        (lambda z: Particles(z[0, :, None]), "6 rows, and had 5 in another call"),
        (lambda z: Particles(z[:, 0]), r"must have the shape \(1, 5\)"),
        (lambda z: Particles(z[None]), r"must have the shape \(units, n\)"),
        (lambda z: Particles(z, z.T), r"must begin with that of log_weights: \(3, 5, \.\.\.\)"),
        (lambda z: Particles(z, {"a": z}), "one array of numbers"),
        (lambda z: Particles(z, z, ("school", "particle")), "must hold 1 different names"),
        (lambda z: Particles(z * np.nan), "returned NaN"),
    ],
)
def test_a_wrong_shape_is_shown_the_right_one(make, text):
    def wrong(params, n, rng):
        return make(rng.normal(size=(3, n)))

    with pytest.raises(EstimatorError, match=text):
        run(PM(estimator=wrong, n_particles=5, model=model()), 5, tune=5)


def test_what_is_missing_is_named():
    def bare(params, n, rng):
        return Particles(estimator(params, n, rng).log_weights)

    step = PM(estimator=bare, n_particles=2, model=model())
    idata = run(step, 5, tune=30)
    with pytest.raises(ValueError, match="hold no latent values"):
        sample_latent(idata, step)
    with pytest.raises(TypeError, match="cannot draw new ones"):
        sample_predictive(idata, step)


def test_a_panel_of_numbers_has_values_by_unit_and_names_a_failing_one():
    units = {y: lambda params, n, rng, y=y: float(unit(y)(params, n, rng)) for y in Y}
    step = APM(estimator=Panel(units), model=model())
    idata = add_log_likelihood(run(step, 20, tune=100), step)
    exact = stats.norm.logpdf(Y, flat(idata, "mean"), np.hypot(1, NOISE))
    np.testing.assert_allclose(idata.log_likelihood["units"], exact, atol=0.2)
    with pytest.raises(EstimatorError, match=r"returned None.*in the unit 'last'"):
        Panel(units | {"last": lambda params, n, rng: None})(
            {"mean": 0.0}, 2, np.random.default_rng(0)
        )


def test_the_check_names_noisy_units_and_heavy_tails():
    def with_outlier(params, n, rng):
        logs = rng.normal(0, 0.5, (3, n))
        logs[1] = rng.exponential(0.95, n)  # a Pareto tail of that shape
        return Particles(logs, dims="school")

    check = check_estimator(APM(estimator=with_outlier, model=model()), rng=0, replicates=100)
    assert "cause most of the variance: birch (" in " ".join(str(check).split())
    assert "birch" in check.problems["tails"] and "ash" not in check.problems["tails"]
    even = check_estimator(lambda params, n, rng: Particles(rng.normal(size=(40, n))), {}, rng=0)
    assert "spread evenly over the 40 units" in str(even) and not even.problems


@pytest.mark.slow
def test_the_manuals_jax_estimator_agrees_with_its_numpy_one():
    pytest.importorskip("jax")
    page = (Path(__file__).parents[2] / "docs/gallery/own-estimator.md").read_text("utf-8")
    blocks, names = re.findall(r"^```py(?:thon)?\n(.*?)^```", page, re.DOTALL | re.MULTILINE), {}
    exec(blocks[0].partition("with pm.Model")[0] + blocks[-1], names)
    params, rng = {"mean": np.array([-1, -0.8]), "sd": np.ones(2)}, np.random.default_rng(0)
    first, second = (
        [names[name](params, 2000, rng) for _ in range(20)] for name in ("estimator", "with_jax")
    )
    assert abs(stats.ttest_ind(first, second).statistic) < Z_LIMIT


def test_a_function_may_return_a_bare_zero_at_times():
    def hits(params, n, rng):
        effects = rng.normal(params["mean"], 1, (3, n))
        logs = np.where(np.abs(effects - 1) < 0.5, 0.0, -np.inf)
        return Particles(logs, effects) if np.isfinite(logs).any(axis=1).all() else -np.inf

    assert "3 units" in str(check_estimator(hits, {"mean": 0.0}, rng=0, replicates=100))
    step = PM(estimator=hits, n_particles=2, model=model())
    assert (np.abs(sample_latent(run(step, 20, tune=50), step) - 1) < 0.5).all()
