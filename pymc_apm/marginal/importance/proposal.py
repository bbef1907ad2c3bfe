"""The law of the particles: the latest Gaussian, with its cubics and the pieces of lone values."""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance import mean_shift, skewness
from pymc_apm.marginal.importance.lone import LoneValues
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.numerics.caching import Shortcuts

_HALVINGS, _NEWTON_STEPS = 6, 4
_WIDEST_NORMAL = 40.0


class Proposal:
    """Its values are in the order of elimination, and whitened: u = û + L⁻ᵀ y."""

    def __init__(self, laplace: Laplace) -> None:
        self.laplace, self.probes = laplace, skewness.probes_of(laplace)
        self.shift, self.lone = mean_shift.shift_of(laplace), LoneValues(laplace, self.probes)
        self.cubics = skewness.Cubics(*np.zeros((4, laplace.order.blocks.size)))
        self._call = Shortcuts()

    def shape(self, n: int) -> None:
        """Turn the latest Gaussian into the law of about ``n`` particles."""
        fit = self.laplace.fitted
        self._call(skewness.probe, *fit, self.probes, skewness.SIDES, self.probes.residuals)
        may_fail = self._call(skewness.fit_cubics, *fit[-2:], self.probes, self.cubics, int(n))
        self.lone.place_knots(self.cubics, may_fail)
        if self.shift:
            self._call(mean_shift.shift_to_mean, *fit, self.cubics, self.shift)

    def along_axes(self, distances: Array) -> Array:
        """Return the probes' log density less that at the mode, by distance and axis."""
        laplace, y = self.laplace, distances[:, None]
        logs = np.empty((distances.size, self.cubics.mean.size))
        self._call(skewness.probe, *laplace.fitted, self.probes, distances, logs)
        logs += y * (laplace.gaussian.whitened - y / 2)
        angles = np.flatnonzero(laplace.is_angle)
        is_in_turn = np.abs(y * laplace.gaussian.scale[angles]) <= math.pi
        logs[:, angles] = np.where(is_in_turn, logs[:, angles], -np.inf)
        return logs

    def cubics_at(self, z: Array) -> Array:
        """Return T(z) for rows of standard normals."""
        return _cubic(self.cubics, z)

    def log_density_of_cubics(self, places: Array, y: Array) -> Array:
        """Return the log density of T(z) at ``y``, for the values in these places."""
        cubics = skewness.Cubics(*(column[places] for column in self.cubics))
        z, width = np.zeros(y.size), _WIDEST_NORMAL / 2
        for _ in range(_HALVINGS):
            z += np.where(_cubic(cubics, z) < y, width, -width)
            width /= 2
        for _ in range(_NEWTON_STEPS):
            z -= np.clip((_cubic(cubics, z) - y) / _slope(cubics, z), -2 * width, 2 * width)
        return -0.5 * (z**2 + math.log(math.tau)) - np.log(_slope(cubics, z))

    def log_density(self, places: Array, y: Array) -> Array:
        """Return the same, but that of the pieces for the values with knots."""
        logs, gaussian = self.log_density_of_cubics(places, y), self.laplace.gaussian
        if self.lone.count:
            cells = np.flatnonzero(np.isin(places, self.lone.places_with_knots()))
            own, scales = places[cells], gaussian.scale[places[cells]]
            points = gaussian.point[own] + scales * y[cells]
            logs[cells] = self.lone.log_density(own, points) + np.log(scales)
        return logs


def _cubic(cubics: skewness.Cubics, z: Array) -> Array:
    mean, scale, skew, tail = cubics
    return mean + 2 * skew + z * (scale + z * (skew + z * tail))


def _slope(cubics: skewness.Cubics, z: Array) -> Array:
    return cubics.scale + z * (2 * cubics.skew + 3 * z * cubics.tail)
