"""From a step's arguments to checked settings."""

from numbers import Real
from typing import Any

from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.engine import engine_of
from pymc_apm.mcmc.epochs import EpochAdaptation
from pymc_apm.mcmc.estimator import FromNormals, check_signature
from pymc_apm.mcmc.proposal import RandomWalk
from pymc_apm.mcmc.settings import Correlation, Settings

# With fewer, little time is saved and the noise is far from normal: ρ alone cannot tame it.
_FEWEST_CORRELATED = 4


def check_sources(estimator: object, marginalize: object, inputs: object, correlation: Any) -> None:
    """Refuse arguments that disagree on where the likelihood comes from."""
    if estimator is not None and marginalize is not None:
        raise ValueError(
            "Pass either estimator=, for a likelihood that the model does not hold, or "
            "marginalize=, to integrate variables out of the model, but not both."
        )
    if estimator is None and inputs is not None:
        raise ValueError("inputs= are for an estimator=. Pass one, or leave them out.")
    if estimator is None and correlation is not None:
        raise ValueError("correlation cannot be combined with marginalize. Leave it out.")


def make_settings(
    estimator: object,
    *,
    n_particles: Any,
    proposal: object,
    correlation: Any,
    steps_per_draw: object,
    adapts_particles: bool,
    target_sigma: object = None,
    max_particles: Any = None,
    adaptation: object = None,
    target_accept: object = None,
) -> Settings:
    """Check the arguments of `PM` or `APM`."""
    check_signature(estimator, "estimator", ("params", "n", "rng"))
    if proposal is not None and not isinstance(proposal, RandomWalk):
        raise TypeError(f"proposal must be None or RandomWalk(...), got {proposal!r:.80}.")
    if adaptation is not None and not isinstance(adaptation, EpochAdaptation):
        raise TypeError(f"adaptation must be None or EpochAdaptation(...), got {adaptation!r:.80}.")
    if target_sigma is not None:
        target_sigma = positive_number("target_sigma", target_sigma)
    if steps_per_draw is not None:
        steps_per_draw = whole_number("steps_per_draw", steps_per_draw)
    if n_particles is not None or not adapts_particles:
        n_particles = whole_number("n_particles", n_particles)
    max_particles = (
        whole_number("max_particles", max_particles) if adapts_particles else n_particles
    )

    engine = engine_of(estimator)
    floor = engine.costs.least_n
    if max_particles == Settings.max_particles and adapts_particles:
        max_particles = int(min(max_particles, max(engine.costs.most_n, n_particles or 0)))
    if n_particles is None:
        n_particles = min(engine.costs.first_n, max_particles)
    if n_particles > max_particles:
        raise ValueError(
            f"n_particles={n_particles} exceeds max_particles={max_particles}. "
            "Lower the first or raise the second."
        )
    correlation = _checked_correlation(correlation, estimator)
    if correlation == "auto":
        floor = max(floor, _FEWEST_CORRELATED)
    if adaptation is not None and correlation is not None:
        raise ValueError(
            "EpochAdaptation is defined for independent estimates only. "
            "Leave out either correlation or adaptation."
        )
    return Settings(
        n_particles=n_particles,
        adapts_particles=adapts_particles,
        # Someone who names a noise level wants it, even where more particles would be free.
        least_particles=min(floor, max_particles) if target_sigma is None else 1,
        max_particles=max_particles,
        target_sigma=target_sigma,
        epochs=adaptation,
        walk=RandomWalk() if adaptation is not None and proposal is None else proposal,
        correlation=correlation,
        steps_per_draw=steps_per_draw,
        target_accept=checked_target_accept(target_accept),
    )


def checked_target_accept(value: object) -> float | None:
    """Return it as a float, or say why it cannot be an acceptance rate."""
    if value is None:
        return None
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"target_accept must lie between 0 and 1, such as 0.9, got {value!r}.")
    return float(value)


def _checked_correlation(correlation: Any, estimator: object) -> Correlation:
    if correlation is None:
        return None
    automatic = isinstance(correlation, str) and correlation == "auto"
    if not automatic and not (isinstance(correlation, Real) and 0 <= float(correlation) < 1):
        raise ValueError(
            f'correlation must be None, "auto" or a number in [0, 1), got {correlation!r}.'
        )
    if not isinstance(estimator, FromNormals):
        raise TypeError(
            "correlation needs an estimator whose randomness is an array of standard normals: "
            "RandomEffects, or FromNormals. To convert yours, write it as fn(params, z), using z "
            "wherever it drew from rng (scipy.special.ndtr(z) is uniform), and pass "
            "FromNormals(fn, shape=lambda n: (groups, n)). ParticleFilter cannot be converted."
        )
    return "auto" if automatic else float(correlation) or None


def check_dimension(settings: Settings, names: list[str], dimension: int) -> None:
    """Refuse a covariance that does not match the step's variables."""
    cov = settings.walk.cov if settings.walk else None
    if cov is not None and len(cov) != dimension:
        raise ValueError(
            f"cov has shape {cov.shape}, but the step moves {dimension} values "
            f"({', '.join(names)}, flattened in that order), so it must be "
            f"{dimension} × {dimension}."
        )
