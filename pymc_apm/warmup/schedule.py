"""The order of the phases.

    with a surrogate        mode ─────────────────┬──► trajectories ──┐
                             │ none found         │         ▲         ├──► burn-in
                             ▼                    │         │         │
    without one            search ──► curvature ──┴──► windows ───────┤
                                                                      │
    many integers, and few reals or no surrogate       sweeps ────────┘

    mode          climb the surrogate's gradient, and take its curvature (`optimum`)
    search        climb by estimates, and find the scale of each axis
    curvature     fit a Gaussian to that mode. All three repeat from other starts (`modes`)
    windows       run the chain, and after each window refit the proposal and choose N
    trajectories  tune NUTS on the surrogate, if the parameters are many or the windows did poorly
    sweeps        tune moves of one value at a time; trajectories tune these too, for any integers
    burn-in       forget the start, then make no more estimates

A warm start takes the place of the mode, the search and the curvature (`handover`).

These functions only choose. They neither move the chain nor change its tuning.
"""

import math

from pymc_apm.warmup.burn_in import BurnIn
from pymc_apm.warmup.curvature import Curvature
from pymc_apm.warmup.handover import Handover
from pymc_apm.warmup.modes import Modes
from pymc_apm.warmup.optimum import Ascent
from pymc_apm.warmup.phase import Learnt, Phase
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.search import Search
from pymc_apm.warmup.sweeps import Sweeps, needs_sweeps
from pymc_apm.warmup.trajectories import Trajectories
from pymc_apm.warmup.windows import Windows

#: The names of the phases, by the statistic ``warmup_phase``.
PHASES = (
    "sampling",
    *(phase.name for phase in (Ascent, Search, Curvature, Windows, Trajectories, BurnIn, Sweeps)),
)


def first_phase(run: Run) -> Phase:
    """Return the phase that warm-up begins with."""
    target, settings, options = run.sampler.target, run.settings, run.options
    if not settings.learns_proposal:
        return Windows.begin(run)
    has_few_reals = run.dimension - len(target.integers) <= options.few_reals
    if needs_sweeps(run) and (has_few_reals or not target.surrogate):
        return Sweeps.begin(run)
    return Ascent() if _climbs(run) else Search.begin(run.dimension)


def _climbs(run: Run) -> bool:
    """The search copes better with integers and angles, but is too slow for many parameters."""
    target = run.sampler.target
    suits = not (target.integers or target.angles) or _has_many_parameters(run)
    is_allowed = run.settings.allows_trajectories and run.options.climbs_by_gradient
    return bool(target.surrogate) and is_allowed and suits


def next_phase(run: Run, finished: Phase, learnt: Learnt) -> Phase:
    """Return the phase that follows one that is over."""
    modes, earlier = learnt.modes, learnt.earlier
    match finished:
        case Handover() if not earlier or needs_sweeps(run) or not run.settings.learns_proposal:
            return first_phase(run)
        case Handover() if modes.is_at_other_start:
            return Ascent() if _climbs(run) else Search.begin(run.dimension, modes.found[0].sds)
        case Handover() if earlier and _climbs(run) and _goes_straight_to_trajectories(run, modes):
            return Trajectories.after(run, earlier)
        case Handover() if not modes.found:
            return first_phase(run)
        case Handover():
            return Windows.begin(run, is_informed=bool(run.sampler.target.surrogate))
        case Search() if finished.is_rough(run):
            return Curvature.begin(finished.mode)
        case Ascent() if modes.is_at_other_start:
            return Ascent()
        case Search() | Curvature() if modes.is_at_other_start:
            return Search.begin(run.dimension, modes.found[0].sds)
        case Ascent() if _goes_straight_to_trajectories(run, modes):
            return Trajectories.begin(run, modes)
        case Ascent() | Search() | Curvature() if not modes.found:
            return Search.begin(run.dimension)
        case Ascent() | Search() | Curvature():
            return Windows.begin(run, is_informed=isinstance(finished, Ascent))
        case Windows() if finished.is_outdone(run, modes, run.options.trajectories_margin):
            return Trajectories.after_windows(run, finished.inefficiency)
    return BurnIn()


def _has_many_parameters(run: Run) -> bool:
    return run.dimension > run.options.few_parameters or needs_sweeps(run)


def _goes_straight_to_trajectories(run: Run, modes: Modes) -> bool:
    """They cannot change modes. With an exact surrogate they are never rejected."""
    target = run.sampler.target
    assert target.surrogate is not None
    is_wanted = _has_many_parameters(run) or (target.surrogate.is_exact and len(modes.found) < 2)
    is_possible = run.options.uses_trajectories and run.dimension > len(target.integers)
    return is_wanted and is_possible and target.surrogate(run.sampler.state.position)[0] > -math.inf
