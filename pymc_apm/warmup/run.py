"""What the rules of warm-up are given."""

from typing import NamedTuple

from pymc_apm.mcmc.messages import MessageQueue
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.settings import Settings
from pymc_apm.warmup.options import Options


class Run(NamedTuple):
    """The chain that is being tuned."""

    sampler: Sampler
    settings: Settings  # what the user fixed
    options: Options
    messages: MessageQueue

    @property
    def dimension(self) -> int:
        return self.sampler.state.position.size

    @property
    def is_comparable(self) -> bool:
        """Whether estimates from different times are comparable, as importance weights must be."""
        return self.sampler.tuning.correlation is None and not self.sampler.target.is_coupled
