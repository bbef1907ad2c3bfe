"""The filter as plain NumPy, with a close look at what each function returns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.filter.loop import ROLES, make_loop
from pymc_apm.estimators.filter.outside import plain
from pymc_apm.numerics.parameter_rules import BINOMIAL_NEEDS, RULES


def _as_states(value: object) -> Array:
    states = np.asarray(value)
    if states.dtype.kind not in "fiub":
        hint = ". Compute with NumPy here, not with pm.math" if hasattr(value, "owner") else ""
        raise ValueError(f"it returned {value!r:.60}, not an array of states{hint}")
    return states


def _as_weights(value: object, n: int) -> Array:
    weights = np.asarray(value, dtype=float)
    if value is None or weights.shape != (n,):
        got = "None" if value is None else f"shape {weights.shape}"
        raise ValueError(
            f"wrong shape: it returned {got}, not one log weight per particle, shape ({n},)"
        )
    return weights


def _check_states(x: Array, shape: tuple[int, ...], n: int) -> bool:
    expected = (n, *shape[1:])
    if x.shape != expected:
        wanted = (
            f"which had n = {n} in this call" if x.shape == shape else f"in the shape {expected}"
        )
        raise ValueError(
            f"wrong shape: it returned {x.shape}, but the states must keep the n particles on "
            f"the first axis, {wanted}"
        )
    return bool((x != x).any())


class LenientGenerator(np.random.Generator):
    """NumPy's Generator, made to accept what that of a compiled filter does."""

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return super().binomial(_whole(n, BINOMIAL_NEEDS), p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        return super().multinomial(_whole(n, "rng.multinomial needs a whole n >= 0"), pvals, size)


def _whole(n: Any, refusal: str) -> Any:
    counts = np.asarray(n)
    if counts.dtype.kind != "f":
        return n
    if not (np.isfinite(counts) & (counts == np.floor(counts))).all():
        raise ValueError(refusal)
    return counts.astype(np.int64)


def _allowing_negative_zero(method: Any) -> Any:
    def unsigned(value: Any) -> Any:
        return value + 0.0 if np.asarray(value).dtype.kind == "f" else value

    def draw(self: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return method(self, *arguments, **options)
        except ValueError:  # NumPy reads the sign bit, and so takes -0.0 for negative
            return method(
                self, *map(unsigned, arguments), **{k: unsigned(v) for k, v in options.items()}
            )

    return draw


for _name in ("normal", "gamma", *RULES):
    setattr(LenientGenerator, _name, _allowing_negative_zero(getattr(np.random.Generator, _name)))


def like_compiled(rng: np.random.Generator) -> np.random.Generator:
    """Return the ``rng`` for the user's functions. It shares the stream of the given one."""
    return rng if isinstance(rng, LenientGenerator) else LenientGenerator(rng.bit_generator)


def python_loop(functions: dict[str, Any]) -> Callable[..., float]:
    """Return the uncompiled filter for the user's functions, named as in `ROLES`."""
    given = (plain(functions.get(role)) for role in ROLES)  # Numba cannot take params as a dict
    initial, transition, log_observation, proposal, initial_proposal = given

    def states_from(function: Any) -> Any:
        return lambda *arguments: _as_states(function(*arguments))

    def weights_from(function: Any) -> Any:
        return lambda params, t, x, y: _as_weights(function(params, t, x, y), len(x))

    def pair_from(function: Any) -> Any:
        def call(*arguments: Any) -> tuple[Array, Array]:
            pair = function(*arguments)
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError("it must return a pair: the states and their log ratios")
            states = _as_states(pair[0])
            return states, _as_weights(pair[1], len(states))

        return function and call

    return make_loop(
        states_from(initial),
        states_from(transition),
        weights_from(log_observation),
        pair_from(proposal),
        pair_from(initial_proposal),
        lambda x, parents: x.take(parents, axis=0),
        _check_states,
    )
