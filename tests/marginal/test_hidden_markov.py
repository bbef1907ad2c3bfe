"""Hidden Markov models and open populations, against the forward-backward algorithm."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from tests.marginal import hidden_markov as hmm
from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import Subject

FORMS = [
    hmm.by_table,
    hmm.by_arithmetic,
    hmm.with_covariates,
    hmm.by_step_number,
    hmm.by_occasion,
    hmm.from_extras,
]
pytestmark = pytest.mark.filterwarnings("ignore:.*(missing values|updates)")


def subject_and_answers(write, length=9, has_gaps=False, s=0.7):
    if write is hmm.from_extras:
        pytest.importorskip("pymc_extras")
    model, exact = hmm.observed_through_noise(write, length, has_gaps)
    return Subject(model, [rv.name for rv in model.free_RVs[1:]], s=s), exact


@pytest.mark.parametrize("write", FORMS)
def test_the_sum_and_its_gradient_are_the_forward_algorithms(write):
    subject, exact = subject_and_answers(write, has_gaps=write is not hmm.by_table)
    assert subject.estimates(1, 1)[0][0] == pytest.approx(exact(0.7)[0], abs=1e-5)
    value, gradient = subject.engine.approximate(subject.params)
    change = subject.at(s=0.7 + 1e-6)["coefficients"] - subject.params["coefficients"]
    assert value == pytest.approx(exact(0.7)[0], abs=1e-5)
    slope = gradient["coefficients"] @ np.nan_to_num(change)
    assert slope == pytest.approx(exact(0.7 + 1e-6)[0] - exact(0.7)[0], rel=1e-3)


def test_drawn_states_have_the_smoothed_chances_and_not_the_filtered_ones():
    subject, exact = subject_and_answers(hmm.by_table)
    shares = (subject.estimates(1, 4000)[1][..., None] == np.arange(3)).mean(axis=0)

    def largest_z(chances):
        return np.abs((shares - chances) / np.sqrt((chances + 1e-3) * (1 - chances) / 4000)).max()

    assert largest_z(exact(0.7)[1][0]) < 4
    assert largest_z(exact(-0.7)[1][0]) > 8


@pytest.mark.slow
def test_the_work_for_a_step_is_quadratic_in_the_states():
    def instructions_and_cells(count):
        write = functools.partial(hmm.by_table, count=count)
        part = subject_and_answers(write, 30)[0].engine.analysis.leading
        families, starts = part._tables.families, part._programs.machine.starts
        return np.diff(starts)[families["program"]] @ (families["rows"] * families["combinations"])

    assert instructions_and_cells(24) < 4.5 * instructions_and_cells(12)


def open_population(counts, rate=lambda gamma, before: gamma):
    sites = len(counts)
    with pm.Model() as model:
        gamma = pm.HalfNormal("gamma", 3)
        totals = [pm.Poisson("first", 5, shape=sites)]
        for t in range(1, counts.shape[1]):
            survivors = pm.Binomial(f"survivors{t}", totals[-1], 0.7)
            totals.append(
                survivors + pm.Poisson(f"recruits{t}", rate(gamma, totals[-1]), shape=sites)
            )
        pm.Binomial("y", pm.math.stack(totals, axis=1), 0.5, observed=counts)
    return model


@pytest.mark.parametrize("growth", [0.0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_an_open_population(growth):
    counts, n = np.array([[2, 4, 0, 3], [0, 1, 5, 2]]), np.arange(70)
    model = open_population(
        counts, lambda gamma, before: gamma + growth * before if growth else gamma
    )
    subject = Subject(model, [rv.name for rv in model.free_RVs[1:]], gamma_log__=np.log(2))
    rows = (
        np.convolve(stats.binom.pmf(n, k, 0.7), stats.poisson.pmf(n, 2 + growth * k)) for k in n
    )
    matrix = np.array([row[: n.size] for row in rows])
    found = [
        hmm.forward_backward(
            stats.poisson.pmf(n, 5), [matrix] * 3, stats.binom.pmf(y[:, None], n, 0.5)
        )
        for y in counts
    ]
    logs, draws = subject.estimates(1, 500)
    assert z_of_mean(logs, sum(own[0] for own in found), 1e-5) < 4
    last, chances = draws[:, -4] + draws[:, -2], found[0][1][-1]
    weights = special.softmax(logs)
    assert abs(weights @ last - chances @ n) < 4 * last.std() / 500**0.5
    assert growth or subject.engine.analysis.leading.cost < 30_000
