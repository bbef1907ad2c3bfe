"""Messages that travel to the main process as PyMC's ``warning`` statistic, and show once.

PyMC drops every statistic whose name begins so, which is why results keep ``message_flags``.
"""

import logging
import secrets
import weakref

from pymc.stats import convergence
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_apm.mcmc.messages import ADVICE


class _Text(str):
    """Text that remembers which step, run and chain it came from."""

    step: str
    kind: str
    run: str
    chain: str


class _Once(logging.Filter):
    """Lets through only the first chain's copy of each of one step's messages in a run."""

    def __init__(self, step: str) -> None:
        super().__init__()
        self._step = step
        self._senders: dict[str, tuple[str, set[str]]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        tagged = record.msg
        if not isinstance(tagged, _Text) or tagged.step != self._step:
            return True
        run, chains = self._senders.get(tagged.kind, (None, set()))
        # A chain sends each kind once, so a repeat belongs to a new run with the same seed.
        if run == tagged.run and tagged.chain not in chains:
            chains.add(tagged.chain)
            return False
        self._senders[tagged.kind] = (tagged.run, {tagged.chain})
        return True


class WarningStatistic:
    """Wraps one step's messages. Its filter on PyMC's logger lives as long as the step."""

    def __init__(self) -> None:
        self._step = secrets.token_hex(8)
        once = _Once(self._step)
        convergence.logger.addFilter(once)
        weakref.finalize(self, convergence.logger.removeFilter, once)

    def wrap(self, kind: str, text: str, run: str, chain: str) -> SamplerWarning:
        tagged = _Text(text)
        tagged.step, tagged.kind, tagged.run, tagged.chain = self._step, kind, run, chain
        return SamplerWarning(WarningType.BAD_PARAMS, tagged, "info" if kind in ADVICE else "warn")
