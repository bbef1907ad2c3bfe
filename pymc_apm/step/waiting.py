"""Telling the user why a run is slow. The clock decides only what is said, never what is drawn."""

import contextlib
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping

from pymc_apm.mcmc.messages import TEXTS, log
from pymc_apm.warmup.schedule import PHASES

#: Seconds: before a forecast is made, and that it must give a chain before the user is told.
PATIENCE, MANY_MINUTES = 10.0, 180.0
#: What a chain usually takes: kept draws; and in all, trajectories or sweeps, or else estimates.
_DRAWS, _MOVES, _ESTIMATES = 1000, 1500, 5000
_RECENT, _FEWEST = 9, 3  # draws, whose median is not thrown by one that compiles
_MOST_GROWTH = 16.0  # that is foreseen for N
_MANY_PARTICLES, _LONG_TRAJECTORY, _MANY_MOVES = 100, 50, 20


@contextlib.contextmanager
def reminders(first: float, text: Callable[[float], str]) -> Iterator[None]:
    """Log the text after so many seconds in the block, then ever less often. It gets the time."""
    is_over, started = threading.Event(), time.monotonic()

    def remind() -> None:
        while not is_over.wait(max(first, time.monotonic() - started)):
            log.info(text(time.monotonic() - started))

    thread = threading.Thread(target=remind, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


class Forecast:
    """Follows the pace of a run, and speaks once if a chain looks set to take many minutes."""

    def __init__(self, may_raise_n: bool) -> None:
        self._may_raise_n = may_raise_n
        self._started, self._has_spoken = time.monotonic(), False
        self._recent: deque[float] = deque(maxlen=_RECENT)

    def message(self, stats: Mapping[str, float], seconds: float, where: Callable[[], str]) -> str:
        """Take in a draw's statistics and the ``seconds`` that it took; return any message."""
        if self._has_spoken or not stats["estimator_calls"]:
            return ""
        growth = _growth(stats) if self._may_raise_n else 1.0
        self._recent.append(seconds * growth * _draws_ahead(stats))
        if time.monotonic() - self._started < PATIENCE or len(self._recent) < _FEWEST:
            return ""
        if (expected := statistics.median(self._recent)) < MANY_MINUTES:
            return ""
        self._has_spoken = True
        cause = _cause(stats, growth, seconds / stats["estimator_calls"])
        return TEXTS["slow_run"].format(minutes=expected / 60, where=where(), cause=cause)


def _growth(stats: Mapping[str, float]) -> float:
    """Return the factor by which warm-up has yet to raise N."""
    excess = stats["sigma_hat"] / stats["target_sigma"]
    return min(excess**2, _MOST_GROWTH) if stats["warmup_phase"] and excess > 1 else 1.0


def _draws_ahead(stats: Mapping[str, float]) -> float:
    """Return how many draws like this one a whole chain is worth."""
    phase = PHASES[int(stats["warmup_phase"])]
    if phase == "sampling":
        return _DRAWS
    if phase in ("trajectories", "sweeps", "burn-in"):
        return _MOVES / max(stats["steps_per_draw"], 1)
    return _ESTIMATES / stats["estimator_calls"]


def _cause(stats: Mapping[str, float], growth: float, seconds_per_call: float) -> str:
    n, calls, moves = stats["estimate_particles"], stats["estimator_calls"], stats["steps_per_draw"]
    if n >= _MANY_PARTICLES or growth > 2:
        return (
            f"N is {n}, and the noise is {stats['sigma_hat']:.2f}. Look for outliers, "
            "and for parameter values that the priors should rule out. With your own estimator, "
            "improve its proposal (check_estimator); with marginalize=, name fewer variables or "
            "leave it out."
        )
    if (steps := stats["gradient_calls"] / max(moves, 1)) >= _LONG_TRAJECTORY:
        return (
            f"a trajectory takes {steps:.0f} gradients. Look for parameters that the data cannot "
            "tell apart, centre the covariates, and give tighter priors."
        )
    if calls >= _MANY_MOVES and PHASES[int(stats["warmup_phase"])] in ("sampling", "sweeps"):
        return (
            f"a draw takes {calls} estimates. Look for parameters that the data cannot tell apart, "
            "or ask for fewer draws."
        )
    return (
        f"one estimate, with any gradients, takes {seconds_per_call:.2g} s. Try the model on part "
        "of the data first. pymc_apm.sample can use more cores, and saves the run as it goes."
    )
