"""The public settings of the paper's Algorithm 1, which `chain.algorithm_1` runs."""

from collections.abc import Callable

from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.estimator import check_signature


def _inverse_root(epoch: int) -> float:
    return epoch**-0.5


class EpochAdaptation:
    """The paper's Algorithm 1: N moves by a fixed step after each epoch, during and after tuning.

    Each iteration pays for a second estimate, at the running mean. With the default settings N
    can move by only about 2√J in J epochs, so start it near its optimum. With a fixed
    ``RandomWalk(cov=...)``, warm-up does nothing else and each draw is one iteration.

    Parameters
    ----------
    epoch_size : int, default 100
        K, the iterations in an epoch.
    step_size : int, default 1
        a, the change in N. N falls only if it exceeds a.
    tolerance : float, default 0.015
        σ_e: N stays while σ̂ is this close to the target.
    probability : callable, default ``j ** -0.5``
        ``probability(j)`` is the chance of a change after epoch j = 1, 2, ... It must tend to
        zero for the chain to converge.
    """

    def __init__(
        self,
        epoch_size: int = 100,
        step_size: int = 1,
        tolerance: float = 0.015,
        probability: Callable[[int], float] = _inverse_root,
    ) -> None:
        self.epoch_size = whole_number("epoch_size", epoch_size, least=2)
        self.step_size = whole_number("step_size", step_size)
        self.tolerance = positive_number("tolerance", tolerance, or_zero=True)
        check_signature(probability, "probability", ("j",))
        self.probability = probability
        chance_of_change(self, 1)

    def __repr__(self) -> str:
        chances = ", ".join(f"{chance_of_change(self, epoch):.6g}" for epoch in (1, 10, 1000))
        return (
            f"EpochAdaptation(epoch_size={self.epoch_size}, step_size={self.step_size}, "
            f"tolerance={self.tolerance}, probability=<{chances} at j = 1, 10, 1000>)"
        )


def chance_of_change(rule: EpochAdaptation, epoch: int) -> float:
    """Return the rule's probability for an epoch, checked."""
    chance = float(rule.probability(epoch))
    if not 0 <= chance <= 1:
        raise ValueError(f"probability({epoch}) returned {chance}; it must lie in [0, 1].")
    return chance
