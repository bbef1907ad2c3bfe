"""One large block: series against Kalman and a grid filter, and what is too much."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from examples.validation.harness import assert_exact, flat
from pymc_apm import APM, PM, summary
from tests.helpers import run
from tests.linear_gaussian import GAPS, PRIOR_SD, kalman, smoother
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import Subject, subject_of

LONG = np.tile(GAPS, 20)


def centred(length):
    return pm.AR("u", rho=[0.7], sigma=0.6, init_dist=pm.Normal.dist(), shape=length)


def non_centred(length):
    z = pm.Normal("u", shape=length)
    rest = pytensor.scan(lambda z, x: 0.7 * x + 0.6 * z, z[1:], z[0], return_updates=False)
    return pt.concatenate([z[:1], rest])


def linear_gaussian(form, observed):
    with pm.Model() as model:
        x = pm.Deterministic("x", pm.Normal("level", 0, PRIOR_SD) + form(observed.size))
        seen = np.flatnonzero(~np.isnan(observed))
        pm.Normal("y", x[seen], observed=observed[seen])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("form", [centred, non_centred])
def test_a_linear_gaussian_model_gives_kalmans_likelihood_and_smoother(form):
    subject = Subject(linear_gaussian(form, LONG), ["u"])
    exact = kalman(subject.point["level"], LONG)
    np.testing.assert_allclose(subject.estimates(1, 20)[0], exact, rtol=0, atol=1e-5)
    assert subject.engine.analysis.leading.cost < 10 * LONG.size
    mean, cov = smoother(GAPS)
    idata = run(PM(marginalize=["u"], n_particles=1, model=linear_gaussian(form, GAPS)))
    assert_exact(flat(idata, "level", "x"), mean, np.sqrt(np.diag(cov)))


def grid_smoother(counts, sd):
    """Return the log-likelihood of a Poisson AR(1), the grid, each time's law on it, and the
    mean of each squared step.
    """
    grid = np.linspace(-9, 5, 561)
    moves = stats.norm.pdf(grid, 0.8 * grid[:, None], sd) * (grid[1] - grid[0])
    fits = stats.poisson.pmf(counts[:, None], np.exp(grid))
    forward, total, ahead = [], 0.0, stats.norm.pdf(grid) * (grid[1] - grid[0])
    for fit in fits:
        total += np.log(ahead @ fit)
        forward.append(ahead * fit / (ahead @ fit))
        ahead = forward[-1] @ moves
    behind, steps, squares = np.ones(grid.size), [], moves * (grid - grid[:, None]) ** 2
    for t in reversed(range(len(counts))):
        forward[t] *= behind / (forward[t] @ behind)
        ahead = fits[t] * behind / behind.max()
        behind = moves @ ahead
        steps.append(forward[t - 1] @ squares @ ahead / (forward[t - 1] @ behind))
    return total, grid, np.array(forward), steps[-2::-1]


def poisson_series(counts, scale=1.0):
    def build(s):
        x = pm.AR("u", rho=[0.8], sigma=scale * s, init_dist=pm.Normal.dist(), shape=counts.shape)
        pm.Poisson("y", pt.exp(x), observed=counts)

    subject = subject_of(build)
    return subject, scale * np.exp(subject.point["s_log__"])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "shape"), [(1, (30,)), (2, (130,)), (5, (2, 150))])
def test_poisson_series_match_a_grid_filter_in_the_mean_and_in_their_paths(n, shape):
    counts = np.random.default_rng(1).poisson(1.0, shape)
    subject, sd = poisson_series(counts)
    totals, grids, laws, steps = zip(
        *(grid_smoother(row, sd) for row in np.atleast_2d(counts)), strict=True
    )
    logs, paths = subject.estimates(n, 20_000)
    assert z_of_mean(logs, sum(totals)) < 4

    # Squared steps show a path that is spliced from two lineages; tails show a wrong weight.
    grid, law, weights = grids[0], np.vstack(laws), special.softmax(logs)[:, None] * len(logs)
    below = np.cumsum(law, axis=1)
    at = (below < 0.025).sum(axis=1)
    squares = np.diff(paths.reshape(-1, *shape)).reshape(len(paths), -1) ** 2 - np.ravel(steps)
    for errors in (
        paths - law @ grid,
        (paths < grid[at] + 0.0125) - below[np.arange(at.size), at],
        squares,
    ):
        errors = weights * errors
        assert np.abs(errors.mean(axis=0) / errors.std(axis=0)).max() * len(logs) ** 0.5 < 4.7


@pytest.mark.slow
def test_noise_stays_in_hand_as_a_series_grows():
    counts = np.random.default_rng(1).poisson(1.0, 3000)
    subject, sd = poisson_series(counts)
    logs = subject.estimates(64, 150)[0]
    assert logs.std() < 1.2 and z_of_mean(logs, grid_smoother(counts, sd)[0]) < 4


def test_centring_cuts_the_noise_of_a_long_series():
    subject, _ = poisson_series(np.random.default_rng(1).poisson(1.0, 1000), scale=0.4)
    centred = subject.estimates(8, 300)[0].var()
    subject.engine.analysis.leading.proposal.shift = None
    assert centred < 0.4 * subject.estimates(8, 300)[0].var()


def test_heavy_tailed_errors_far_tighter_than_the_steps_match_a_grid_filter():
    rng, grid = np.random.default_rng(0), np.linspace(-16, 16, 1601)
    y = np.cumsum(rng.normal(0, 0.7, 80)) + 0.3 * rng.standard_t(3, 80)

    def build(s):
        x = pm.AR("u", rho=[0.9], sigma=s, init_dist=pm.Normal.dist(), shape=y.size)
        pm.StudentT("y", 3, mu=x, sigma=0.3, observed=y)

    subject, total, ahead = subject_of(build), 0.0, stats.norm.pdf(grid) * 0.02
    moves = stats.norm.pdf(grid, 0.9 * grid[:, None], np.exp(subject.point["s_log__"])) * 0.02
    for fit in stats.t.pdf(y[:, None], 3, grid, 0.3):
        total, ahead = total + np.log(ahead @ fit), (ahead * fit / (ahead @ fit)) @ moves
    logs = subject.estimates(64, 2000)[0]
    assert logs.std() < 1 and z_of_mean(logs, total) < 4


def ring(size):
    return np.roll(np.eye(size, dtype=int), 1, axis=0) + np.roll(
        np.eye(size, dtype=int), -1, axis=0
    )


SIZE = 200
GAUSSIAN = {
    "zero sum": lambda: pm.ZeroSumNormal("u", shape=SIZE),
    "ICAR": lambda: pm.ICAR("u", W=ring(SIZE)),
    "trend and season": lambda: (
        pm.Normal("u", shape=SIZE).cumsum()
        + pm.AR("v", rho=[-1] * 3, init_dist=pm.Normal.dist(), shape=SIZE)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GAUSSIAN)
def test_dense_looking_fields_are_integrated_sparsely(name):
    y = np.random.default_rng(0).normal(size=SIZE)
    subject = subject_of(lambda s: pm.Normal("y", s * GAUSSIAN[name](), observed=y))
    assert subject.engine.analysis.leading.cost < 40 * SIZE
    # A Gaussian's integral is its mean log density plus its entropy.
    logs, picks = subject.estimates(1, 4000)
    assert np.ptp(logs) < 1e-6
    size = picks.shape[1]
    entropy = 0.5 * (size * np.log(2 * np.pi * np.e) + np.linalg.slogdet(np.cov(picks.T))[1])
    entropy -= 0.5 * (
        special.psi((4000 - np.arange(1, size + 1)) / 2).sum() - size * np.log(3999 / 2)
    )
    fit = subject.log_density(picks)
    assert abs(fit.mean() + entropy - logs[0]) < 1.5


def test_a_gaussian_process_of_some_hundred_points():
    times, y = np.linspace(0, 30, 250)[:, None], np.random.default_rng(0).normal(size=250)
    kernel = pm.gp.cov.Matern32(1, 2.0)
    for reparameterize in (True, False):

        def build(s, reparameterize=reparameterize):
            f = pm.gp.Latent(cov_func=s * kernel).prior("f", times, reparameterize=reparameterize)
            pm.Normal("y", f, observed=y)

        subject = subject_of(build)
        cov = np.exp(subject.point["s_log__"]) * kernel(times).eval(mode="FAST_COMPILE") + np.eye(
            250
        )
        exact = stats.multivariate_normal(cov=cov).logpdf(y)
        assert subject.estimates(1, 1)[0][0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_latent_values_with_two_modes_are_reported(said):
    with pm.Model():
        x = pm.AR(
            "x", rho=[0.5], sigma=pm.HalfNormal("s", 3), init_dist=pm.Normal.dist(0, 3), shape=40
        )
        pm.Normal("y", x**2, 0.5, observed=np.random.default_rng(0).normal(0, 3, 40) ** 2)
        idata = run(APM(max_particles=16), 5, tune=100)
    assert said("several modes") and "latent_modes" in summary(idata).attrs["warnings"]


def test_the_search_climbs_a_steep_flank_that_curves_up():
    def build(s):
        x = pm.AR("u", rho=[0.5], sigma=3 * s, init_dist=pm.Normal.dist(0, 3), shape=40)
        pm.Normal("y", x**2, 0.5, observed=np.full(40, 25.0))

    paths = subject_of(build).estimates(8, 20)[1]
    assert np.abs(np.abs(paths) - 5).max() < 0.5
