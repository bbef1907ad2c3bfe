"""Where along the series a particle filter struggles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.diagnostics.probe import estimator_and_params
from pymc_apm.estimators.filter.estimator import ParticleFilter
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import Array, Values


@dataclass(repr=False)
class FilterCheck:
    """One pass of a particle filter, time by time. Entries after a total collapse are NaN.

    Attributes
    ----------
    n_particles : int
        The N used.
    ess : ndarray
        The effective number of particles after each observation.
    increments : ndarray
        Each observation's share of the log estimate; zero where it is missing.
    worst : int
        The time index with the least ESS.
    """

    n_particles: int
    ess: Array
    increments: Array
    worst: int
    _label: str = ""

    def __repr__(self) -> str:
        return (
            f"With N={self.n_particles}, the log-likelihood estimate is "
            f"{np.nansum(self.increments):.2f} and the median ESS {np.nanmedian(self.ess):.0f}.\n"
            f"The filter is weakest at time index t={self.worst}{self._label}: "
            f"ESS {self.ess[self.worst]:.1f}, increment {self.increments[self.worst]:.2f}."
        )

    def plot(self) -> Any:
        """Plot the ESS and the increments against time; return the two Matplotlib axes."""
        import matplotlib.pyplot as plt

        _, axes = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
        for axis, values in zip(axes, (self.ess, self.increments), strict=True):
            axis.plot(values, lw=1, marker="." if values.size < 100 else None)
            axis.axvline(self.worst, color="C3", ls=":", label=f"least ESS: t = {self.worst}")
        axes[0].set(ylabel=f"ESS, of {self.n_particles}", ylim=(0, None))
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
        axes[1].set(ylabel="log-likelihood increment", xlabel="time index t")
        return axes


def check_filter(
    estimator: Any, params: Values | None = None, n_particles: int = 1000, *, rng: Any = None
) -> FilterCheck:
    """Run a particle filter once and report each time step, to find where it collapses.

    Parameters
    ----------
    estimator : ParticleFilter or step
        The filter, or an `APM` or `PM` step that holds one.
    params : dict
        The point, as for `check_estimator`.
    n_particles : int, default 1000
        The N to use.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    FilterCheck
        Print it, or call its ``plot``.
    """
    estimator, params = estimator_and_params(estimator, params)
    if not isinstance(estimator, ParticleFilter):
        raise TypeError("check_filter needs a ParticleFilter. For others, use check_estimator.")
    engine = engine_of(estimator)
    run = engine.run(params, n_particles, np.random.default_rng(rng), report=True)
    ess, increments = run.report.T
    worst = int(np.nanargmin(ess))
    label = str(engine.times[worst]).removesuffix(" 00:00:00")
    return FilterCheck(n_particles, ess, increments, worst, f" ({label})" * (label != str(worst)))
