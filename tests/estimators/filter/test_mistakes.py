"""Mistakes in a filter that are named, though the functions themselves raise nothing useful."""

import numpy as np
import pytest
from scipy import stats

from pymc_apm import APM, EstimatorError, ParticleFilter, check_filter
from tests.linear_gaussian import FULL, make_filter, make_model

SLIPS = {
    "never negative": {"log_observation": lambda params, t, x, y: stats.norm.pdf(y, x)},
    "same random numbers": {"transition": lambda params, t, x, rng: x + rng.normal(0, 0.6)},
}
SOUND = [
    {},
    {"transition": lambda params, t, x, rng: 0.7 * x},
    {"transition": lambda params, t, x, rng: x + (rng.random(x.size) < 0.01)},
    {"log_observation": lambda params, t, x, y: stats.norm.logpdf(y / 1000, x / 1000, 0.01)},
    {"log_observation": lambda params, t, x, y: np.where(abs(y - x) < 9, 0.0, -np.inf)},
]


@pytest.mark.parametrize("text", SLIPS)
def test_a_slip_is_named_before_the_run_and_by_the_check(text, said):
    APM(estimator=make_filter(FULL, compile=False, **SLIPS[text]), model=make_model())
    check_filter(make_filter(FULL, compile=False, **SLIPS[text]), {"level": 0.0}, 10)
    assert len(said(text)) == len(said()) == 2


@pytest.mark.parametrize("functions", SOUND)
def test_sound_functions_pass(functions, said):
    APM(estimator=make_filter(FULL, compile=False, **functions), model=make_model())
    assert not said()


def test_an_extra_column_and_a_missing_covariate_are_named():
    rng = np.random.default_rng(0)
    with pytest.raises(EstimatorError, match="each column of observed"):
        make_filter(np.column_stack([np.arange(6), FULL]), compile=False)({"level": 0}, 5, rng)
    estimator = make_filter(
        FULL, compile=False, transition=lambda params, t, x, rng: x + params["rain"][t]
    )
    with pytest.raises(EstimatorError, match=r"\['rain'\] hold NaN"):
        estimator({"level": 0, "rain": [0, 0, np.nan, 0, 0, 0]}, 5, rng)


@pytest.mark.parametrize("law", [stats.poisson, stats.bernoulli])
@pytest.mark.parametrize("is_guided", [False, True])
def test_check_filter_notices_a_pmf(law, is_guided):
    def report(method):
        def transition(params, t, x, rng):
            return rng.uniform(0.4, 0.6, len(x))

        estimator = ParticleFilter(
            initial=lambda params, n, rng: rng.uniform(0.4, 0.6, n),
            transition=transition,
            proposal=(lambda p, t, x, y, rng: (transition(p, t, x, rng), 0 * x))
            if is_guided
            else None,
            log_observation=lambda params, t, x, y: method(y, x),
            observed=[1, 0, 0, 1, 1],
            compile=False,
        )
        return str(check_filter(estimator, {}, rng=0))

    assert "use logpdf or logpmf" in report(law.pmf) and "logpmf" not in report(law.logpmf)
