"""The noise in the tails: learning N(θ), and noticing where no allowed N will do.

The log of the N that each of the `probes` needs is regressed on the features of a `ParticleRule`.
As N rises there, the draws reach further, and so do the next probes.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.mcmc.particle_rule import ParticleRule
from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.inherited import EarlierRun
from pymc_apm.warmup.noise import NoiseModel
from pymc_apm.warmup.probes import Probes
from pymc_apm.warmup.run import Run
from pymc_apm.warmup.sample import Sample

UNTAMED = 2.5  # noise at which a chain hardly ever enters, or leaves
_SIGNIFICANT = 3.3  # standard errors, for one of about 6 d candidates
_POWER = 0.9  # a little more noise is allowed where it costs most and matters least
#: The most N, over the most at any probe. The axes' terms add up in the corners, where a few
#: proposals would otherwise take half of a run's time. Case: examples/seir.py.
_BEYOND_PROBES = 3.0
_ROUNDS_KEPT = 4
#: Of a warm start's draws: the factor on N that counts as raised; how many such draws are taken for
#: each parameter; and the variance of the log N that each stands for.
_RAISED, _INHERITED, _INHERITED_VARIANCE = 1.6, 12, 0.3
_NOISIER = 1.7  # than the centre, for a tail to be to blame
_NEAR_CAP = 1.5  # a factor on N
_LEAST_RISE = 0.4  # in log N at any probe, for a rule to be worth having
#: Any variance this far below the target is as good as none.
_LOG_QUIET = -2.0


@dataclass
class TailNoise:
    """Measurements of the N that points need for the target noise."""

    positions: list[Array] = field(default_factory=list)
    #: For each position: the log of that N, its variance, and the round.
    needs: list[Array] = field(default_factory=list)
    rounds: int = 0
    untamed: str = ""  # the tails that are too noisy, in words

    def update(
        self,
        run: Run,
        tuning: Tuning,
        probes: Probes,
        sample: Sample,
        centre: Array,
        model: NoiseModel | None,
    ) -> tuple[Tuning, float]:
        """Refit the rule if the noise has a ``model``; give the most log N moved, or may."""
        self.rounds += 1
        sampler, most = run.sampler, run.settings.max_particles if model else 1
        points, before, dimension = probes.points, probes.particles, centre.size
        exponent = float(np.clip(model.exponent, 0.7, 2)) if model else 1.0
        if model and run.options.varies_n:
            self._note(probes, tuning.target_sigma, exponent)
            excess = max(model.log_variance - 2 * math.log(tuning.target_sigma), _LOG_QUIET)
            rule = self._fit(tuning.n_particles, sample, centre, min(excess, 0.0) / exponent, most)
            if rule:
                fit, rng = tuning.proposal.fit, sampler.stream.generator()
                draws = fit.draw(1000, rng) if fit else sample.points
                edges, budget = points[: 2 * dimension], run.options.tail_budget
                rule = _within_budget(rule, tuning.n_particles, budget, draws, edges)
            tuning = replace(tuning, rule=rule)
        after = np.array([tuning.particles_at(point) for point in points])

        left = (probes.sigmas * (before / after) ** (exponent / 2))[: 2 * dimension]
        is_capped = after[: left.size] >= (tuning.rule.most if tuning.rule else most) / _NEAR_CAP
        worst = np.flatnonzero(
            (left > max(UNTAMED, _NOISIER * tuning.sigma_hat))
            & (is_capped | (self.rounds > _ROUNDS_KEPT))
        )
        # One noisy point that more particles might cure is no verdict yet, so warm-up must go on.
        is_open = not self.untamed and not is_capped[worst].all()
        worst = worst[np.argsort(-left[worst])]
        names = (sampler.target.name_tail(k % dimension, points[k], centre) for k in worst[:3])
        self.untamed = " and ".join(names)
        moved = float(np.abs(np.log(after / before))[: 2 * dimension].max())
        return tuning, math.inf if is_open else moved

    def inherit(self, run: Run, n: int, earlier: EarlierRun, sample: Sample) -> ParticleRule | None:
        """Return the rule that an earlier run's draws show, and count them as measurements."""
        if not (run.settings.learns_particles and earlier.particles.size):
            return None
        # A run's chains differ in their N at the centre, and those draws say nothing of the tails.
        raised = np.flatnonzero(earlier.particles > _RAISED * n)
        for row in raised[:: raised.size // (_INHERITED * run.dimension) + 1]:
            self.positions.append(earlier.positions[row])
            self.needs.append(np.array([math.log(earlier.particles[row]), _INHERITED_VARIANCE, 0]))
        return self._fit(n, sample, sample.mean(sample.points), 0.0, run.settings.max_particles)

    def _note(self, probes: Probes, target: float, exponent: float) -> None:
        """Keep what the probes need. The log of a sample variance is that of a χ², hence the ψ."""
        for point, n, _, sigma, count in zip(*probes, strict=True):
            if not np.isnan(sigma):
                half = (count - 1) / 2
                excess = 2 * math.log(max(sigma / target, 1e-9) * half**0.5) - special.psi(half)
                need = math.log(n) + min(max(excess, _LOG_QUIET) / exponent, 5.0)
                variance = special.polygamma(1, half) / exponent**2
                self.positions.append(point)
                self.needs.append(np.array([need, variance, self.rounds]))
        recent = [k for k, need in enumerate(self.needs) if need[2] > self.rounds - _ROUNDS_KEPT]
        self.positions = [self.positions[k] for k in recent]
        self.needs = [self.needs[k] for k in recent]

    def _fit(
        self, n: int, sample: Sample, centre: Array, slack: float, most: int
    ) -> ParticleRule | None:
        if not self.needs:
            return None
        positions, (needs, variances, _) = np.array(self.positions), np.array(self.needs).T
        spread = sample.centre_and_spread()[1]
        z = (positions - centre) / spread
        limits = z.min(axis=0) - 0.5, z.max(axis=0) + 0.5
        rule = ParticleRule(centre, spread, *limits, np.zeros(0), slack, most)
        coefficients = _select(rule.features(positions), needs - math.log(n) - slack, variances)
        rule = replace(rule, coefficients=_POWER * coefficients)
        highest = min(rule.log_factors(positions).max(), 30)
        most = min(most, round(_BEYOND_PROBES * n * math.exp(highest)))
        return replace(rule, most=most) if highest >= _LEAST_RISE else None


def _within_budget(
    rule: ParticleRule, n: int, budget: float, draws: Array, edges: Array
) -> ParticleRule:
    """Cap N so that the proposals' mean stays affordable, but only beyond the measured edges."""
    factors = np.exp(np.clip(rule.log_factors(draws), 0, 30))
    cap, least = rule.most / n, math.exp(min(rule.log_factors(edges).max(), 30)) / _NEAR_CAP
    while cap > least and np.minimum(factors, cap).mean() > budget:
        cap *= 0.8
    return replace(rule, most=round(n * cap))


def _select(features: Array, needs: Array, variances: Array) -> Array:
    """Regress on the features, taking in only what stands out from chance, a shape at a time."""
    dimension = features.shape[1] // 4
    # Linear across an axis, linear or square on one side, square on both, and square along all.
    shapes = np.array(
        [[1, -1, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 1]]
    )
    shapes = np.vstack([np.kron(shapes, np.eye(dimension)), np.repeat([0, 0, 1, 1], dimension)])
    candidates, rest = features @ shapes.T / np.sqrt(variances)[:, None], needs / np.sqrt(variances)
    columns, target = candidates.copy(), rest.copy()
    chosen: list[int] = []
    while len(chosen) < len(needs) / 2:
        lengths = np.linalg.norm(columns, axis=0)
        scores = np.abs(rest @ columns) / np.maximum(lengths, 1e-3)
        best = int(scores.argmax())
        scatter = math.sqrt(
            max(1.0, (rest @ rest - scores[best] ** 2) / max(len(needs) - len(chosen) - 1, 1))
        )
        if scores[best] < _SIGNIFICANT * min(scatter, 1.5):
            break
        chosen.append(best)
        unit = columns[:, best] / lengths[best]
        rest, columns = rest - unit * (unit @ rest), columns - np.outer(unit, unit @ columns)
    return (
        np.linalg.lstsq(candidates[:, chosen], target)[0] @ shapes[chosen]
        if chosen
        else 0.0 * shapes[0]
    )
