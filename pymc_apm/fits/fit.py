"""`find_mode`, and what it returns."""

import functools
import textwrap
from collections.abc import Callable

import numpy as np
from pymc import Model
from pymc.model import modelcontext
from pytensor.graph import Variable

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.positions import checked_core
from pymc_apm.diagnostics.probe import Seed
from pymc_apm.fits import effects, search
from pymc_apm.fits.draws import approximate_draws
from pymc_apm.fits.objective import Objective
from pymc_apm.fits.report import Report, listed
from pymc_apm.fits.search import Search
from pymc_apm.marginal.engine import DerivedEstimator
from pymc_apm.marginal.model_part import part_of
from pymc_apm.mcmc.checks import whole_number
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import Estimator
from pymc_apm.mcmc.messages import log
from pymc_apm.model import processes
from pymc_apm.model.terms import Refusal
from pymc_apm.model.variables import is_discrete
from pymc_apm.numerics.threads import one_thread
from pymc_apm.step.base import PseudoMarginalStep
from pymc_apm.step.core import Core
from pymc_apm.step.groups import Result
from pymc_apm.step.methods import APM
from pymc_apm.step.simulators import simulators_of
from pymc_apm.step.warm_start import HasDraws


class MonteCarloError(float):
    """That of the log-likelihood. Indexed by a variable's name, it gives those of its estimates."""

    by_variable: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.by_variable[name]


class Fit(HasDraws):
    """What `find_mode` returns. Print it for a table."""

    def __init__(self, objective: Objective, core: Callable[[], Core], search: Search) -> None:
        self._objective, self._core, self._search = objective, core, search
        found = search.maximum
        self._report = report = Report(objective, found)
        self.estimates = report.by_variable(report.estimates)
        self.standard_errors = report.by_variable(report.errors)
        self._constant = objective.missing_constant(found.position)
        value = found.value - objective.log_prior(found.position)
        self.log_likelihood = float(value + (self._constant or 0))
        self.mcse = MonteCarloError(found.value_error)
        self.mcse.by_variable = report.by_variable(report.monte_carlo_errors)

    def sample(self, draws: int = 1000, *, random_seed: Seed = None) -> Result:
        """Return approximate draws of all the model's variables, as ``pm.sample`` would.

        Parameters
        ----------
        draws : int, default 1000
            How many, in one chain. Some are repeated.
        random_seed : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        InferenceData or DataTree
            The attributes of its posterior hold ``approximate`` and ``pareto_k``; above 0.7, the
            draws may be far off. After ``prior=False``, the priors count as flat. For a filter or
            an estimator of your own, `sample_latent` gives the latent values.
        """
        draws, rng = whole_number("draws", draws), np.random.default_rng(random_seed)
        with one_thread():
            return approximate_draws(self._objective, self._core(), self._search, draws, rng)

    def __repr__(self) -> str:
        objective, search, report = self._objective, self._search, self._report
        title = "Mode of the posterior" if objective.has_prior else "Maximum likelihood"
        if latent := list(objective.target.part.latent):
            title += f", with {listed(latent)} integrated out"
        line = f"Log-likelihood {self.log_likelihood:.3f}"
        if self.mcse:
            line += f" (Monte Carlo error {self.mcse:.1g})"
        if self._constant is None:
            line += ", up to a constant, since a density in it does not integrate to one"
        elif not objective.has_prior:
            count = objective.target.dimension
            aic = 2 * count - 2 * self.log_likelihood
            line += f"; AIC {aic:.2f}, with {count} parameter{'s' if count > 1 else ''}"
        remarks = [] if search.uncorrected is None else [report.on_correction(search.uncorrected)]
        heading = f"{title} ({search.method})." if search.method else f"{title}."
        first, *rest = (
            textwrap.fill(text, 100) for text in (heading, f"{line}.", *remarks, *report.notes)
        )
        return "\n".join([first, report.table(), *rest])


