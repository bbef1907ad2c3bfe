"""Generated graphs: the translation must give what PyTensor and PyMC give, at the edges too."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor import ifelse
from pytensor.compile.mode import Mode
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.signal import convolve1d
from scipy import sparse

from pymc_apm.expression.algebra import rebuilt
from pymc_apm.expression.assembler import Numbers
from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.nodes import evaluate, fold, leaf, rows_of, unchecked
from pymc_apm.model import translate
from pymc_apm.model.density import Density
from pymc_apm.model.graphs import without_idle_draws
from pymc_apm.model.rules import RULES, arithmetic
from pymc_apm.model.translate import terms_of

UNREWRITTEN = Mode("py", None)
REALS = np.array([-2, -1, -0.5, 0, 0, 0.25, 1, 1, 1.5, 3])
DATA = [[0.5, 0.0, -2.0], [[1.0], [0.0], [3.0]], [-np.inf, 1.0, np.inf], [np.nan, 2.0, 0.5], 2.0]
DATA += [[True, False, True], np.array([100, -100, 3], "int8"), [2, 0, -1]]
MATRIX = np.array([[2.0, 0, 0], [-1, 1, 0], [0.5, 3, 4]])


def square(x):
    return pt.broadcast_to(x, (3, 3))


def real(x):
    return x.astype("float64")


def moderate(x):
    """Unrewritten, PyMC's mixture underflows to -inf far from its components."""
    return square(pt.switch(pt.isinf(real(x)), real(x), pt.clip(real(x), -15, 15)))


def index(x):
    """A whole number from -3 to 2."""
    return pt.switch(x > 0.3, 2, pt.switch(x < -0.7, -3, pt.switch(x < 0, -1, 0))).astype("int64")


def by_scan(a, b):
    return pytensor.scan(
        lambda a, b: a * b - a, [square(real(a)), square(real(b))], return_updates=False
    )


def branches(condition, a, b):
    return ifelse(condition, square(real(a)), square(real(b)))


def two_results(a, b, c):
    a, b, c = (square(real(x)) for x in (a, b, c))
    whole, row = ifelse(a[0, 0] > 0.3, [b, c[0]], [c, a[1]])
    return whole - 2 * row


def branches_in_a_scan(a, b):
    return pytensor.scan(
        lambda a, b: ifelse(a[0] > 0.3, a * b, b - a),
        [square(real(a)), square(real(b))],
        return_updates=False,
    )


def logp(dist, value):
    return without_idle_draws(pm.logp(dist, value, warn_rvs=False))


