"""Correcting the surrogate's bias to first order.

The Laplace approximation errs a little in each block. Over many blocks that moves its posterior by
several standard deviations, and the estimate then rejects its proposals. The slope of log p̂ - log L̃
along each axis is found with common random numbers, and is added to log π̃.
"""

from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.hamiltonian import Hamiltonian
from pymc_apm.mcmc.protocols import Surrogate
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import Tuning

_REPEATED = 8  # axes that are measured twice, to tell the slopes from their noise
#: Standard deviations. A tilt without end would outweigh an exponential tail, such as the log of a
#: scale has, and the trajectories would run off along it.
_REACH = 5.0


def tilted(old: Hamiltonian, sampler: Sampler, tuning: Tuning, surrogate: Surrogate) -> Hamiltonian:
    """Return the Hamiltonian with a new tilt, and its mean moved to match."""
    root = old.root if old.root.ndim == 2 else np.diag(old.root)
    points = [old.placed(old.mean + axis, sampler.state.position) for axis in (0, *root.T)]
    expected = np.array([surrogate(at)[0] + old.tilt_at(at) for at in points])

    def slopes(count: int, seed: int) -> Array:
        pairs = [(at, seed) for at in points[: count + 1]]
        with sampler.likelihood.forgiving(), sampler.expecting(pairs, tuning):
            logs = [sampler.estimate(*pair, tuning).log_target for pair in pairs]
            errors = logs - expected[: count + 1]
            return np.nan_to_num(errors[1:] - errors[0], posinf=0, neginf=0)

    found, again = map(slopes, (len(root), _REPEATED), sampler.stream.seeds(2))
    noise = found.size * np.mean((found[: again.size] - again) ** 2) / 2
    found *= max(1 - noise / (found @ found + 1e-300), 0.0)  # James and Stein's shrinkage
    tilt = np.linalg.solve(root.T, found) + (0 if old.tilt is None else old.tilt)
    mean, reach = old.mean + root @ found, _REACH * np.linalg.norm(tilt @ root)
    return replace(old, mean=mean, tilt=tilt, tilt_range=tilt @ mean + np.array([-reach, reach]))
