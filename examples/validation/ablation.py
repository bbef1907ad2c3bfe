"""Switch off each device of the warm-up in turn, and print the table of ablation.md.

A case needs a device if, without it, two more of its runs are wrong, its worst run has half the
ESS, or an effective draw costs `DEARER` times the calls or the particles. Calls are those of the
estimator and of the gradient. Each device is tried on the case that pymc_apm/warmup/options.py
names. To see whether devices can go, switch them off --together on --cases all, with 20 seeds: one
may matter in one run of ten.
"""

import argparse
import functools
import logging
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples.validation import cases, guided_cases, harness
from pymc_apm.chain.chain import Chain
from pymc_apm.mcmc.settings import Settings
from pymc_apm.step.core import core_of
from pymc_apm.warmup.options import Options

DEARER, LEAST_ESS = 1.3, 200
GIVE_UP = 5  # a run stops at so many times the usual cost, and counts as that

#: Each device by its option: the value that switches it off, and the case that needs it.
DEVICES = {
    "climbs_by_gradient": (False, "guided_normal"),
    "uses_trajectories": (False, "sixty_dimensions"),
    "giving_up_margin": (math.inf, "guided_funnel"),
    "measures_scales": (False, "in_dollars"),
    "searches_along_path": (False, "far_along_a_valley, correlated"),
    "allows_for_zeros": (False, "simulator_hits"),
    "unconfirmed_fall": (math.inf, "false_mode_by_rounding"),
    "most_quadratic_fits": (0, "thirty_dimensions"),
    "most_restarts": (0, "two_modes"),
    "power_of_components": (0.0, "banana, correlated"),
    "easy_inefficiency": (0.0, "guided_normal"),
    "long_tail": (math.inf, "guided_long_tail"),
    "long_look": (Options().usual_look, "funnel"),
    "mixture_sizes": ((), "banana"),
    "fits_skew": (False, "skewed"),
    "leans_on_mode": (False, "thirty_dimensions"),
    "wide_share": (0.0, "shoulder"),
    "favours_tails": (False, "heavy_tails, correlated"),
    "uncovered": (math.inf, "funnel"),
    "tunes_walk": (False, "heavy_tails, correlated"),
    "widens_prior_guard": (False, "far_in_the_tail_of_the_prior"),
    "least_prior_guard": (100.0, "false_mode_by_rounding"),
    "holds_n_while_climbing": (False, "noisy_start_of_an_importance_sampler"),
    "avoids_empty_centre": (False, "ring"),
    "learns_exponent": (False, "noise_falls_fast"),
    "repeats_lucky_estimates": (False, "rare_huge_weights"),
    "most_understatement": (1.0, "rare_huge_weights"),
    "recognises_averages": (False, "abc_gaussian_kernel"),
    "varies_n": (False, "noise_grows_in_one_tail"),
    "tail_budget": (math.inf, "noise_grows_in_one_tail"),
    "balances_correlation": (False, "banana, correlated"),
    "acceptance_aims": ((0.8,), "sparse_means"),
    "fits_metric": (False, "wide_funnel"),
    "compares_metrics": (False, "misleading_mode"),
    "most_tilts": (0, "biased_surrogate"),
    "widest_error": (0.0, "false_hill"),
}
#: Four seeds show what most devices do. These matter in few runs, or each run is long.
SEEDS = {
    **dict.fromkeys(("allows_for_zeros", "holds_n_while_climbing", "acceptance_aims"), 16),
    **dict.fromkeys(("long_look", "uncovered"), 64),
    **{"giving_up_margin": 8, "wide_share": 12, "most_understatement": 20, "long_tail": 40},
    "compares_metrics": 2,
    "least_prior_guard": 12,
}
NAMES = [*cases.CASES, *(f"{name}, correlated" for name in cases.CORRELATED), *guided_cases.CASES]


