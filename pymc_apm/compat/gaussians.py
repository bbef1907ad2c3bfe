"""The derived estimator of the first releases, whose every proposal was a Gaussian at a mode.

Where that missed mass, today's estimates are higher than the stored ones, which would look like
other data. So stored estimates are judged beside this one's. No chain runs on it.
"""

import contextlib
from collections.abc import Callable, Iterator

from pymc_apm.expression.limits import limited_nodes
from pymc_apm.marginal.analysis import Analysis
from pymc_apm.marginal.engine import MarginalEngine
from pymc_apm.marginal.importance.integrator import Continuous
from pymc_apm.mcmc.engine import engine_as
from pymc_apm.model.concrete import quietly
from pymc_apm.step.core import Core


def as_then_estimated(core: Core) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Return a function that makes a context, in which the core has that estimator."""
    engine = engine_as(core.estimator, MarginalEngine)
    with limited_nodes(), quietly():
        earlier = Analysis(engine.analysis.density, engine.analysis.starts, sums_components=False)
    for _, part in earlier.parts:
        if isinstance(continuous := getattr(part, "continuous", part), Continuous):
            continuous.proposal.goes_beyond_cubics = False
    if core.target.surrogate:
        earlier.freeze_start(core.around(core.optimum()))

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        current, engine.analysis = engine.analysis, earlier
        try:
            yield
        finally:
            engine.analysis = current

    return context
