"""Generated array programs: a filter gives NumPy's answer, and stays compiled if that is right."""

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from pymc_apm import EstimatorError, ParticleFilter
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.filter_mode import FilterMode, filters_in

#: For real numbers (R), integers (I) and truths (T), the simplest columns and the ways to more.
COLUMNS = {"R": ["x[:, 0]", "x[:, 1]"], "I": ["k[:, 1]", "k[:, 2]"], "T": ["(x[:, 0] > 0)"]}
FORMS = {
    "R": "(R + I);(R * T);(I / 2);np.clip(I, 0.5, 2.5);(R * 2**-t);np.floor(R);(R % 1.5);"
    "np.where(T, R, I);np.maximum(I, 0.5);np.exp(-np.abs(R));(3.0 * (T + T));(I // 1.5)",
    "I": "(I // 2);(I % 3);(I * T);(-I);(I - T);np.sign(I);np.minimum(I, t);R.astype(np.int64)",
    "T": "(R > I);(T + T);(T * T);(~T);(T | T);(I == 1)",
}
STATEMENTS = [
    "x[:, 2] = R",
    "x[:, 2] += I",
    "x[:, 2] = T",
    "x[:, 1:] += x[:, :-1]; x[:, 0] = R",
    "x[:, :-1] -= x[:, 1:]; x[:, 2] = R",
    "k[:, 0] = R; x[:, 2] = k[:, 0]",
]
#: With stand-ins, which only the natural dialect has.
MORE = {
    "R": ";x.mean(axis=1);R.round(1);R.clip(0, None);np.cumsum(x, axis=1)[:, 2]",
    "I": ";np.cumsum(x > 0, axis=1)[:, 2];(x > 1).sum(axis=-1);k.max(axis=1);T.astype(int)",
    "T": ";(x > 2).any(axis=1)",
}
START = np.array([[0.75, 2.5, -1.25], [-2.5, 0.25, 3.0], [1.5, -3.75, 0.0], [0.0, 1.0, 2.25]])


@st.composite
def filled(draw, form, forms, depth=2):
    """Replace each R, I and T of a form by an expression of that kind."""
    parts = []
    for letter in form:
        if letter not in forms:
            parts.append(letter)
        elif depth:
            inner = draw(st.sampled_from(forms[letter].split(";")))
            parts.append(draw(filled(inner, forms, draw(st.integers(0, depth - 1)))))
        else:
            parts.append(draw(st.sampled_from(COLUMNS[letter])))
    return "".join(parts)


def generate(forms, count, number):
    """Collect the programs first, since compiling them together is much quicker."""
    programs = {}

    @seed(number)
    @settings(max_examples=4 * count, derandomize=False)
    @given(st.sampled_from(STATEMENTS).flatmap(lambda form: filled(form, forms)))
    def collect(program):
        programs[program] = None

    collect()
    return list(programs)[-count:]


def packed(programs):
    """Return one filter's functions. ``params`` chooses the program, and the time it starts at."""
    lines = ["def transition(params, t, x, rng):", "    k = x.astype(np.int64)"]
    for number, program in enumerate(programs):
        lines.append(f"    if params['program'] == {number} and t >= params['from']: {program}")
    names = {"np": np, "__name__": __name__}
    exec("\n".join([*lines, "    return x"]), names)
    return {
        "initial": lambda params, n, rng: START[np.arange(n) % 4],
        "transition": names["transition"],
        "log_observation": lambda params, t, x, y: 0.0 * x[:, 0],
        "observed": np.zeros(8),
    }


def states(estimator, params):
    try:
        run = engine_of(estimator).run(params, 4, np.random.default_rng(0), history=True)
    except EstimatorError:
        return np.full((8, *START.shape), np.nan)
    return np.array(run.states)


def check(programs, is_natural):
    """Return the programs that Numba gets wrong."""
    functions, wrong = packed(programs), []
    unchecked, plain = (ParticleFilter(**functions, compile=way) for way in (True, False))
    for number, program in enumerate(programs):
        params = {"program": number, "from": 1 + number % 7}
        with filters_in(FilterMode.COMPILED):
            compiled, right = states(unchecked, params), states(plain, params)
        assert engine_of(unchecked).compiler.loop.is_natural == is_natural
        estimator = ParticleFilter(**functions)
        engine_of(estimator).compiler = engine_of(unchecked).compiler
        np.testing.assert_allclose(states(estimator, params), right, 1e-9, 1e-12, err_msg=program)
        differs = not np.allclose(compiled, right, 1e-9, 1e-12, equal_nan=True)
        assert engine_of(estimator).differs_from_numpy == differs, program
        if differs:
            wrong.append(program)
    return wrong


@pytest.mark.slow
@pytest.mark.once
def test_programs_that_numba_takes_as_written():
    assert 0 < len(check(generate(FORMS, 12, 1), is_natural=False)) < 12


@pytest.mark.slow
@pytest.mark.once
def test_programs_with_stand_ins():
    forms = {kind: FORMS[kind] + MORE[kind] for kind in FORMS}
    counting = "x[:, 2] = np.cumsum(x > 0, axis=1)[:, 2] + (x > 2).any(axis=1)"
    assert counting not in check([*generate(forms, 5, 2), counting], is_natural=True)