def find_mode(
    step: PseudoMarginalStep | None = None,
    *,
    prior: bool = True,
    correct: bool = True,
    random_seed: Seed = None,
) -> Fit:
    """Find the mode of the marginal posterior, or the maximum likelihood estimate.

    Random effects and discrete variables are integrated out, and the rest are the parameters. As in
    ``pm.find_MAP``, the mode is that of their density on the natural scale.

    Parameters
    ----------
    step : APM or PM, optional
        A step with an ``estimator``, or one whose ``marginalize`` names the variables to integrate
        out. By default, the model of the enclosing ``with`` block is fitted as it is written.
    prior : bool, default True
        With False, the parameters' priors are left out, apart from their bounds.
    correct : bool, default True
        Whether importance sampling removes the error of the Laplace approximation. A filter or an
        estimator of your own has no such approximation, and its noisy estimate is climbed.
    random_seed : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Fit
        Print it for a table. ``estimates`` and ``standard_errors`` are dicts of arrays by variable,
        with small Deterministics. A standard error is NaN where it would mislead, and the table
        says why. ``log_likelihood`` has the Monte Carlo error ``mcse``, and ``mcse[name]`` is that
        of an estimate. ``sample(1000)`` gives approximate draws. It can serve as ``warm_start``.

    Raises
    ------
    ValueError
        If an integer, or with ``prior=False`` a random effect, would stay a parameter.
    """
    for name, value in (("prior", prior), ("correct", correct)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}.")
    given = None if step is None else checked_core(step)
    model, rng = given.model if given else modelcontext(None), np.random.default_rng(random_seed)
    if given is None and simulators_of(model):
        given = checked_core(APM(model=model))
    given = None if given is None or given.is_chosen else given.owning_all()
    hierarchical = effects.random_effects(model)
    estimator = (
        given.estimator if given else _derived(model, effects.integrated(model, hierarchical))
    )
    left = _check_parameters(model, estimator, hierarchical, prior)
    objective = Objective(model, estimator, given.target.inputs if given else {}, bool(prior))

    @functools.cache
    def core() -> Core:  # made only for a chain or for draws, since it takes as long as the fit
        return given or checked_core(APM(estimator=estimator, model=model)).owning_all()

    with one_thread():
        if objective.target.surrogate:
            fit = Fit(objective, core, search.by_laplace(objective, correct, rng))
        elif correct:
            fit = Fit(objective, core, search.by_estimates(objective, core(), rng))
        else:
            raise ValueError(
                f"This {objective.target.engine.name} has no Laplace approximation, so there is "
                "nothing to leave uncorrected. Leave correct= out."
            )
    if left:
        fit._report.notes.append(
            f"The random effects {listed(left)} could not be integrated out, so this is a joint "
            "mode, which can lie far from the posterior's bulk."
        )
    for note in fit._report.notes:
        log.warning(note)
    return fit


def _derived(model: Model, latent: list[Variable]) -> Estimator:
    """A step is made only where a filter may be needed, since that takes a while."""
    if not (latent and processes.loops(model)):
        try:
            return DerivedEstimator(model, latent)
        except Refusal:
            pass
    return APM(marginalize=latent, model=model).estimator


def _check_parameters(
    model: Model, estimator: Estimator, hierarchical: list[Variable], prior: bool
) -> list[Variable]:
    """Return the random effects that stay parameters."""
    latent = set(part_of(engine_of(estimator)).latent)
    parameters = [rv for rv in model.free_RVs if rv not in latent]
    if not parameters:
        raise ValueError("All of the model's variables are latent, so there is nothing to fit.")
    if integers := list(filter(is_discrete, parameters)):
        raise ValueError(
            f"An integer has no curvature to give a standard error, and these would stay "
            f"parameters: {listed(integers)}. Name them in marginalize=, or draw them inside the "
            "estimator; or use pm.sample."
        )
    left = [rv for rv in hierarchical if rv not in latent]
    if left and not prior:
        raise ValueError(
            f"The likelihood needs all random effects integrated out, and these would stay "
            f"parameters: {listed(left)}. Pass APM(marginalize=[...]) with them all, if they do "
            "not multiply one another. Otherwise use pm.sample."
        )
    return left
