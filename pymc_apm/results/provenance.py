"""Whether a result comes from a given step, with the data that the step holds now."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from pymc_apm.arrays import Array
from pymc_apm.chain.chain import NO_SEED
from pymc_apm.diagnostics.positions import FOREIGN
from pymc_apm.mcmc.likelihood import Likelihood, noise_level
from pymc_apm.mcmc.messages import from_flags
from pymc_apm.mcmc.state import State
from pymc_apm.results import resemblance
from pymc_apm.step import groups
from pymc_apm.step.core import Core
from pymc_apm.step.groups import Result

NOT_REPEATED = FOREIGN.format("its likelihood estimates cannot be repeated")
_TRIED = 7


class EstimatorVersions:
    """Lets a core estimate about as it did when it made a stored draw."""

    def __init__(self, core: Core) -> None:
        self._core = core

    @functools.cached_property
    def _earlier(self) -> Callable[[], contextlib.AbstractContextManager[None]]:
        from pymc_apm.compat.gaussians import as_then_estimated

        return as_then_estimated(self._core)

    def of(self, version: int) -> contextlib.AbstractContextManager[None]:
        """Return the context for a draw with this ``estimator_version``."""
        is_earlier = self._core.part.latent and version < self._core.engine.version
        return self._earlier() if is_earlier else contextlib.nullcontext()


def check_provenance(idata: Result, core: Core, positions: Array) -> None:
    """Refuse a result whose data differ from the model's, or whose estimates the step's do."""
    held = core.contents()
    for name, stored in (groups.group(idata, "observed_data") or {}).items():
        ours = held.get(str(name)) if name in core.model.named_vars else None
        if ours is None or stored.dtype.kind not in "fiub" or ours.shape != stored.shape:
            continue
        if not np.allclose(ours, stored, rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError(f"{NOT_REPEATED} The values of {name!r} differ.")
    if not any(_gave(core, positions, stats) for stats in groups.step_statistics(idata)):
        raise ValueError(NOT_REPEATED)


def is_within_noise(gaps: Array, sigma: float) -> bool:
    """Whether stored log estimates lie as near to some level as a noise of σ allows."""
    return bool(np.median(np.abs(gaps)) < 0.05 + 6 * sigma + 2 * sigma**2)


def _gave(core: Core, positions: Array, stats: xr.Dataset) -> bool:
    """Whether the stored estimates come out again, or failing that, could have come from here."""
    likelihood = Likelihood(core.estimator, core.target.describe)
    likelihood.forgives = True
    names = ("log_likelihood_estimate", "estimate_particles", "estimate_seed")
    columns = [stats[name].values.ravel() for name in names]
    rows = positions.reshape(-1, positions.shape[2])

    def saved(row: int) -> State:
        return State(rows[row], math.nan, *(column[row].item() for column in columns))

    def estimate(state: State, seed: int) -> float:
        log_prior, params = core.target.evaluate(state.position)
        if log_prior == -math.inf:
            return log_prior
        return likelihood.estimate(params, state.n_particles, seed, state.position)

    def repeats(state: State) -> bool:
        again = estimate(state, state.seed)
        return math.isclose(again, state.log_estimate, rel_tol=1e-7, abs_tol=1e-5)

    some = [saved(row) for row in np.linspace(0, len(rows) - 1, _TRIED).astype(int)]
    if some[0].seed == NO_SEED:  # correlated estimates, which only their level can vouch for
        logs = np.array([[estimate(state, seed) for seed in range(20)] for state in some])
        sigma, stored = max(map(noise_level, logs)), [state.log_estimate for state in some]
        return is_within_noise(stored - np.median(logs, axis=1), sigma)
    # The rounding of a stored draw can change its estimate.
    if len(list(filter(repeats, some))) > _TRIED // 2:
        return True
    is_current = (stats["estimator_version"] == core.engine.version).all()
    is_seeded = "global_randomness" not in from_flags(int(stats["message_flags"].max()))
    has_other_start = bool(core.part.latent) and core.part.has_other_start
    if core.part.is_derived and is_current and is_seeded and not has_other_start:
        return False
    tried = resemblance.rows_to_try(len(rows), 0, 1)
    _, firsts, counts = np.unique(columns[2][tried], return_index=True, return_counts=True)
    ways = EstimatorVersions(core)
    trials = []
    for row, count in zip(tried[firsts], counts, strict=True):
        with ways.of(stats["estimator_version"].values.flat[row]):
            state = saved(row)
            again, fresh = estimate(state, state.seed), estimate(state, state.seed + 1)
        trials.append(resemblance.Trial(state, again, fresh, count, True))
    sigma = float(stats["sigma_hat"].max())
    sigma = max(sigma, 0.3) if not math.isnan(sigma) else math.inf
    if has_other_start:  # which gives the estimates another law, so only their level can vouch
        return bool(np.median([abs(t.again - t.saved.log_estimate) for t in trials]) < 2 * sigma)
    return resemblance.agree(trials, False, sigma)
