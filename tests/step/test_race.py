"""The race between routes: who wins, what the losers cost, and what the chains take from it."""

import logging

import numpy as np
import pymc as pm
import pytest

import pymc_apm
from examples.validation.harness import assert_exact, flat
from pymc_apm import APM
from pymc_apm.numerics.metering import Meter, OverAllowance, charge, watch
from pymc_apm.step import choice, route
from pymc_apm.step.core import core_of
from tests.helpers import assert_same_run, run

Y = np.random.default_rng(0).normal(1, 1.5, 30)


def two_levels():
    with pm.Model() as model:
        mean = pm.Normal("mean", pm.Data("prior", 0.0))
        pm.Normal("y", pm.Normal("u", mean, shape=30), observed=Y)
    return model


@pytest.fixture
def routes(monkeypatch):
    """List the routes as they are first advanced."""
    found, advance = {}, route.Route.advance

    def noted(self, allowance):
        found[self] = None
        advance(self, allowance)

    monkeypatch.setattr(route.Route, "advance", noted)
    return found


def integrated(step):
    return [rv.name for rv in core_of(step).part.latent]


def test_a_meter_stops_at_its_allowance_and_counts_nothing_outside():
    meter, counted = Meter(), [0.0]
    with meter.allowing(1e9):
        watch(lambda: counted[0])
        charge(4e8)
        counted[0] = 5e8
        with pytest.raises(OverAllowance):
            charge(2e8)
    charge(1e12)
    assert meter.total == 9e8


def test_a_cheap_route_wins_unopposed(routes):
    assert integrated(APM(model=two_levels())) == ["u"] and len(routes) == 1


def test_a_costly_route_loses_before_it_is_built(routes, said):
    """Centring makes every row read all the effects, so that their curvature is dense."""
    rng = np.random.default_rng(0)
    groups = rng.integers(40, size=3000)
    with pm.Model():
        u = pm.Normal("u", 0, pm.LogNormal("sd", 0, 0.2), shape=40)
        rate = rng.uniform(1, 2, 3000) * pm.math.exp((u - u.mean())[groups])
        pm.Poisson("y", rate, observed=rng.poisson(1 + groups / 20))
        assert integrated(APM()) == []
    assert next(iter(routes)).core is None
    assert said("['u'] stay parameters (integrating them costs more)", logging.INFO)


def test_a_route_that_takes_too_long_to_set_up_is_dropped_for_the_floor(routes, monkeypatch):
    analyse = route.Route._analyse
    monkeypatch.setattr(
        route.Route, "_analyse", lambda self: (charge(1e12 if self.latent else 0), analyse(self))
    )
    assert integrated(APM(model=two_levels())) == []
    assert next(iter(routes)).has_overrun


@pytest.mark.slow
def test_a_route_whose_n_runs_away_loses(said):
    y = np.random.default_rng(0).normal(size=(3, 400))
    with pm.Model():
        steps = pm.Normal("steps", 0, pm.LogNormal("sd", 0, 0.1), shape=400)
        pm.Poisson("y", pm.math.exp(steps), observed=y[0] > 0)
        assert integrated(APM()) == ["steps"]
        assert integrated(APM(target_sigma=0.001, max_particles=8)) == []


@pytest.mark.slow
@pytest.mark.once
def test_the_factor_of_a_product_that_is_cheap_to_integrate_is_found():
    """A hazard for each interval, under an effect that varies with time. NUTS takes minutes."""
    events = np.random.default_rng(0).poisson([[0.12], [0.25]], size=(2, 70))
    with pm.Model():
        rate = pm.Gamma("rate", 0.01, 0.01, shape=70)
        effect = pm.GaussianRandomWalk("effect", init_dist=pm.Normal.dist(), shape=70)
        pm.Poisson("y", 20 * rate * pm.math.exp(np.c_[[0, 1]] * effect), observed=events)
        assert integrated(APM()) == ["rate"]


def test_arguments_that_suit_only_the_first_route_do_not_end_the_race(routes, monkeypatch):
    monkeypatch.setattr(choice, "_CHEAP", 0.0)
    monkeypatch.setattr(choice, "_SHARE", 1e6)
    model = two_levels()
    assert integrated(APM([model["mean"]], model=model)) == ["u"] and len(routes) > 1


@pytest.fixture
def keeping(monkeypatch):
    """Let even a cheap route warm up in full, and hand that on."""
    monkeypatch.setattr(choice, "_WORTH_KEEPING", 0.0)


@pytest.mark.slow
def test_chains_go_on_from_the_winner_unless_the_start_or_the_data_differ(keeping, tmp_path):
    model = two_levels()
    step = APM(model=model)

    def first_phase(**options):
        idata = run(step, discard_tuned_samples=False, **options)
        assert_exact(flat(idata, "mean"), (Y.sum() / 2 + model["prior"].get_value()) / 16, 0.25)
        assert not np.array_equal(*flat(idata, "mean"))
        return int(idata.warmup_sample_stats["estimator_calls"][0, 0])

    options = {"step": step, "tune": 50, "chains": 2, "random_seed": 1, "progressbar": False}
    assert_same_run(
        pymc_apm.sample(20, checkpoint=tmp_path, cores=2, **options), run(step, 20, tune=50)
    )
    inherited = first_phase()
    assert first_phase(initvals={"mean": 3.0}) > 3 * inherited
    pm.set_data({"prior": 30.0}, model=model)
    assert first_phase() > 3 * inherited


def test_chains_with_integers_each_find_their_own_way():
    with pm.Model():
        pm.Normal("y", pm.Normal("u", pm.Poisson("k", 3, shape=17)), observed=np.full(17, 4.0))
        assert not core_of(APM(marginalize=["u"])).may_share_warmup
    assert core_of(APM(model=two_levels())).may_share_warmup


@pytest.mark.slow
def test_the_choice_and_the_draws_are_the_same_each_time(keeping, routes):
    first, second = (run(APM(model=two_levels()), 20, tune=50) for _ in range(2))
    assert_same_run(first, second)
    one, other = routes
    assert (one.setup_work, one.warmup_work) == (other.setup_work, other.warmup_work)
