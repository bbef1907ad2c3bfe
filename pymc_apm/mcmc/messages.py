"""What a chain tells the user while it runs. docs/troubleshooting.md has an entry for each."""

from dataclasses import dataclass, field
from typing import Any

TEXTS = {
    "global_randomness": (
        "The estimator's randomness does not all come from rng: two calls with the same seed "
        "differ. With global random state (np.random.*, random, Numba's np.random), forked chains "
        "share their noise and random_seed does not reproduce a run. Draw from the rng argument, "
        "and seed outside code with rng.integers(2**32)."
    ),
    "frozen_randomness": (
        "The estimator ignores rng, yet its value changes with N, so it is not unbiased and the "
        "posterior is not exact. If it seeds a generator of its own, draw from the rng argument "
        "instead."
    ),
    "not_a_log": (
        "The estimator's values all lay between 0 and 1, so the posterior is close to the prior. "
        "If it returns the likelihood itself, return its log instead."
    ),
    "max_particles": (
        "N has reached max_particles={n} and the noise is still {sigma:.2f}, against a target of "
        "{target:.2f}, so the chain will mix slowly. Raise max_particles, improve the estimator's "
        "proposal, or check for outliers that the model cannot explain."
    ),
    "flat_noise": (
        "The noise does not fall as N grows: it is {sigma:.2f} at N={large} and {small_sigma:.2f} "
        "at N={small}. N is held at {n}, and the chain may mix slowly. Check that each of the "
        "n particles gets its own random numbers, and that a few do not take all the weight "
        "(check_estimator)."
    ),
    "short_warmup": (
        "Warm-up was too short to settle: {reason}. The draws may be far from the posterior. "
        "Increase tune, or pass initvals nearer the posterior."
    ),
    "stuck": (
        "The chain is stuck: it has not moved for {draws} draws since accepting a log-likelihood "
        "estimate of {estimate:.1f} at {where}. The estimate was probably a lucky one, where the "
        "noise is large. Unless the run is a hundred times longer than this stall, do not trust "
        "it: rerun with more particles (a lower target_sigma), and run check_estimator there."
    ),
    "resting_integer": (
        "An integer parameter has not changed in {draws} draws: {values}. That is right if the "
        "data decide it, but the chain seldom jumps over unlikely values. Start chains from other "
        "values with initvals, or sum over the parameter inside the estimator."
    ),
    "try_correlation": (
        "N was tuned to {n}. If the likelihood is a product over many independent groups, "
        'correlation="auto" needs far fewer particles.'
    ),
}
#: Logged as information, not as a warning.
ADVICE = {"try_correlation"}


@dataclass
class Outbox:
    """Messages waiting for a draw to carry them; each kind is sent once."""

    sent: list[str] = field(default_factory=list)
    waiting: list[list[str]] = field(default_factory=list)

    def send(self, kind: str, **details: Any) -> None:
        if kind not in self.sent:
            self.sent.append(kind)
            self.waiting.append([kind, TEXTS[kind].format(**details)])
