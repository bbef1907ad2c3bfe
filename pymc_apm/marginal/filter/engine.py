"""The estimator that filters a model's latent variables out, following changes to its data."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_apm.arrays import Array
from pymc_apm.marginal.derived import IntegratingEngine
from pymc_apm.marginal.filter import scripts
from pymc_apm.marginal.filter.one_step import Densities
from pymc_apm.marginal.filter.program import Program
from pymc_apm.marginal.filter.stages import units_of
from pymc_apm.marginal.filter.times import Times
from pymc_apm.mcmc.engine import Costs
from pymc_apm.mcmc.estimator import Estimate, Values
from pymc_apm.mcmc.protocols import Candidate
from pymc_apm.mcmc.state import State
from pymc_apm.mcmc.streams import first_output
from pymc_apm.model.concrete import quietly
from pymc_apm.model.graphs import without_idle_draws
from pymc_apm.model.joint import log_densities
from pymc_apm.model.terms import Refusal, naming
from pymc_apm.model.unrolling.process import Process
from pymc_apm.model.variables import sources_of, start_of
from pymc_apm.numerics.kernels import Routine, field_of, table_of
from pymc_apm.numerics.metering import charge
from pymc_apm.numerics.steps import Steps

#: An ``estimator_version`` from this on is a derived filter's. It tells a stored run's route.
FIRST_VERSION = 100
_FEWEST_LEVELS = 3  # of stages that follow one another, in anything that is a series


class DerivedFilter(IntegratingEngine):
    """Draws the given variables as the model does, and weighs them by its observations."""

    name, version = "derived particle filter", FIRST_VERSION
    is_filter = True
    advice_on_noise = (
        "Hardly any particle can match a state that is observed without error, or nearly so. Give "
        "the observation an error with heavy enough tails, such as a NegativeBinomial around the "
        "state. If it is one of the process's own draws, pass it to that draw as observed=."
    )
    advice_on_zero = (
        f"{advice_on_noise} Otherwise look for a mistake in the data, or pass initvals where they "
        "are plausible."
    )

    def _analyse(self) -> None:
        model = self.model
        with naming(self.latent[0].name), quietly():
            process = Process(model, list(self.latent))
            units = units_of(process.terms)
            spans = (stages[-1].level - stages[0].level + 1 for stages in units)
            if max(spans, default=0) < _FEWEST_LEVELS:
                raise Refusal("The latent variables and the data do not form a series to filter.")
            self._program = Program(scripts.estimating(process, units))
            start = start_of(model)
            self.start = {value.name: start[value.name] for value in self.values}
            left = {*self.latent, *process.involved}
            self._others = [source for source in sources_of(model) if source not in left]
            densities = log_densities(model, self._others, alone=True)
            self._prior_terms = [without_idle_draws(graph).sum() for graph in densities]
        ends = np.cumsum([0, *(example.size for example in self.start.values())]).tolist()
        self._parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.latent_size = ends[-1]
        graphs = model.replace_rvs_by_values(process.coefficients)
        flat = [pt.as_tensor(graph).astype("float64").ravel() for graph in graphs]
        self.graphs = {"coefficients": pt.concatenate([pt.zeros(1, dtype="float64"), *flat])[1:]}
        read = set(ancestors(graphs))
        self.needed = [value for value in model.value_vars if value in read]
        self._note_model()
        self.state_size = self._program.state_size
        fixed, each = self._program.work
        most = self._program.most_particles
        self.costs = Costs(each, overhead=fixed / each, most_n=most, granule=16)
        self.__dict__.pop("by_time", None)

    def prior_sources(self, model: Model) -> list[Variable]:
        return self._others

    def prior_terms(self, model: Model) -> list[Variable]:
        return self._prior_terms

    def estimate(self, params: Values, n: int, rng: np.random.Generator) -> float:
        charge((self.costs.overhead + n) * self.costs.particle)
        found = self._program.run(params["coefficients"], n, int(rng.bit_generator.random_raw()))
        return Estimate.of(found.log_estimate, found.results[: self.latent_size])

    def estimate_steps(self, inputs: Values, candidate: Candidate) -> Steps:
        key, values = np.zeros(1, np.uint64), candidate.values
        n, total = field_of(values, "n_particles"), table_of(values)["log_estimate"]
        return [
            Routine(first_output, field_of(values, "seed"), key),
            *self._program.steps(
                inputs["coefficients"], n, key.reshape(()), total, candidate.latent
            ),
        ]

    def latent_values(
        self,
        state: State,
        point: Callable[[], dict[str, Array]],
        rng: Callable[[], np.random.Generator],
    ) -> dict[str, Array]:
        assert state.latent is not None
        return {
            name: state.latent[part].reshape(example.shape).astype(example.dtype)
            for (name, example), part in zip(self.start.items(), self._parts, strict=True)
        }

    @functools.cached_property
    def by_time(self) -> Densities:
        """The same filter, an observation at a time. It takes the same coefficients."""
        with quietly():
            return Densities(Times(Process(self.model, list(self.latent))))

    def noise_by_time(self, params: Values, n: int) -> dict[str, float]:
        return self.by_time.noise(params["coefficients"], n)

    def explain_zero(self, params: Values, n: int) -> str:
        """Name the observation at which a pass loses every particle."""
        found = self._program.run(params["coefficients"], n, 0)
        is_lost = found.log_estimate == -math.inf
        return self.by_time.explain_zero(params["coefficients"], n) if is_lost else ""
