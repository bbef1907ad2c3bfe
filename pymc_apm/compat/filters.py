"""Running particle filters as earlier releases did, so that their estimates repeat."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from pymc_apm.estimators.filter.choosing import Compiler
from pymc_apm.estimators.filter.engine import FilterEngine
from pymc_apm.mcmc.captured import engines_in
from pymc_apm.mcmc.messages import Warnings


def earlier_ways(estimator: Any) -> list[Callable[[], Any]]:
    """Return contexts for the other ways in which an estimator's filters may have run.

    They are compiled with each earlier stream, the latest first, and then in NumPy, for what did
    not compile then. The caller sets the mode, so that none is compared with today's draws.
    """
    engines = (getattr(own, "units", {0: own}).values() for own in engines_in(estimator))
    filters = [own for units in engines for own in units if isinstance(own, FilterEngine)]
    filters = [own for own in dict.fromkeys(filters) if own.compile is not False]
    if not filters:
        return []
    versions = reversed(range(max(own.version for own in filters)))
    ways = [*((version, None) for version in versions), (0, False)]
    return [functools.partial(_earlier, filters, *way) for way in ways]


@contextlib.contextmanager
def _earlier(filters: list[FilterEngine], version: int, compile: bool | None) -> Iterator[None]:
    from pymc_apm.compat.streams import DIALECTS

    saved, libraries = [(f.compiler, f.compile, f.warned) for f in filters], {}  # type: ignore[var-annotated]
    for own in filters:
        if version not in own.earlier:
            own.earlier[version] = Compiler(own.functions, DIALECTS[version])
            if own.compiler.library is not None:
                own.earlier[version].library = libraries.setdefault(id(own.compiler.library), [])
        own.compiler, own.compile = own.earlier[version], compile
        own.warned = Warnings({*own.warned, "uncompiled"})
    try:
        yield
    finally:
        for own, state in zip(filters, saved, strict=True):
            own.compiler, own.compile, own.warned = state
