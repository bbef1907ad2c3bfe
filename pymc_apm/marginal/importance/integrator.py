"""The estimator for the continuous blocks of a model."""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.importance import particles
from pymc_apm.marginal.importance.proposal import Proposal
from pymc_apm.marginal.importance.stages import stages_of
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.missed_mass import axes, modes, trajectories
from pymc_apm.marginal.missed_mass.findings import Missed
from pymc_apm.marginal.protocols import Integrator, Pilots, Request
from pymc_apm.model.terms import Term, naming
from pymc_apm.numerics import steps
from pymc_apm.numerics.kernels import Calls, Routine
from pymc_apm.numerics.steps import Steps

TOLERANCE = 0.3  # of a Newton step, in conditional standard deviations
_SEARCHED_PILOTS = 5  # the centre, and the tails of two parameters
_REFERENCE_PARTICLES = 16  # for the estimate beside which weights are judged


class Continuous(Integrator):
    """Integrates latent values numbered from 0, given the terms that read them."""

    def __init__(
        self,
        terms: list[Term],
        start: Array,
        inputs: int,
        name: str,
        is_angle: Array,
        has_shares: bool = False,
    ) -> None:
        with naming(name):
            self.laplace = laplace = Laplace(terms, start, inputs, is_angle, has_shares)
            self._stages, self.proposal = stages_of(laplace), Proposal(laplace)
        self.blocks = laplace.order.blocks[laplace.order.places]
        self.block_count = laplace.gaussian.height.size
        #: The numbers that one particle takes to compute.
        self.cost = start.size + laplace.pattern.rows.size + laplace.terms.entry_latents.size
        self.may_have_other_modes = not laplace.has_one_peak
        self.is_exact = not laplace.terms.curved
        self.has_approximation = laplace.plan is not None
        self.particles = self._room_for(0)
        self._call = Calls()
        self.compile_ahead(inputs, *([] if self.is_exact else [laplace.density_routine()]))

    def _room_for(self, n: int) -> particles.Particles:
        return particles.Particles.empty(
            n, self.blocks.size, self.block_count, self._stages.event_blocks.size
        )

    def __call__(self, coefficients: Array, n: int, key: int) -> tuple[Array, Array] | None:
        if not self.laplace.fit(coefficients, TOLERANCE):
            return None
        self.proposal.shape(n)
        return self.draw(n, key)

    def estimate_steps(self, request: Request) -> Steps:
        laplace, proposal, room = self.laplace, self.proposal, self.particles
        n, key, fit = request.n, request.key, laplace.fitted
        return [
            Routine(steps.require_between, 0, n, len(room.moves) + 1),
            *laplace.fit_steps(request.coefficients, TOLERANCE),
            *proposal.shape_steps(n),
            Routine(particles.estimate, *fit, proposal.cubics, self._stages, room, n, key),
            *proposal.lone.draw_steps(n, key, room),
            Routine(steps.add_up, room.log_estimates, request.total),
            Routine(steps.gather, room.picked, laplace.order.places, request.picked),
        ]

    def approximate(self, coefficients: Array) -> tuple[float, Array]:
        return self.laplace.approximate(coefficients)

    def approximation_steps(self, coefficients: Array, value: Array, slopes: Array) -> Steps:
        return self.laplace.approximation_steps(coefficients, value, slopes)

    def freeze_start(self, pilots: Pilots) -> None:
        """Fix where the searches start, and whether lone values are tested far from their modes.

        That test takes as long as the rest of an estimate, so it stays only if it finds something
        at the centre or in a tail.
        """
        self.laplace.freeze_start(pilots.centre, pilots.moved, pilots.sds)
        lone = self.proposal.lone
        lone.stop_searching()
        if not lone.may_have_other_modes:
            return
        tails = list(pilots.tails)
        is_needed = not tails
        for number, coefficients in enumerate([pilots.centre, *tails]):
            if self.laplace.fit(coefficients, TOLERANCE):
                self.proposal.shape(2)
                is_needed |= lone.count > int(self.proposal.probes.is_misfit.sum())
                if number < _SEARCHED_PILOTS:
                    lone.search_if_needed(self.proposal.cubics)
        lone.looks_far = is_needed

    def draw(self, n: int, key: int) -> tuple[Array, Array]:
        """Return an estimate and a particle from the latest `proposal`."""
        if len(self.particles.moves) < n:
            self.particles = self._room_for(n)
        room, fit, cubics = self.particles, self.laplace.fitted, self.proposal.cubics
        self._call(particles.estimate, *fit, cubics, self._stages, room, int(n), np.uint64(key))
        self.proposal.lone.draw(n, key, room)
        return room.log_estimates.copy(), room.picked[self.laplace.order.places]

    def missed_mass(
        self, coefficients: Array, n: int, starts: list[Array], rng: np.random.Generator
    ) -> Missed:
        """Measure what ``n`` particles miss. With ``starts``, search off the axes too."""
        if self.is_exact or not self.laplace.fit(coefficients, TOLERANCE):
            return Missed.nothing(self.block_count)
        return self.missed_by_fit(coefficients, n, starts, rng)[0]

    @np.errstate(all="ignore")
    def missed_by_fit(
        self, coefficients: Array, n: int, starts: list[Array], rng: np.random.Generator
    ) -> tuple[Missed, Array]:
        """Return the same for the latest fit, which it spoils, and each block's log estimate."""
        proposal, found = self.proposal, Missed.nothing(self.block_count)
        proposal.shape(n)
        logs = self.draw(max(n, _REFERENCE_PARTICLES), int(rng.integers(2**63)))[0]
        shortfalls = axes.shortfalls(proposal, logs, n, rng)
        is_thorough = bool(starts) and self.may_have_other_modes
        if proposal.is_one_sided or (is_thorough and not proposal.probes.is_lone.all()):
            shortfalls = np.fmax(shortfalls, trajectories.shortfalls(proposal, logs, n, rng))
        if is_thorough:
            found = modes.missed(proposal, coefficients, logs, n, starts, rng)
        shortfalls = np.where(np.isfinite(logs), np.fmax(shortfalls, found.shortfalls), 0.0)
        return Missed(shortfalls, found.is_separated), logs
