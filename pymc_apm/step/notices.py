"""Messages that travel to the main process as PyMC's ``warning`` statistic, and show once."""

import logging
import secrets
import weakref

from pymc.stats import convergence
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_apm.mcmc.messages import ADVICE


class _Notice(str):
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
        notice = record.msg
        if not isinstance(notice, _Notice) or notice.step != self._step:
            return True
        run, chains = self._senders.get(notice.kind, (None, set()))
        # A chain sends each kind once, so a repeat belongs to a new run with the same seed.
        if run == notice.run and notice.chain not in chains:
            chains.add(notice.chain)
            return False
        self._senders[notice.kind] = (notice.run, {notice.chain})
        return True


class Notices:
    """Wraps one step's messages. Its filter on PyMC's logger lives as long as the step."""

    def __init__(self) -> None:
        self._step = secrets.token_hex(8)
        once = _Once(self._step)
        convergence.logger.addFilter(once)
        weakref.finalize(self, convergence.logger.removeFilter, once)

    def wrap(self, kind: str, text: str, run: str, chain: str) -> SamplerWarning:
        notice = _Notice(text)
        notice.step, notice.kind, notice.run, notice.chain = self._step, kind, run, chain
        return SamplerWarning(WarningType.BAD_PARAMS, notice, "info" if kind in ADVICE else "warn")
