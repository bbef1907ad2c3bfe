"""One model with one set of data, taken apart into blocks and ready to be integrated."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.elimination.integrator import Discrete
from pymc_apm.marginal.equal_rows import Copies, are_equal, merged
from pymc_apm.marginal.expression.algebra import rewrite, total
from pymc_apm.marginal.expression.assembler import Numbers
from pymc_apm.marginal.expression.nodes import Node, evaluate, latents_in, leaf, rows_of
from pymc_apm.marginal.expression.summands import NO_LATENT
from pymc_apm.marginal.factor_graph.density import Density
from pymc_apm.marginal.factor_graph.terms import Refusal, Term, naming
from pymc_apm.marginal.importance.integrator import Continuous


class Analysis:
    """The integrators of a model's continuous and discrete blocks, side by side."""

    def __init__(self, model: Any, latent: list[Any], left_out: list[Any]) -> None:
        self.density = density = Density(model, latent, left_out)
        starts = [density.start[model.rvs_to_values[rv].name] for rv in latent]
        self._variables = [(rv.name, start.shape) for rv, start in zip(latent, starts, strict=True)]
        self._bounds = np.cumsum([0, *(start.size for start in starts)])
        flat = np.concatenate([start.ravel() for start in starts], dtype=float)
        start = np.where(density.is_original, flat[density.origins], 0.0)

        self.is_recentred = not density.is_original.all()
        kinds: dict[int, list[Term]] = {NO_LATENT: [], 0: [], 1: []}
        for term in (*density.terms, *density.extra_terms):
            with naming(term.name):
                labels = self._kinds_of(term)
            for kind in np.unique(labels):
                kinds[kind].append(term.subset(np.flatnonzero(labels == kind)))
        self._copies: Copies | None = None
        self.parts: list[tuple[Array, Any]] = []
        self.blocks = np.empty(start.size, int)
        for kind in (0, 1):
            if (ids := np.flatnonzero(density.is_discrete == kind)).size:
                terms = (
                    kinds[kind]
                    if ids.size == start.size
                    else _renumbered(kinds[kind], ids, start.size)
                )
                arguments = (terms, start[ids], density.input_count, self.variable_of(ids[0]))
                part: Any = Discrete(*arguments) if kind else self._continuous(ids, *arguments)
                self.blocks[ids] = part.blocks + sum(done.block_count for _, done in self.parts)
                self.parts.append((ids, part))
        #: The terms in no block, such as rows of a response without latent values.
        self.free_terms = kinds[NO_LATENT]
        self.rest = Numbers(
            total(1, [(np.zeros(t.count, int), t.value) for t in kinds[NO_LATENT]]),
            density.input_count,
            1,
        )

    def _continuous(self, ids: Array, terms: list[Term], *arguments: Any) -> Continuous:
        self._arguments: Any = (terms, *arguments, self.density.is_angle[ids])
        if ids.size == self.blocks.size:
            terms, self._copies = merged(terms, self.density.trial_inputs)
        return Continuous(terms, *self._arguments[1:])

    @functools.cached_property
    def _row_by_row(self) -> Continuous:
        return Continuous(*self._arguments)

    def _kinds_of(self, term: Term) -> Array:
        """Return for each row 1 if its latent values are discrete, 0 if not, or `NO_LATENT`."""
        is_discrete = self.density.is_discrete
        if not term.node.degree:
            if term.neighbours is None:
                return np.full(term.count, NO_LATENT)
            return np.where(term.neighbours == NO_LATENT, NO_LATENT, is_discrete[term.neighbours])
        if is_discrete.all() or not is_discrete.any():
            return np.full(term.count, int(is_discrete[0]))
        rows, ids = latents_in(term.node, term.count)
        labels = np.bincount(rows, is_discrete[ids], term.count) > 0
        if (mixed := labels[rows] & ~is_discrete[ids]).any():
            first = mixed.argmax()
            discrete = ids[(rows == rows[first]) & is_discrete[ids]][0]
            raise Refusal(
                f"Cannot integrate the latent variables out: {term.name!r} ties the discrete "
                f"{self.variable_of(discrete)!r} to the continuous {self.variable_of(ids[first])!r}"
                ", and a block must be of one kind. Name only one of them in marginalize=, or sum "
                "the discrete one out in the model, as pm.Mixture and pm.ZeroInflatedPoisson do."
            )
        return labels.astype(int)

    def _locate(self, coordinate: int) -> tuple[str, tuple[int, ...]]:
        origin = self.density.origins[coordinate]
        number = int(np.searchsorted(self._bounds, origin, side="right")) - 1
        name, shape = self._variables[number]
        return name, tuple(map(int, np.unravel_index(origin - self._bounds[number], shape)))

    def variable_of(self, coordinate: int) -> str:
        """Name the variable that a latent value belongs to."""
        return self._locate(coordinate)[0]

    def block_members(self) -> list[tuple[str, tuple[int, ...]]]:
        """Return the variable and the index of each block's first latent value."""
        order = np.argsort(self.density.origins, kind="stable")
        return [
            self._locate(at) for at in order[np.unique(self.blocks[order], return_index=True)[1]]
        ]

    def integrate(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        """Return each block's log estimate and a draw of all coordinates, unless a part fails."""
        if self._copies and not are_equal(self._copies, coefficients):
            return self._row_by_row(coefficients, n, key)
        if len(self.parts) == 1:
            return self.parts[0][1](coefficients, n, key)
        totals, picked = [], np.empty(self.blocks.size)
        for number, (ids, part) in enumerate(self.parts):
            # Another key, since the parts' estimates must be independent.
            if (found := part(coefficients, n, key ^ (number << 62))) is None:
                return None
            totals.append(found[0])
            picked[ids] = found[1]
        return np.concatenate(totals), picked

    @property
    def has_approximation(self) -> bool:
        return not self.density.is_discrete.any() and self.parts[0][1].laplace.plan is not None

    def approximate(self, coefficients: Array) -> tuple[float, Array]:
        """Return the Laplace approximation to the log-likelihood, and its gradient."""
        value, own = self.parts[0][1].laplace.approximate(coefficients)
        gradient, value = np.zeros(coefficients.size), value + self.rest(coefficients)[0]
        gradient[: own.size] = own if self.rest.is_constant else own + self.rest.gradient()
        return value, gradient

    def is_ruled_out(self, coefficients: Array) -> bool:
        """Whether the model's density is zero at these parameters, whatever the latent values."""
        done: dict[Node, Array] = {}

        def least(terms: list[Term]) -> Array:
            rows = (
                evaluate(t.value, coefficients, self.blocks, done)
                for t in terms
                if not t.node.degree
            )
            return np.concatenate([[0.0], *rows])

        # New coordinates with an infinite Jacobian make other terms infinite too.
        return bool(
            -np.inf in least(self.density.terms)
            and np.isfinite(least(self.density.extra_terms)).all()
        )

    def with_values(self, coordinates: Array, values: Array) -> Array:
        """Return coordinates in which those that are the model's own have other ``values``."""
        return np.where(self.density.is_original, values[self.density.origins], coordinates)

    def values(self, coordinates: Array, coefficients: Any = None) -> Array:
        """Return the model's own latent values, flattened."""
        return (
            evaluate(self.density.originals, coefficients, coordinates)
            if self.is_recentred
            else coordinates
        )

    def by_term(self, coefficients: Array, coordinates: Array) -> list[tuple[Term, Array]]:
        """Return each of the model's terms with its values."""
        done: dict[Node, Array] = {}
        return [
            (term, rows_of(evaluate(term.value, coefficients, coordinates, done), term.count))
            for term in self.density.terms
        ]

    @np.errstate(all="ignore")
    def by_source(self, coefficients: Array, coordinates: Array) -> dict[str, tuple[Array, float]]:
        """Return the rows of each variable's log density, and the total size of their terms."""
        parts: dict[str, list[Array]] = {
            rv.name: [np.zeros((2, 1))] for rv in self.density.involved
        }
        for term, rows in self.by_term(coefficients, coordinates):
            parts[term.name].append(np.array([term.places, rows]))
        joined = {name: np.hstack(own) for name, own in parts.items()}
        return {
            name: (np.bincount(places.astype(int), rows), np.abs(rows).sum())
            for name, (places, rows) in joined.items()
        }


def _renumbered(terms: list[Term], ids: Array, size: int) -> list[Term]:
    numbers = np.full(size, NO_LATENT)
    numbers[ids] = np.arange(ids.size)
    return [
        replace(
            term,
            node=rewrite(
                term.node, lambda n: leaf("latent", numbers[n.data]) if n.op == "latent" else None
            ),
            neighbours=None if term.neighbours is None else numbers[term.neighbours],
        )
        for term in terms
    ]