ON_REALS = (
    "exp exp2 expm1 log log2 log10 log1p log1mexp sqrt sigmoid softplus reciprocal sin cos tan "
    "arcsin arccos arctan sinh cosh tanh arcsinh arctanh erf erfc erfcx erfinv gammaln psi i0 i1 "
    "floor ceil trunc round sign isnan isinf deg2rad rad2deg"
).split()
#: Each takes three variables that broadcast to (3, 3), and returns another.
OPERATIONS = {name: lambda a, b, c, name=name: getattr(pt, name)(real(a)) for name in ON_REALS}
OPERATIONS |= {
    name: lambda a, b, c, name=name: getattr(pt, name)(a, b)
    for name in "add sub mul maximum minimum lt le gt ge eq neq".split()
}
OPERATIONS |= {
    name: lambda a, b, c, name=name: getattr(pt, name)(real(a), b)
    for name in "true_div floor_div mod pow arctan2 logaddexp".split()
}
OPERATIONS |= {
    f"{name} {axis}": lambda a, b, c, name=name, axis=axis: getattr(square(a), name)(axis=axis)
    for name in "sum prod max min all any mean".split()
    for axis in (None, 1)
}
OPERATIONS |= {
    "cumsum": lambda a, b, c: square(real(a)).cumsum(axis=1),
    "cumprod": lambda a, b, c: square(real(a)).cumprod(axis=0),
}
OPERATIONS |= {
    # At -inf SciPy, which is the reference here, gives -inf, while C and the interpreter give +inf.
    "gammaln": lambda a, b, c: pt.gammaln(pt.switch(pt.isinf(real(a)), np.inf, real(a))),
    "neg": lambda a, b, c: -a,
    "abs": lambda a, b, c: abs(a),
    "square": lambda a, b, c: a**2,
    "root": lambda a, b, c: pt.tanh(real(a)) ** -0.5,
    "cube": lambda a, b, c: a**3,
    "round away": lambda a, b, c: pt.round(real(a), "half_away_from_zero"),
    "and": lambda a, b, c: (a > 0) & (b > c),
    "or": lambda a, b, c: (a > 0) | (b > c),
    "xor": lambda a, b, c: (a > 0) ^ (b > c),
    "not": lambda a, b, c: ~(a > b),
    "sum of truths": lambda a, b, c: (a > 0) + (b > 0) + (c > 0),
    "cumulative truths": lambda a, b, c: square(a > b).astype("int64").cumsum(axis=1),
    "product of truths": lambda a, b, c: pt.dot(square(a > 0), square(b > 0)),
    "small integers": lambda a, b, c: (a > 0).astype("int8") * np.int8(100) + np.int8(100),
    "unsigned": lambda a, b, c: (a > 0).astype("uint8") - (b > 0).astype("uint8"),
    "to bool": lambda a, b, c: a.astype("bool"),
    "to int": lambda a, b, c: pt.switch(abs(a) < 9, a, 1.5).astype("int64"),
    "clip": pt.clip,
    "switch": pt.switch,
    "ifelse": lambda a, b, c: branches(square(a)[1, 0] > 0.3, b, c),
    "ifelse on a number": lambda a, b, c: branches(pt.log(square(real(a))[0, 0]), b, c),
    "ifelse on data": lambda a, b, c: branches(1, a, b) - 2 * branches(0, a, c),
    "ifelse of truths": lambda a, b, c: ifelse(square(a)[0, 2] > 0, square(b > 0), square(c > 0)),
    "ifelse with two results": two_results,
    "ifelse in a scan": lambda a, b, c: branches_in_a_scan(a, b),
    "forbid": lambda a, b, c: pt.switch(a > b, -np.inf, c),
    "three": lambda a, b, c: pt.add(a, b, c) * a,
    "scaled series": lambda a, b, c: square(square(b)[0, 0] * real(a) + square(c)[:1]).cumsum(
        axis=0
    ),
    "joined series": lambda a, b, c: pt.concatenate(
        [square(real(a))[:1], square(real(b))[1:]]
    ).cumsum(0),
    "like": lambda a, b, c: pt.ones_like(a) + square(b).shape[0],
    "transpose": lambda a, b, c: square(a).T,
    "reshape": lambda a, b, c: square(a).ravel()[::-1].reshape((3, 3)),
    "rows": lambda a, b, c: square(a)[np.array([2, -3, 2])],
    "pairs": lambda a, b, c: square(a)[[0, 1, 1], [-1, 0, 2]],
    "diagonal": lambda a, b, c: pt.diagonal(square(a)),
    "stack": lambda a, b, c: pt.stack([square(x)[1, 2] for x in (a, b, c)]),
    "split": lambda a, b, c: pt.split(square(a), [1, 2], n_splits=2, axis=1)[0],
    "repeat": lambda a, b, c: pt.repeat(square(a)[0], np.array([2, 0, 1])),
    "set": lambda a, b, c: square(real(a))[[0, 2], 1].set(square(b)[0, :2]),
    "increment": lambda a, b, c: square(real(a))[[0, 0]].inc(square(b)[1:]),
    "increment a slice": lambda a, b, c: square(real(a))[1:].inc(square(b)[:2]),
    "lookup": lambda a, b, c: square(a)[0][index(b)],
    "lookup of pairs": lambda a, b, c: square(a)[index(b), index(c)],
    "matrix product": lambda a, b, c: square(real(a)) @ square(real(b)),
    "design matrix": lambda a, b, c: MATRIX @ square(real(a)),
    "sparse": lambda a, b, c: pytensor.sparse.structured_dot(
        pytensor.sparse.as_sparse_variable(sparse.csr_matrix(MATRIX)), square(pt.tanh(real(a)))
    ),
    "solve": lambda a, b, c: pt.linalg.solve_triangular(MATRIX, square(a > b) * 1.5, lower=True),
    "einsum": lambda a, b, c: pt.einsum("ij,ij->j", square(real(a)), square(real(b))),
    "convolve": lambda a, b, c: convolve1d(
        square(a > 0)[0] * np.float64(1.5), square(b > 0)[1, :2] * np.float64(2)
    )[1:],
    "softmax": lambda a, b, c: pt.special.softmax(square(pt.tanh(real(a))), axis=1),
    "log softmax": lambda a, b, c: pt.special.log_softmax(square(pt.tanh(real(a))), axis=0),
    "log sum exp": lambda a, b, c: pt.logsumexp(square(real(a)), axis=1),
    "scan": lambda a, b, c: by_scan(a, b),
    "normal": lambda a, b, c: logp(pm.Normal.dist(real(a), real(b)), real(c)),
    "gamma": lambda a, b, c: logp(pm.Gamma.dist(2.0, real(b)), real(c)),
    "poisson": lambda a, b, c: logp(pm.Poisson.dist(real(a)), index(b)),
    "binomial": lambda a, b, c: logp(pm.Binomial.dist(index(a), real(b)), index(c)),
    "mixture": lambda a, b, c: logp(
        pm.Mixture.dist(
            [0.5, 0.5], [pm.Normal.dist(moderate(a)), pm.Normal.dist(0, square(real(b)))]
        ),
        moderate(c),
    ),
    "zero-inflated": lambda a, b, c: logp(
        pm.ZeroInflatedPoisson.dist(0.5, square(real(a))),
        np.array([[0, 0, 0], [0, 2, 0], [0, 0, 0]]),
    ),
}
STEPS = st.lists(
    st.tuples(st.sampled_from(list(OPERATIONS)), *[st.integers(0, 30)] * 2), min_size=1, max_size=4
)


