"""Running particle filters as the first two releases did, so that their estimates repeat."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from pymc_apm.estimators.captured import engines_in
from pymc_apm.estimators.filter.choosing import Compiler
from pymc_apm.estimators.filter.engine import FilterEngine
from pymc_apm.mcmc.messages import Warnings


def earlier_ways(estimator: Any) -> list[Callable[[], Any]]:
    """Return contexts for the other ways in which an estimator's filters may have run.

    One is compiled with the earlier streams. The other is NumPy, for what did not compile then.
    """
    engines = (getattr(own, "units", {0: own}).values() for own in engines_in(estimator))
    filters = [own for units in engines for own in units if isinstance(own, FilterEngine)]
    filters = [own for own in dict.fromkeys(filters) if own.compile is not False]
    return [functools.partial(_earlier, filters, way) for way in (None, False) if filters]


@contextlib.contextmanager
def _earlier(filters: list[FilterEngine], compile: bool | None) -> Iterator[None]:
    from pymc_apm.compat.streams import EarlierNatural, EarlierStrict

    saved, libraries = [(f.compiler, f.compile, f.warned) for f in filters], {}  # type: ignore[var-annotated]
    for own in filters:
        if own.earlier is None:
            own.earlier = Compiler(own.functions, (EarlierStrict, EarlierNatural))
            if own.compiler.library is not None:
                own.earlier.library = libraries.setdefault(id(own.compiler.library), [])
        own.compiler, own.compile = own.earlier, compile
        own.warned = Warnings({*own.warned, "uncompiled"})
    try:
        yield
    finally:
        for own, state in zip(filters, saved, strict=True):
            own.compiler, own.compile, own.warned = state
