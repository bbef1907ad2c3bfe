import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from examples import models
from examples.validation import harness
from pymc_apm import APM, EpochAdaptation, RandomWalk, RecyclingEstimator
from pymc_apm.mcmc.proposal import Proposal
from pymc_apm.mcmc.streams import Reseeder, Stream
from tests.helpers import MEAN, SD, noisy, run, started, theta_model

Y = models.synthetic_data()


class PaperSynthetic(RecyclingEstimator):
    """The synthetic example in the paper's own terms."""

    def __init__(self, y=Y):
        self.y = y

    def draw(self, params, n, rng):
        theta = params["theta"]
        return theta + rng.standard_normal((self.y.size, n)) / math.sqrt(theta**2 + 1)

    def estimate(self, params, u):
        return np.log(
            np.exp(-0.5 * (self.y[:, None] - u) ** 2).mean(1) / math.sqrt(2 * math.pi)
        ).sum()

    def move(self, u, source, target):
        old, new = source["theta"], target["theta"]
        return math.sqrt((old**2 + 1) / (new**2 + 1)) * (u - old) + new


def algorithm_1(estimator, stream, theta, p_hat, n, length, k, a, sigma_opt, sigma_e, p):
    """The pseudocode, line by line. It shares only the random numbers with the package."""
    moves, thetas, theta_hat, recycled, sigma_hat = [], [], theta, [], math.nan
    walk = Proposal(np.zeros(1), np.array([[0.3]]), 2.0)
    for ell in range(1, length + 1):
        moves = moves or list(zip(*walk.draw_moves(stream.generator()), strict=True))
        move, step = moves.pop(0)
        log_u, seed = move["log_uniform"], int(move["seed"])
        if ell % k == 1:
            stream.generator()  # the package's spare seeds, for estimators that cannot recycle

        vartheta = theta + step[0]
        v = estimator.draw({"theta": vartheta}, n, Reseeder()(seed))
        p_proposed = estimator.estimate({"theta": vartheta}, v)
        moved = estimator.move(v, {"theta": vartheta}, {"theta": theta_hat})
        recycled.append(estimator.estimate({"theta": theta_hat}, moved))
        if log_u < p_proposed - vartheta**2 / 2 - p_hat + theta**2 / 2:
            theta, p_hat = vartheta, p_proposed
        thetas.append(theta)
        if ell % k == 0:
            sigma_hat, coin = np.std(recycled[-k:], ddof=1), stream.generator().random()
            if sigma_hat > sigma_opt + sigma_e and coin < p(ell // k):
                n += a
            elif sigma_hat < sigma_opt - sigma_e and n > a and coin < p(ell // k):
                n -= a
            theta_hat = np.mean(thetas)
        yield theta, p_hat, n, sigma_hat


@pytest.mark.parametrize(
    ("first", "a", "target", "low", "high"), [(2, 2, 1.0, 2, 10), (9, 3, 9, 3, 9)]
)
def test_step_for_step_against_the_pseudocode(first, a, target, low, high):
    estimator, rule = PaperSynthetic(Y[:12]), EpochAdaptation(20, a, 0.1, lambda j: j**-0.2)
    walk = RandomWalk(0.09, 2.0)
    chain = started(
        estimator, start=0.4, n_particles=first, epochs=rule, walk=walk, target_sigma=target
    )
    stream, state = Stream(**vars(chain.sampler.stream)), chain.sampler.state
    expected = algorithm_1(
        estimator,
        stream,
        0.4,
        state.log_estimate,
        first,
        1500,
        20,
        a,
        target,
        0.1,
        rule.probability,
    )
    sizes = []
    for iteration, row in enumerate(expected):
        if iteration == 30:
            chain.stop_tuning()  # which must change nothing
        got = chain.draw()
        values = [got[name] for name in ("log_likelihood_estimate", "n_particles", "sigma_hat")]
        np.testing.assert_allclose([chain.sampler.state.position[0], *values], row, rtol=1e-9)
        sizes.append(got["n_particles"])
    assert min(sizes) == low and max(sizes) >= high and len(set(sizes[30:])) > 1


def test_from_normals_is_the_papers_h_in_the_synthetic_example():
    paper, ours = PaperSynthetic(), models.synthetic()[1]
    source, target = {"theta": 0.7}, {"theta": -0.2}
    estimates = [
        estimator.estimate(
            target,
            estimator.move(estimator.draw(source, 9, np.random.default_rng(0)), source, target),
        )
        for estimator in (paper, ours)
    ]
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-12)


def test_from_normals_is_the_papers_h_in_the_respiratory_example():
    visits, ours = pd.read_csv(models.DATA / "respiratory.csv"), models.respiratory("paper")[1]
    source = {"eta": -2 - 0.02 * visits["age"].to_numpy(), "sd": 1.4}
    target = {"eta": -2.8 + 0.5 * visits["xero"].to_numpy(), "sd": 0.9}
    z = ours.draw(source, 6, np.random.default_rng(0))

    def mode(params, rows):
        def score(u):
            fitted = special.expit(params["eta"][rows] + u)
            return (visits["infection"].to_numpy()[rows] - fitted).sum() - u / params["sd"] ** 2

        return optimize.brentq(score, -30, 30, xtol=1e-13)

    expected = 0.0
    for normals, rows in zip(z.T, visits.groupby("child").indices.values(), strict=True):
        old, new, sd = mode(source, rows), mode(target, rows), target["sd"]
        v = old + source["sd"] * normals
        u = sd / source["sd"] * (v - old) + new
        chances = special.expit(target["eta"][rows] + u[:, None])
        weights = stats.bernoulli.pmf(visits["infection"].to_numpy()[rows], chances).prod(axis=1)
        expected += np.log(np.mean(weights * stats.norm.pdf(u, 0, sd) / stats.norm.pdf(u, new, sd)))
    assert ours.estimate(target, ours.move(z, source, target)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("proposal", [RandomWalk(cov=SD**2), None])
def test_a_plain_function_gets_fresh_draws_and_adapts_after_tuning(proposal):
    options = {"adaptation": EpochAdaptation(step_size=4), "n_particles": 40, "steps_per_draw": 4}
    idata = run(APM(estimator=noisy(), proposal=proposal, model=theta_model(), **options), 5000)
    harness.assert_exact(harness.flat(idata, "theta"), MEAN, SD)
    sizes = idata.sample_stats["n_particles"].values
    assert np.ptp(sizes, axis=1).all()
    np.testing.assert_allclose(np.sqrt(100 / sizes[:, -1]), 1.16, rtol=0.15)
    assert (idata.sample_stats["estimator_calls"] == 8).all()


@pytest.mark.parametrize(
    "options",
    [{"epoch_size": 1}, {"step_size": 0}, {"tolerance": -1}, {"probability": lambda j: 2}],
)
def test_invalid_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        EpochAdaptation(**options)
