"""One block's particle pass in plain, dense NumPy. The tests compare it with the kernel."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance.skewness import Cubics


def weighted_particles(
    log_density: Callable[[Array], Array], point: Array, factor: Array, cubics: Cubics, z: Array
) -> tuple[Array, Array]:
    """Turn each row of standard normals into a particle; return those and their log weights.

    The mean of the weights is the estimate. The kernel reaches the same weights through the
    residuals, and may resample in between.
    """
    mean, scale, skew, tail = cubics
    y = mean + 2 * skew + scale * z + skew * z**2 + tail * z**3
    particles = point + np.linalg.solve(factor.T, y.T).T
    slopes = scale + 2 * skew * z + 3 * tail * z**2
    log_proposal = (stats.norm.logpdf(z) - np.log(slopes) + np.log(np.diag(factor))).sum(axis=1)
    return particles, log_density(particles) - log_proposal
