"""Running particle filters as earlier releases did, so that their estimates repeat."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from pymc_apm.estimators.filter.choosing import Compiler
from pymc_apm.estimators.filter.compiled import CompiledLoop
from pymc_apm.estimators.filter.engine import FilterEngine
from pymc_apm.mcmc.captured import engines_in
from pymc_apm.mcmc.messages import Warnings


def earlier_ways(estimator: object) -> list[Callable[[], contextlib.AbstractContextManager[None]]]:
    """Return contexts for the other ways in which an estimator's filters may have run.

    They are compiled with each earlier stream, the latest first, and then in NumPy, for what did
    not compile then. The caller sets the mode, so that none is compared with today's draws.
    """
    engines = engines_in(estimator)
    engines += [unit for engine in engines for unit in getattr(engine, "units", {}).values()]
    filters = [engine for engine in dict.fromkeys(engines) if isinstance(engine, FilterEngine)]
    filters = [engine for engine in filters if engine.may_be_compiled]
    if not filters:
        return []
    versions = reversed(range(max(engine.version for engine in filters)))
    ways = [*((version, None) for version in versions), (0, False)]
    return [functools.partial(_earlier, filters, *way) for way in ways]


@contextlib.contextmanager
def _earlier(filters: list[FilterEngine], version: int, compile: bool | None) -> Iterator[None]:
    from pymc_apm.compat.streams import DIALECTS

    saved = [(engine.compiler, engine.compile, engine.warned) for engine in filters]
    libraries: dict[int, list[CompiledLoop]] = {}
    for engine in filters:
        if version not in engine.earlier:
            engine.earlier[version] = Compiler(engine.functions, DIALECTS[version])
            if (shared := engine.compiler.library) is not None:
                engine.earlier[version].library = libraries.setdefault(id(shared), [])
        engine.compiler, engine.compile = engine.earlier[version], compile
        engine.warned = Warnings({*engine.warned, "uncompiled"})
    try:
        yield
    finally:
        for engine, state in zip(filters, saved, strict=True):
            engine.compiler, engine.compile, engine.warned = state
