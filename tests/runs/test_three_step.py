import numpy as np
import pymc as pm
import pytest

from examples.validation.harness import assert_exact, flat
from pymc_apm import find_n_particles, sample_three_step
from tests.helpers import noisy

AT = {"theta": 0.0}


def test_the_search_visits_the_papers_sequence():
    signs = iter(np.resize([1.0, -1.0], 100))

    def exactly(params, n, rng):  # any two successive values have the sd 1.16 √(203.9 / n)
        return next(signs) * 1.16 * np.sqrt(203.9 / n / 2)

    search = find_n_particles(exactly, AT, target_sigma=1.16, bounds=(100, 1000), replicates=2)
    assert list(search.noise) == [100, 1000, 550, 325, 213, 157, 185, 199, 206, 203, 205, 204]
    assert search.n_particles == 204 and search.bracketed
    assert search.noise[550] == pytest.approx(1.16 * np.sqrt(203.9 / 550))


@pytest.mark.parametrize(
    ("bounds", "n", "advice"), [((2, 20), 20, "Raise"), ((400, 900), 400, "Lower")]
)
def test_bounds_that_do_not_bracket_the_target(bounds, n, advice):
    with pytest.warns(UserWarning, match=f"do not bracket.*{advice}"):
        search = find_n_particles(noisy(), AT, target_sigma=1, bounds=bounds, rng=0, replicates=200)
    assert search.n_particles == n and not search.bracketed


def test_invalid_bounds():
    with pytest.raises(ValueError, match="lowest N, highest N"):
        find_n_particles(noisy(), AT, target_sigma=1, bounds=(50, 5))


@pytest.mark.slow
def test_three_steps_give_the_posterior():
    def estimator(params, n, rng):
        rate, variance = params["rate"], 100 / n
        return 20 * np.log(rate) - 4 * rate + rng.normal(-variance / 2, np.sqrt(variance))

    with pm.Model():
        pm.Exponential("rate", 1)
        result = sample_three_step(
            estimator=estimator,
            pilot_particles=50,
            bounds=(10, 500),
            pilot_draws=3000,
            replicates=2000,
            random_seed=1,
            progressbar=False,
        )
    assert_exact(flat(result.idata, "rate"), 21 / 5, 21**0.5 / 5)
    assert result.search.n_particles == pytest.approx(100 / 1.16**2, rel=0.15)
    assert (result.pilot.sample_stats["n_particles"] == 50).all()
    assert (result.idata.sample_stats["n_particles"] == result.search.n_particles).all()
