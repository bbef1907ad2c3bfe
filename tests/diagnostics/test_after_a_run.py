import arviz as az
import numpy as np
import pymc as pm
import pytest
import zarr
from pymc.backends.zarr import ZarrTrace

from pymc_apm import APM, geweke, inefficiency_factor, plot_adaptation, sample_latent, summary
from tests.helpers import QUIET, noisy, reloaded, run, theta_model
from tests.linear_gaussian import FULL, make_filter, make_model


@pytest.fixture(scope="module")
def step():
    return APM(estimator=noisy(), steps_per_draw=1, model=theta_model())


@pytest.fixture(scope="module")
def idata(step):
    return run(step, discard_tuned_samples=False)


def test_summary_against_the_draws(idata, tmp_path):
    table = summary(reloaded(idata, tmp_path))
    for chain, theta in enumerate(idata.posterior["theta"].values):
        row, moved = table.loc[chain], np.diff(theta) != 0
        ess = float(az.ess(theta[None]))
        calls = int(idata.sample_stats["estimator_calls"][chain].sum())
        assert 995 <= calls <= 1000  # the prior alone rejects a rare proposal
        assert row["accept_rate"] == pytest.approx(moved.mean(), abs=0.002)
        assert row["longest_stall"] == np.diff(np.flatnonzero(moved)).max() - 1
        assert row["estimator_calls"] == calls and row["ess_per_call"] == pytest.approx(ess / calls)
        seconds = idata.posterior.attrs["sampling_time"]
        assert row["ess_per_second"] == pytest.approx(ess / (seconds / 2))
        assert row["sigma_hat"] == pytest.approx(np.sqrt(100 / row["n_particles"]), rel=0.35)


@pytest.mark.parametrize("statistic", [inefficiency_factor, geweke])
def test_statistics_of_a_result_are_by_chain(idata, statistic):
    expected = [statistic(chain) for chain in idata.posterior["theta"].values]
    np.testing.assert_allclose(statistic(idata)["theta"], expected)


def test_plot_adaptation(idata, step):
    axes = plot_adaptation(idata)
    sizes = [group["n_particles"][1] for group in (idata.warmup_sample_stats, idata.sample_stats)]
    np.testing.assert_array_equal(axes[0].lines[1].get_ydata(), np.concatenate(sizes))
    assert not axes[0].figure.get_suptitle()
    assert "discard_tuned_samples=False" in plot_adaptation(run(step, 50))[0].figure.get_suptitle()


@pytest.mark.slow
def test_a_result_of_another_sampler_is_refused():
    with theta_model():
        other = pm.sample(10, tune=0, step=pm.Metropolis(), cores=1, **QUIET)
    with pytest.raises(ValueError, match="without step=, PyMC ignores the estimator"):
        summary(other)


def test_warnings_outlive_quiet_thinning_and_netcdf(tmp_path):
    step = APM(estimator=noisy(), max_particles=2, model=theta_model())
    idata = reloaded(run(step, 100, quiet=True), tmp_path)
    table = summary(idata.isel(draw=slice(50, None, 7)))
    assert "max_particles" in table.attrs["warnings"] and (table["warnings"] >= 1).all()
    for shown in (repr(table), table.to_string(), table._repr_html_()):
        assert "N has reached max_particles" in shown
    assert np.isfinite(table.mean()).all()


def test_the_rate_per_second_does_not_fall_with_the_number_of_chains():
    idata = run(APM(estimator=noisy(), model=theta_model()), 200, chains=3)
    table, seconds = summary(idata), idata.sample_stats.attrs["sampling_time"]
    assert table["ess_per_second"].mean() == pytest.approx(table["ess_bulk"].sum() / seconds)


@pytest.mark.slow
@pytest.mark.skipif(zarr.__version__ < "3", reason="current xarray cannot open Zarr 2")
@pytest.mark.filterwarnings("ignore:.*return_inferencedata")
@pytest.mark.parametrize("converted", [True, False])
def test_a_zarr_trace_reads_like_any_result(converted):
    step = APM(estimator=make_filter(FULL, compile=False), model=make_model())
    trace = ZarrTrace(store=zarr.storage.MemoryStore())
    plain = run(step, 20, tune=20)
    idata = run(step, 20, tune=20, trace=trace, return_inferencedata=converted)
    assert summary(idata).attrs == summary(plain).attrs != {"warnings": {}}
    assert summary(idata)["ess_bulk"].equals(summary(plain)["ess_bulk"])
    np.testing.assert_array_equal(*(sample_latent(r, step, 1) for r in (plain, idata)))
