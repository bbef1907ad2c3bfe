"""A mixture of Student-t's, skewed along each axis: the law of the independence proposal.

A skewed value is sinh(arcsinh(y) + amount), as in Jones and Pewsey (2009), with y shifted and
scaled so that the map is the identity near the centre.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_apm.arrays import Array
from pymc_apm.numerics.kernels import subroutine
from pymc_apm.numerics.vectors import log_add
from pymc_apm.numerics.weights import log_sum_exp


def multiply_rows(matrix: Array, rows: Array) -> Array:
    """Apply a matrix or a diagonal to each row, without BLAS, whose bits vary with its threads."""
    # The last bits also vary with the memory layout, which a restored chain must share.
    return matrix * rows if matrix.ndim == 1 else np.einsum("ij,nj->ni", matrix, rows, order="C")


def inverse_of(root: Array) -> Array:
    """Invert a lower triangular matrix, or a diagonal."""
    if root.ndim == 1:
        return 1 / root
    return np.ascontiguousarray(linalg.lapack.dtrtri(root, lower=1)[0])


def unskew(z: Array, radius: Array, amounts: Array) -> tuple[Array, Array]:
    """Do `Skew.remove` on standardised values, given ``hypot(1, z)``."""
    lean = np.tanh(amounts)
    return z - lean * (radius - 1), np.log1p(-lean * z / radius)


@dataclass(frozen=True)
class Skew:
    """Stretches one side of each axis and shrinks the other. It is the identity near ``centre``."""

    centre: Array
    spread: Array
    amounts: Array

    def remove(self, points: Array) -> tuple[Array, Array]:
        """Return points without their skew, and the log slope of that along each axis."""
        z = (points - self.centre) / self.spread
        symmetric, slopes = unskew(z, np.sqrt(1 + z * z), self.amounts)
        return self.centre + self.spread * symmetric, slopes

    def apply(self, points: Array) -> Array:
        """Undo `remove`."""
        y = (points - self.centre) / self.spread * np.cosh(self.amounts) - np.sinh(self.amounts)
        return self.centre + self.spread * np.sinh(np.arcsinh(y) + self.amounts)


class MixtureArrays(NamedTuple):
    """A `Mixture` for `log_density_at`."""

    constants: Array
    means: Array
    inverses: Array
    dofs: Array
    centre: Array
    spread: Array
    lean: Array
    symmetric: Array  # room for a point without its skew


NO_MIXTURE = MixtureArrays._make(np.zeros((0,) * axes) for axes in (1, 2, 3, 1, 1, 1, 1, 1))


@subroutine
def log_density_at(fit: MixtureArrays, position: Array) -> float:
    """Do `Mixture.log_density` for one position."""
    log_slope, dimension = 0.0, position.size
    for j in range(dimension):
        z = (position[j] - fit.centre[j]) / fit.spread[j]
        radius, fit.symmetric[j] = math.sqrt(1 + z * z), position[j]
        if fit.lean[j]:
            fit.symmetric[j] -= fit.spread[j] * fit.lean[j] * (radius - 1)
            log_slope += math.log1p(-fit.lean[j] * z / radius)
    total = -math.inf
    for k in range(fit.dofs.size):
        distance = 0.0
        for i in range(dimension):
            white = 0.0
            for j in range(i + 1):
                white += fit.inverses[k, i, j] * (fit.symmetric[j] - fit.means[k, j])
            distance += white * white
        share = fit.constants[k] - (fit.dofs[k] + dimension) / 2 * math.log1p(
            distance / fit.dofs[k]
        )
        total = log_add(total, share)
    return total + log_slope


@dataclass(frozen=True)
class Mixture:
    """Each array has one entry per component; ``roots`` are Cholesky factors."""

    weights: Array
    means: Array
    roots: Array
    dofs: Array
    skew: Skew | None = None

    @cached_property
    def _inverses(self) -> Array:
        return np.array([inverse_of(root) for root in self.roots])

    @cached_property
    def _constants(self) -> Array:
        dofs, half = self.dofs, self.means.shape[1] / 2
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        of_tails = special.gammaln(dofs / 2 + half) - special.gammaln(dofs / 2)
        return np.log(self.weights) + of_tails - half * np.log(math.pi * dofs) - volumes

    @cached_property
    def arrays(self) -> MixtureArrays:
        dimension = self.means.shape[1]
        skew = self.skew or Skew(np.zeros(dimension), np.ones(dimension), np.zeros(dimension))
        parts = self._constants, self.means, self._inverses, self.dofs, skew.centre, skew.spread
        tables = (np.array(part, float, order="C") for part in parts)
        return MixtureArrays._make([*tables, np.tanh(skew.amounts), np.zeros(dimension)])

    def _distances(self, symmetric: Array) -> Array:
        """Return the squared distance of each unskewed point from each component."""
        columns = symmetric.T.copy()
        pairs = zip(self._inverses, self.means[..., None], strict=True)
        whites = (inverse @ (columns - mean) for inverse, mean in pairs)  # each fits the cache
        return np.array([np.einsum("in,in->n", white, white) for white in whites])

    def by_component(self, distances: Array) -> Array:
        """Return the log of each component's share of the density."""
        dofs = self.dofs[:, None]
        return self._constants[:, None] - (dofs + self.means.shape[1]) / 2 * np.log1p(
            distances / dofs
        )

    def log_density(self, points: Array) -> Array:
        """Return the log density at each row. Its last bits vary with the threads of BLAS."""
        if self.skew is None:
            return log_sum_exp(self.by_component(self._distances(points)))
        symmetric, slopes = self.skew.remove(points)
        return log_sum_exp(self.by_component(self._distances(symmetric))) + slopes.sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` draws."""
        normals = rng.standard_normal((count, self.means.shape[1]))
        return self.transform(normals, rng.random(count), rng)

    def transform(self, normals: Array, uniforms: Array, rng: np.random.Generator) -> Array:
        """Turn a row of normals and a uniform number into each draw."""
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), uniforms)
        white = normals * np.sqrt(self.dofs[chosen] / rng.chisquare(self.dofs[chosen]))[:, None]
        points = self.means[chosen]
        for component, root in enumerate(self.roots):
            points[chosen == component] += multiply_rows(root, white[chosen == component])
        return points if self.skew is None else self.skew.apply(points)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Return this mixture with ``share`` given to the components of another, under one skew."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        parts = (
            np.concatenate([getattr(self, n), getattr(other, n)])
            for n in ("means", "roots", "dofs")
        )
        means, roots, dofs = parts
        return Mixture(weights, means, roots, dofs, self.skew)


def student(mean: Array, root: Array, dof: float, skew: Skew | None = None) -> Mixture:
    """Return a mixture of one."""
    return Mixture(np.ones(1), mean[None], root[None], np.array([dof], dtype=float), skew)