@functools.cache
def built(name):
    """Return what a case's chain takes, its start, and what makes its positions uniform."""
    if name in guided_cases.CASES:
        case = guided_cases.CASES[name]()
        return (
            (case.target(), case.estimator(), Settings()),
            np.zeros(case.dimension),
            case.to_uniform,
        )
    model, step, to_uniform = cases.build(name.split(",")[0], correlated="," in name)
    core = core_of(step)

    def of_positions(positions):
        params = [[core.target.evaluate(at)[1] for at in chain] for chain in positions]
        posterior = {
            key: [[draw[key] for draw in chain] for chain in params] for key in params[0][0]
        }
        return to_uniform(SimpleNamespace(posterior=posterior))

    start = core.target.flatten(model.initial_point())
    return (core.target, core.estimator, core.settings), start, of_positions


def one_run(name, seed, options, limits):
    """Run two bare chains; return whether they are right, their ESS, and their two costs."""
    (problem, start, to_uniform), costs, chains = built(name), np.zeros(2), []

    def counted(method, n_of):
        def call(*arguments):
            costs[:] += 1, n_of(*arguments)
            if (costs > limits).any():
                raise TimeoutError
            return method(*arguments)

        return call

    def draw():
        gradients = chain.draw()["gradient_calls"]
        costs[0] += gradients
        return chain.sampler.state.position

    for number in range(2):
        chain = Chain(*problem, options=options)
        likelihood = chain.likelihood
        likelihood.estimate = counted(likelihood.estimate, lambda params, n, *_: n)
        likelihood.estimate_from = counted(likelihood.estimate_from, lambda params, u, n, _: n)
        chain.start(start, [seed, number])
        for _ in range(1000):
            draw()
        chain.stop_tuning()
        chains.append([draw() for _ in range(1000)])
    uniforms = to_uniform(np.array(chains))
    uniforms = uniforms[..., :: 1 + uniforms.shape[2] // 13]  # judging them all would take longest
    ess = harness.bulk_ess(uniforms).min()
    is_right = ess >= LEAST_ESS and harness.worst_z_of_uniforms(uniforms) < harness.Z_LIMIT
    return np.array([is_right, np.nan_to_num(ess, nan=1), *costs])


@functools.cache
def outcome(devices, name, seed):
    usual = outcome((), name, seed) if devices else np.full(4, np.inf)
    options = Options(**{device: DEVICES[device][0] for device in devices})
    try:
        return one_run(name, seed, options, GIVE_UP * usual[2:])
    except TimeoutError:
        return usual * [1, 1, GIVE_UP, GIVE_UP]


def loss(devices, name, seeds):
    """Return the further wrong runs without some devices, and the factors on ESS and costs."""
    on, off = (np.array([outcome(d, name, seed) for seed in seeds]) for d in ((), devices))
    ratios = off[:, 2:] / on[:, 2:] * on[:, 1:2] / off[:, 1:2]
    least_ess = off[:, 1].min() / on[:, 1].min()
    return on[:, 0].sum() - off[:, 0].sum(), least_ess, *np.exp(np.log(ratios).mean(axis=0))


def is_needed(wrong, least_ess, calls, particles):
    return wrong >= 2 or least_ess <= 0.5 or max(calls, particles) >= DEARER


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("devices", nargs="*", default=list(DEVICES))
    parser.add_argument("--seeds", type=int, help="by default, as many as each device needs")
    parser.add_argument("--together", action="store_true")
    parser.add_argument("--cases", nargs="+", choices=["all", *NAMES])
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| option | case | seeds | more wrong runs | least ESS | calls | particles | needed |")
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: | --- |")
    together = [tuple(arguments.devices)] if arguments.together else zip(arguments.devices)
    for devices in together:
        names, label = arguments.cases or [DEVICES[devices[0]][1]], "`, `".join(devices)
        seeds = arguments.seeds or SEEDS.get(devices[0], 4)
        for name in NAMES if "all" in names else names:
            wrong, least_ess, calls, particles = found = loss(devices, name, range(seeds))
            cells = f"{seeds} | {wrong:.0f} | {least_ess:.2f}× | {calls:.2f}× | {particles:.2f}×"
            verdict = "yes" if is_needed(*found) else "no"
            print(f"| `{label}` | {name.replace('_', ' ')} | {cells} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
