"""The law of the particles: the latest Gaussian, with its cubics and the pieces of lone values.

Where the data bound a block on one side only, its mode lies at the tip of a cone, and the curvature
there says nothing of the mass further in. The Gaussian is then expanded anew at about the mean,
where it is as wide as the prior, so that the weights stay bounded.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance import mean_shift, skewness
from pymc_apm.marginal.importance.lone import LoneValues
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.laplace.newton import TRUSTED
from pymc_apm.numerics.kernels import Calls, Routine
from pymc_apm.numerics.steps import Steps, decline_if

_HALVINGS, _NEWTON_STEPS = 6, 4
_WIDEST_NORMAL = 40.0


class Proposal:
    """Its values are in the order of elimination, and whitened: u = û + L⁻ᵀ y."""

    #: False only where `compat` checks the estimates of an earlier release.
    goes_beyond_cubics = True

    def __init__(self, laplace: Laplace) -> None:
        self.laplace, self.probes = laplace, skewness.probes_of(laplace)
        self.shift, self.lone = mean_shift.shift_of(laplace), LoneValues(laplace, self.probes)
        self.cubics = skewness.Cubics(*np.zeros((4, laplace.order.blocks.size)))
        #: Whether the latest density had a block with a long side and a steep one.
        self.is_one_sided = False
        self._call = Calls()

    def shape(self, n: int) -> None:
        """Turn the latest Gaussian into the law of about ``n`` particles."""
        self._fit_cubics(n)
        if self.goes_beyond_cubics:
            self.is_one_sided = bool(self.probes.findings[skewness.ONE_SIDED])
            if self.is_one_sided:
                self._expand_at_means(n)
            self.lone.place_knots(self.cubics, self.probes.findings[skewness.DOUBTFUL])
        if self.shift:
            self._call(mean_shift.shift_to_mean, *self.laplace.fitted, self.cubics, self.shift)

    def shape_steps(self, n: Array) -> Steps:
        """Return the kernels that do `shape`, unless a block is one-sided."""
        laplace, probes, cubics = self.laplace, self.probes, self.cubics
        found = [
            Routine(skewness.probe, *laplace.fitted, probes, skewness.SIDES, probes.residuals),
            Routine(skewness.fit_cubics, laplace.pattern, laplace.gaussian, probes, cubics, n),
            Routine(decline_if, probes.findings[skewness.ONE_SIDED, ...]),
            *self.lone.knot_steps(cubics, probes.findings[skewness.DOUBTFUL, ...]),
        ]
        if self.shift:
            found.append(Routine(mean_shift.shift_to_mean, *laplace.fitted, cubics, self.shift))
        return found

    def _fit_cubics(self, n: int) -> None:
        laplace, probes = self.laplace, self.probes
        self._call(skewness.probe, *laplace.fitted, probes, skewness.SIDES, probes.residuals)
        self._call(
            skewness.fit_cubics, laplace.pattern, laplace.gaussian, probes, self.cubics, int(n)
        )

    def _expand_at_means(self, n: int) -> None:
        laplace, blocks = self.laplace, self.laplace.order.blocks
        mode, to_mean = laplace.gaussian.point.copy(), self.probes.to_mean.copy()
        to_mean[laplace.is_angle] = 0.0
        means = laplace.unwhitened(to_mean)
        is_sound = laplace.expand_at(means)
        # An exponential tail has no curvature there, and a cubic at the mode follows it better.
        is_kept = (is_sound & (laplace.gaussian.distance < TRUSTED) & (laplace.search.faults == 0))[
            blocks
        ]
        if not is_kept.all() and not laplace.expand_at(np.where(is_kept, means, mode)):
            is_kept[:] = False
            laplace.expand_at(mode)
        self._fit_cubics(n)
        self.cubics.mean[is_kept & (to_mean != 0)] = 0.0  # not back to the prior's mean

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
            with_knots, scales = places[cells], gaussian.scale[places[cells]]
            points = gaussian.point[with_knots] + scales * y[cells]
            logs[cells] = self.lone.log_density(with_knots, points) + np.log(scales)
        return logs


def _cubic(cubics: skewness.Cubics, z: Array) -> Array:
    mean, scale, skew, tail = cubics
    return mean + 2 * skew + z * (scale + z * (skew + z * tail))


def _slope(cubics: skewness.Cubics, z: Array) -> Array:
    return cubics.scale + z * (2 * cubics.skew + 3 * z * cubics.tail)
