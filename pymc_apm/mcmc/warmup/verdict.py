"""Whether warm-up ended too soon to be trusted."""

from typing import TYPE_CHECKING

from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker

if TYPE_CHECKING:
    from pymc_apm.mcmc.warmup.schedule import Warmup

#: After so many, warm-up ends even if it is still learning.
MOST_WINDOWS = 30


def unsettled(warmup: "Warmup", walker: Walker, settings: Settings) -> str | None:
    """Return the reason, if there is one."""
    tuning = walker.tuning
    if not warmup.history.windows:
        if warmup.draws:
            return "it ended while still looking for the posterior"
        return "it ended before any tuning was done"
    if warmup.climbing:
        return "the log posterior was still rising"
    draws = warmup.history.count / warmup.moves.inefficiency
    if draws < 15 + walker.state.position.size:
        return f"it saw only about {draws:.0f} independent draws"
    learns_noise = settings.learns_particles or settings.correlation == "auto"
    if learns_noise and tuning.sigma_hat > 1.6 * tuning.target_sigma:
        return f"the noise was {tuning.sigma_hat:.2f}, not yet {tuning.target_sigma:.2f}"
    if tuning.rule is not None and not warmup.calm_windows and warmup.windows < MOST_WINDOWS:
        return "N was still rising in the tails"
    return None
