"""Looking over a running chain for signs that it is wrong. Nothing here changes its law."""

from dataclasses import dataclass, field, replace

from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.estimator import FromNormals
from pymc_apm.mcmc.likelihood import same_estimate
from pymc_apm.mcmc.messages import Outbox
from pymc_apm.mcmc.settings import Settings
from pymc_apm.mcmc.walker import Walker, nearest_integer
from pymc_apm.mcmc.warmup.noise import NOISELESS

AUDIT_EVERY = 50  # warm-up draws
_MANY_PARTICLES = 1000
_COSTLY_PARTICLES = 500
_RESTING_DRAWS = 300


def audit(walker: Walker, outbox: Outbox) -> None:
    """Check that the estimate depends on its seed, and on nothing else."""
    state = walker.repeat(walker.state)
    if not same_estimate(state.log_estimate, walker.state.log_estimate):
        # The carried estimate may date from other versions of the libraries, so ask once more.
        again = (walker.repeat(state).log_estimate for _ in range(5))
        if not all(same_estimate(value, state.log_estimate) for value in again):
            outbox.send("global_randomness")
    elif walker.tuning.sigma_hat <= NOISELESS and state.normals is None:
        if engine_of(walker.likelihood.estimator):
            return
        larger = replace(state, n_particles=state.n_particles + 1)
        # Counts of hits can tie by chance, so one repeat of the value proves little.
        if not same_estimate(walker.repeat(larger).log_estimate, state.log_estimate) and all(
            walker.repeat(replace(larger, seed=seed)).log_estimate
            == walker.repeat(larger).log_estimate
            for seed in walker.stream.seeds(30)
        ):
            outbox.send("frozen_randomness")


@dataclass
class Watchers:
    """What must be remembered from draw to draw to notice a slow fault."""

    looks_unlogged: bool = True  # every estimate held in warm-up was in [0, 1)
    # The place and value of each integer that is unchanged since tuning.
    resting: list[list[int]] = field(default_factory=list)
    rate: float = 0.0  # of acceptance lately, which a warm-up draw without moves reports
    low_draws: int = 0  # kept draws that met a proposal with an estimate near zero

    def watch_tuning(self, walker: Walker, accepted: int, steps: int) -> None:
        """Take in a warm-up draw."""
        self.rate += (accepted - steps * self.rate) / max(steps, 60)
        self.looks_unlogged &= 0 <= walker.state.log_estimate < 1

    def end_tuning(self, walker: Walker, settings: Settings, outbox: Outbox, draws: int) -> None:
        """Give the verdict on ``draws`` warm-up draws."""
        if self.looks_unlogged and draws >= AUDIT_EVERY:
            outbox.send("not_a_log")
        rounded = nearest_integer(walker.state.position)
        self.resting = [[at, int(rounded[at])] for at in walker.target.integers]
        n, estimator = walker.tuning.n_particles, walker.likelihood.estimator
        could_correlate = isinstance(estimator, FromNormals) or not engine_of(estimator)
        uncorrelated = settings.learns_particles and settings.correlation is None
        if n >= _MANY_PARTICLES and uncorrelated and could_correlate:
            outbox.send("try_correlation", n=n)

    def watch_sampling(self, walker: Walker, outbox: Outbox, draws: int, accepted: int) -> None:
        """Take in the last of ``draws`` kept draws."""
        self.low_draws += walker.far_below is not None
        if not accepted:
            _watch_for_sticking(walker, outbox, draws)
        if self.resting:
            self._watch_integers(walker, outbox, draws)

    def _watch_integers(self, walker: Walker, outbox: Outbox, draws: int) -> None:
        """Report an integer that stays put while the real number that carries it moves."""
        rounded = nearest_integer(walker.state.position)
        self.resting = [[at, k] for at, k in self.resting if rounded[at] == k]
        if self.resting and draws >= _RESTING_DRAWS:
            values = ", ".join(f"{walker.target.integers[at]} = {k}" for at, k in self.resting)
            outbox.send("resting_integer", draws=draws, values=values)
            self.resting = []


def _watch_for_sticking(walker: Walker, outbox: Outbox, draws: int) -> None:
    stalled = walker.progress.stalled
    still = stalled // walker.tuning.steps_per_draw
    # Every long run has long stalls; they matter when they are a real part of it.
    if stalled >= 200 and still >= max(100, draws // 10) and "stuck" not in outbox.sent:
        where = walker.target.describe(walker.state.position)
        outbox.send("stuck", draws=still, estimate=walker.state.log_estimate, where=where)


def look_for_costly_times(walker: Walker, outbox: Outbox) -> None:
    """Name the few observations of a series, if there are any, that make N large."""
    n, engine = walker.tuning.n_particles, engine_of(walker.likelihood.estimator)
    if engine is None or n < _COSTLY_PARTICLES or "few_times" in outbox.sent:
        return
    noise = engine.noise_by_time(walker.target.evaluate(walker.state.position)[1], n)
    total = sum(noise.values())
    worst = [
        time for time in sorted(noise, key=noise.get, reverse=True)[:3] if noise[time] > 0.1 * total
    ]
    share = sum(noise[time] for time in worst) / (total or 1)
    if share > 0.5 and len(noise) >= 6 * len(worst):
        outbox.send("few_times", n=n, times=", ".join(worst), share=share)
