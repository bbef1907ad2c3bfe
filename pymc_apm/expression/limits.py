"""How large an expression may grow. Each limit is met early, and in bounded memory."""

import contextlib
import contextvars
from collections.abc import Iterator

from pymc_apm.numerics.metering import charge

#: The most latent values, or sums of them, that may meet in one nonlinear term.
WIDEST_TERM = 64
#: A sum of this many latent values inside a term is not allowed to tie them all together.
WIDE_SUM = 48
#: The most latent values in a block whose curvature has no zeros.
LARGEST_DENSE = 2000
#: The most rows of one node, which then take about 1 GB to work on.
MOST_ENTRIES = 20_000_000
#: The most nodes built for one model, which take a few seconds.
MOST_NODES = 400_000
#: And for a gradient. It only speeds the chain up, so one that is longer is simply left out.
GRADIENT_NODES = 100_000
#: Counted operations to build a node, and for each of its rows.
_NODE, _ENTRY = 25_000.0, 100.0

TOO_DENSE = (
    f"ties more than {LARGEST_DENSE:,} latent values to one another, and the cost grows with the "
    "cube of that. Use a sparse form (pm.AR, pm.CAR, a random walk), pm.gp.HSGP, or NUTS"
)
TOO_MANY_ENTRIES = (
    f"combines latent values in more than {MOST_ENTRIES:,} places. Use a sparse form (indexing in "
    "place of a design matrix, pm.AR, pm.CAR, a random walk), pm.gp.HSGP, or NUTS"
)
_TOO_LONG = (
    f"takes more than {MOST_NODES:,} separate operations to analyse. Write a long Python loop with "
    "arrays, pt.cumsum or pytensor.scan"
)

_NODES_LEFT: contextvars.ContextVar[list[int]] = contextvars.ContextVar("nodes left")


class Unsupported(Exception):
    """The model cannot be marginalised; the message continues "it ..."."""


@contextlib.contextmanager
def limited_nodes(most: int | None = None) -> Iterator[None]:
    """Refuse to build more than so many nodes, by default `MOST_NODES`, within the block."""
    token = _NODES_LEFT.set([most or MOST_NODES])
    try:
        yield
    finally:
        _NODES_LEFT.reset(token)


def count_node() -> None:
    """Note one more node."""
    charge(_NODE)
    if left := _NODES_LEFT.get(None):
        left[0] -= 1
        if left[0] < 0:
            raise Unsupported(_TOO_LONG)


def check_entries(count: float) -> None:
    """Refuse to build a node of so many rows."""
    if count > MOST_ENTRIES:
        raise Unsupported(TOO_MANY_ENTRIES)
    charge(_ENTRY * count)
