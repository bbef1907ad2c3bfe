"""The interpreted log prior and coefficients, against PyTensor's values and gradients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.tensor import linalg

from pymc_apm import APM
from pymc_apm.model.graphs import may_index_by
from pymc_apm.step.core import core_of
from pymc_apm.target import compiled
from pymc_apm.target.interpreted import InterpretedFunction

_RNG = np.random.default_rng(0)
TALL, WIDE = _RNG.normal(size=(20, 9)), _RNG.normal(size=(3, 9))
X = pt.tensor("x", shape=(9,))
SQUARE = X.reshape((3, 3))
POSITIVE = SQUARE @ SQUARE.T + np.eye(3)
LOWER = linalg.cholesky(POSITIVE)

GRAPHS = {
    "tall design": TALL @ pt.exp(X),
    "wide design": pt.sin(X) @ WIDE.T,
    "sparse design": (TALL * (TALL > 1.7)) @ X,
    "two matrices": POSITIVE,
    "broadcasting": pt.exp(X[:3, None]) * pt.tanh(X[None, 3:]).sum(axis=1) + X[5:],
    "repeated indices": pt.inc_subtensor(X[[0, 0, 4]], X[[8, 2, 2]] ** 2),
    "joins": pt.concatenate([pt.sigmoid(X[:2]), [1.0], X[::-2]])[1:] ** 2,
    "cumulative sums": pt.cumsum(SQUARE**2, axis=0),
    "cumulative products": pt.cumprod(X),
    "softmax": pm.math.softmax(SQUARE, axis=0),
    "log-sum-exp": pt.logsumexp(TALL * X, axis=1),
    "sums along both axes": pt.exp(TALL * X).sum(axis=0) @ X * pt.sin(TALL + X).sum(axis=1),
    "a long result that is read again": (LONG := pt.sin(TALL @ X)) * pt.cos(LONG * X[0] + X[1]),
    "factor": LOWER,
    "upper factor": linalg.cholesky(POSITIVE, lower=False),
    "batch of factors": linalg.cholesky(pt.stack([POSITIVE, POSITIVE @ POSITIVE])),
    "lower solve": linalg.solve_triangular(LOWER, SQUARE, lower=True),
    "upper solve": linalg.solve_triangular(LOWER.T, X[:3], lower=False),
    "solve by a factor": linalg.cho_solve((LOWER, True), X[3:6]),
    "multivariate normal": pm.logp(pm.MvNormal.dist(X[:3], POSITIVE), WIDE[:, :3]),
}


def interpreted(graph):
    return InterpretedFunction.of([-(X**2).sum(), graph], {X: np.zeros(9)}, True)


@pytest.mark.lowest
@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_are_pytensors(name):
    graph, rng = GRAPHS[name], np.random.default_rng(1)
    function = interpreted(graph)
    reference = pytensor.function([X], graph, mode="FAST_COMPILE")
    x, direction = rng.normal(size=(2, 9))
    adjoint = rng.normal(size=reference(x).shape)
    np.testing.assert_allclose(function(x)[1], reference(x), 1e-11, 1e-13)
    above, below = (
        np.vdot(adjoint, reference(at)) - at @ at for at in x + 1e-6 * np.outer([1, -1], direction)
    )
    assert function.gradient(adjoint) @ direction == pytest.approx((above - below) / 2e-6, 1e-6)


def test_logs_of_tiny_numbers_stay_finite_as_when_compiled():
    graph = pt.stack([pt.log(1 - pt.sigmoid(X[0])), pt.log(pt.exp(X).sum())])
    np.testing.assert_allclose(interpreted(graph)(np.full(9, 800.0))[1], [-800, 800 + np.log(9)])


def test_long_results_share_memory_and_a_gradient_can_be_repeated():
    graph = TALL @ X
    for _ in range(30):
        graph = graph + X[0]
    function = interpreted(pt.exp(graph))
    code = function._programs.machine.code
    assert len(set(code[code[:, 6] == len(TALL), 1])) < 15
    function(np.full(9, 0.01))
    np.testing.assert_array_equal(function.gradient(np.ones(20)), function.gradient(np.ones(20)))


def test_a_failed_check_is_impossible_and_a_failed_assertion_an_error():
    x = np.full(9, -5.0)
    assert interpreted(pm.logp(pm.Normal.dist(0, 2 + X[0]), 0.0))(x)[1] == -np.inf
    with pytest.raises(ValueError, match="assertion"):
        interpreted(pytensor.raise_op.Assert()(X, X[0] > -2))(x)


def test_a_matrix_without_a_factor_gives_nan():
    function = interpreted(linalg.cholesky(POSITIVE + (X[0] + 2) * np.eye(3)))
    assert np.isnan(function(np.r_[-50.0, np.zeros(8)])[1]).all()


def test_what_is_large_or_unknown_or_mistranslated_is_left_to_the_compiler(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pymc_apm.target.interpreted.MOST_WORK", 100)
        assert interpreted(GRAPHS["tall design"]) is None
    assert interpreted(pt.sort(X)) is None
    monkeypatch.setattr("pymc_apm.expression.matrices.cholesky", lambda matrix: matrix)
    assert interpreted(LOWER) is None


def test_a_model_with_correlated_effects_compiles_nothing(monkeypatch):
    monkeypatch.delattr(compiled, "compile_graph")
    with pm.Model():
        factor = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.HalfNormal.dist(size=2))[0]
        u = pm.MvNormal("u", pm.Normal("mean", shape=2), chol=factor, shape=(10, 2))
        pm.Poisson("y", pt.exp(u), observed=_RNG.poisson(2, (10, 2)))
        assert core_of(APM()).optimum().mode is not None


def test_new_data_are_followed():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m"), observed=pm.Data("data", np.zeros(2)))
        core = core_of(APM())
        pm.set_data({"data": np.ones(3)})
    core.bind(model.initial_point(0))
    expected = -1.5 * (1 + np.log(2 * np.pi))
    assert core.target.evaluate(np.zeros(1))[1]["log_likelihood"] == pytest.approx(expected)


def test_a_scan_may_index_by_data_but_not_by_a_parameter():
    def worth(arms):
        def learn(arm, values, speed):
            return pt.inc_subtensor(values[arm], speed * (1 - values[arm]))

        return pytensor.scan(learn, arms, pt.zeros(2), X[0], return_updates=False).sum()

    by_data = worth(pt.as_tensor([0, 1, 1]))
    assert not may_index_by([X], [by_data, pt.grad(by_data, X)])
    assert may_index_by([X], [worth(X.astype("int64"))])