def generated(steps):
    """Return the latent variables, the parameters, and a graph whose steps each read the last."""
    u, v, k = (pt.tensor(n, shape=s, dtype=d) for n, s, d in VARIABLES[:3])
    theta = pt.tensor("theta", shape=(3,))
    pool = [pt.as_tensor(np.asarray(data)) for data in DATA]
    pool += [theta, pt.exp(theta), pt.log(theta), theta > 0, v, k, k > 0, u > 0, u]
    for name, first, second in steps:
        others = [pool[-1 - first % len(pool)], pool[-1 - second % len(pool)]]
        others.insert((first + second) % 3 if name not in ON_REALS else 0, pool[-1])
        pool.append(OPERATIONS[name](*others))
    return [u, v, k], theta, pool[-1]


VARIABLES = [("u", (3, 3), "float64"), ("v", (3,), "float64"), ("k", (3,), "int64")]


def replace_checks(graph):
    """Make a failed parameter check -inf, as PyMC does when it compiles."""
    copy = FunctionGraph(outputs=[graph], copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(copy)
    return copy.outputs


def is_same(ours, theirs):
    """Whether the values agree, and -inf, +inf and NaN stand in the same places."""
    rounding = 1e-9 if theirs.dtype != "float32" else 1e-5
    return np.allclose(ours, theirs, rtol=1e3 * rounding, atol=1e3 * rounding, equal_nan=True)


def in_the_interpreter(node, count, coefficients, latents):
    def as_input(item):
        return (
            unchecked(leaf("input", item.data + coefficients.size)) if item.op == "latent" else None
        )

    node = fold(node, lambda item: as_input(item) if item.degree else item, rebuilt)
    return Numbers(node, coefficients.size + latents.size, count)(np.r_[coefficients, latents])


def differences(steps):
    """Return the points at which the translation, or the terms that it is split into, differ."""
    try:
        latent, theta, graph = generated(steps)
    except (TypeError, ValueError, NotImplementedError):  # PyTensor has no such operation
        return None
    rng, inputs = np.random.default_rng(0), [*latent, theta]
    points = [
        {v: rng.choice(REALS[5 * (k % 2) :], v.type.shape).astype(v.dtype) for v in inputs}
        for k in range(8)
    ]
    (checked,) = replace_checks(graph)
    with pytensor.config.change_flags(cxx=""):  # or the inside of an Op would be compiled
        function = pytensor.function(inputs, checked, mode=UNREWRITTEN, on_unused_input="ignore")
    translator = translate.Translator(latent, points)
    try:
        tensor = translator.tensor(graph)
        terms = terms_of(translator, "graph", True, graph)
    except Unsupported:
        return None
    found = []
    for point, known in zip(points, translator.points, strict=True):
        coefficients = translator.coefficients_at(known)
        latents = np.concatenate([point[v].ravel() for v in latent], dtype=float)
        with np.errstate(all="ignore"):
            theirs = np.asarray(function(*point.values()))
            ours, compiled = np.empty((2, theirs.size))
            for places, node in tensor.parts():
                ours[places] = evaluate(node, coefficients, latents)
                compiled[places] = in_the_interpreter(node, places.size, coefficients, latents)
            rows = (rows_of(evaluate(t.value, coefficients, latents), t.count) for t in terms)
            totals = np.array([sum(own.sum() for own in rows), theirs.sum(dtype=float)])
        totals[~np.isfinite(totals)] = -np.inf  # a sampler rejects them all alike
        if not (
            is_same(ours, theirs.ravel()) and is_same(compiled, theirs.ravel()) and is_same(*totals)
        ):
            found.append((point, ours, compiled, theirs.ravel(), totals))
    return found


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_by_itself(name):
    results = [differences([(name, *others)]) for others in ((4, 3), (6, 13), (1, 2), (11, 12))]
    assert [] in results and not any(results)


@pytest.mark.slow
@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(STEPS)
def test_generated_graphs(steps):
    found = differences(steps)
    assume(found is not None)
    assert not found


@pytest.mark.slow
def test_the_operations_reach_every_rule(monkeypatch):
    used = set()
    for name, rule in RULES.items():
        monkeypatch.setitem(RULES, name, lambda *args, rule=rule: used.add(rule) or rule(*args))
    for name in OPERATIONS:
        differences([(name, 4, 3)])
    monkeypatch.undo()
    # Only some versions of PyTensor have these Ops, or put them in these graphs.
    assert {rule.__name__ for rule in set(RULES.values()) - used} <= {"_log_sum_exp", "_assertion"}


@pytest.mark.parametrize(
    ("step", "home", "name", "wrong"),
    [
        ("sum of truths", translate, "as_dtype", lambda tensor, dtype: tensor),
        (
            "clip",
            arithmetic._SCALAR_OPS,
            "clip",
            lambda a, b, c: arithmetic._minimum(arithmetic._e("max", a, b), c),
        ),
    ],
)
def test_a_wrong_rule_is_found(step, home, name, wrong, monkeypatch):
    (monkeypatch.setitem if isinstance(home, dict) else monkeypatch.setattr)(home, name, wrong)
    assert differences([(step, 4, 3)])


SERIES = {
    "scaled": lambda x, z, s: s * x,
    "drifting": lambda x, z, s: x + s,
    "centred": lambda x, z, s: x - x.mean(),
    "each its own scale": lambda x, z, s: x * pt.exp(s * np.linspace(-1, 1, 60)),
    "from a first value": lambda x, z, s: pt.concatenate([z[:1], x[1:]]),
    "reversed": lambda x, z, s: x[::-1],
    "with noise": lambda x, z, s: x + z,
    "summed": lambda x, z, s: x.cumsum() / 8,
    "pinned": lambda x, z, s: x - np.linspace(0, 1, 60) * x[-1],
    "autoregression": lambda x, z, s: pytensor.scan(
        lambda step, last, s: 0.5 * pt.sin(last) + s * step,
        x,
        pt.zeros(()),
        s,
        return_updates=False,
    ),
}


@pytest.mark.slow
@settings(suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(list(SERIES)), min_size=1, max_size=3))
def test_generated_series_keep_their_density_in_new_coordinates(names):
    with pm.Model() as model:
        s, x, z = pm.HalfNormal("s"), pm.Normal("x", shape=60), pm.Normal("z", shape=60)
        for name in names:
            x = SERIES[name](x, z, s)
        pm.Poisson("y", pt.exp(pt.tanh(x.cumsum())), observed=np.arange(60) % 3)
    try:
        density = Density(model, model.free_RVs[1:], [])
    except ValueError as refusal:
        assume("could not be analysed" in str(refusal))
        raise
    coefficients, at = density.trial_inputs[1], np.random.default_rng(0).normal(0, 0.3, 120)

    def total(terms):
        return sum(rows_of(evaluate(t.value, coefficients, at), t.count).sum() for t in terms)

    values = evaluate(density.originals, coefficients, at)
    point = density.points[1] | {"x": values[:60], "z": values[60:]}
    theirs = model.compile_logp([*model.free_RVs[1:], model["y"]], mode="FAST_COMPILE")(point)
    assert total(density.terms) == pytest.approx(theirs, rel=1e-6)
    moved = [evaluate(density.originals, coefficients, at + step) for step in 1e-6 * np.eye(120)]
    jacobian = np.linalg.slogdet((np.array(moved) - values) / 1e-6)[1]
    assert total(density.extra_terms) == pytest.approx(jacobian, abs=1e-3)
