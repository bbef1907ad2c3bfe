import arviz as az
import numpy as np
import pymc as pm
import pytest

from pymc_apm import APM, geweke, inefficiency_factor, plot_adaptation, summary
from tests.helpers import QUIET, noisy, reloaded, run, theta_model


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
        assert row["accept_rate"] == pytest.approx(moved.mean(), abs=0.002)
        assert row["longest_stall"] == np.diff(np.flatnonzero(moved)).max() - 1
        assert row["estimator_calls"] == 1000 and row["ess_per_call"] == pytest.approx(ess / 1000)
        seconds = idata.posterior.attrs["sampling_time"]
        assert row["ess_per_second"] == pytest.approx(ess / seconds)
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


def test_a_result_of_another_sampler_is_refused():
    with theta_model():
        other = pm.sample(10, tune=0, step=pm.Metropolis(), cores=1, **QUIET)
    with pytest.raises(ValueError, match="without step=, PyMC ignores the estimator"):
        summary(other)
