"""The list of measurements, and the tables made from their results."""

import contextlib
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np

from examples import models
from examples.validation.harness import bulk_ess, worst_z

# (tool, job, variant...) and its label. A peer is judged by its best variant.
SAMPLERS = {
    ("ours", "ordinary", "respiratory"): "**pymc_apm**",
    ("ours", "respiratory", "stratified"): "pymc_apm, `RandomEffects`",
    ("ours", "respiratory", "paper"): "pymc_apm, the paper's estimator",
    ("ours", "algorithm_1", "paper"): "Algorithm 1, the paper's estimator",
    ("nutpie", "respiratory"): "nutpie, non-centred",
    ("ours", "ordinary", "volatility"): "**pymc_apm**",
    ("ours", "volatility"): "pymc_apm, `ParticleFilter`",
    ("nutpie", "volatility", "non-centred"): "nutpie, non-centred",
    ("nutpie", "volatility", "centred"): "nutpie, centred",
    ("pypomp", "volatility", "150", "0"): "pypomp, N = 150",
    **{
        (tool, "ordinary", name): label
        for name in ("cbpp", "epilepsy", "grouse", "aggression", "sids", "1000", "10000")
        for tool, label in (("ours", "**pymc_apm**"), ("nutpie", "nutpie"))
    },
    ("ours", "ordinary", "nutria"): "**pymc_apm**",
    ("ours", "ordinary", "counts"): "**pymc_apm**",
    ("ours", "pymc_default", "counts"): "PyMC's default",
    ("ours", "long_synthetic", "correlated"): '**pymc_apm**, `correlation="auto"`',
    ("ours", "long_synthetic", "uncorrelated"): "pymc_apm, uncorrelated",
}
TIMINGS = {
    ("ours", "filter_pass"): "One filter pass, T = 750, N = 100: pymc_apm",
    ("pypomp", "filter_pass", "0"): "the same: pypomp",
    ("particles", "filter_pass"): "the same: particles",
    ("ours", "seir_pass", "natural"): "One SEIR pass, 12 weeks of 14 steps, N = 200: pymc_apm",
    ("ours", "seir_pass", "by hand"): "the same, written by hand for Numba",
    ("pypomp", "seir_pass"): "the same: pypomp",
    ("ours", "default_run", "warm"): "Default respiratory run, model to result: pymc_apm",
    ("nutpie", "default_run", "warm"): "the same: nutpie",
    ("ours", "default_run", "cold"): "The same with empty compiler caches: pymc_apm",
    ("nutpie", "default_run", "cold"): "the same: nutpie",
    ("ours", "transition", "default"): "Own cost per transition: APM",
    ("ours", "transition", "single"): "the same: APM with `steps_per_draw=1`",
    ("ours", "transition", "metropolis"): "the same: `pm.Metropolis`",
}
#: With the field, and the seconds that it should stay under.
LIMITS = {
    ("ours", "derive", "warm"): ("From the grouse model to its first draws", "seconds", 5),
    ("ours", "derive", "cold"): ("The same with empty compiler caches", "seconds", 20),
    ("ours", "ordinary", "nutria"): ("Nutria, from model to result", "whole", 60),
    ("ours", "fitting"): (
        "Fitting in a default run at d ≤ 10, worst of four targets",
        "seconds",
        1,
    ),
}
SCALINGS = [
    ("ours", "scaling", what)
    for what in ("rows", "rows, analysis", "latent series", "groups", "time steps", "draws")
]
#: With the aim, if there is one.
GAINS = {
    ("ours", "draws_pass"): ("A pass of binomial and Poisson draws, against NumPy's draws", 2.5),
    ("ours", "spread", "two cores"): ("One chain of a slow filter on two cores, against one", 1.6),
    ("ours", "spread", "processes"): ("One chain of a 20 ms sleep on 16 processes, against one", 6),
    ("ours", "spread", "Dask"): ("The same on 16 Dask workers", 6),
    ("ours", "rounds", "100"): ("The limit on 100 workers: calls per sequential round", None),
    ("ours", "rounds", "1000"): ("The limit on 1,000 workers", None),
}
JOBS = list(dict.fromkeys([*SAMPLERS, *TIMINGS, *LIMITS, *SCALINGS, *GAINS]))
LABELS = {
    "long_synthetic": "synthetic, T = 2,000",
    "1000": "Poisson AR(1), T = 1,000",
    "10000": "Poisson AR(1), T = 10,000",
}


def study_of(key):
    if key[1] in ("ordinary", "pymc_default"):
        return key[2]
    return "respiratory" if key[1] == "algorithm_1" else key[1]


def exact_moments(name):
    if name != "long_synthetic":
        exact = models.reference(name)
        return exact["mean"], exact["sd"], exact["reference_ess"]
    grid, y = np.linspace(-0.4, 0.4, 801), models.synthetic_data(2000)
    logs = np.array([models.synthetic_log_likelihood(theta, y) for theta in grid])
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def digest(key, figures):
    """Replace a job's draws by their rates, and by their distance from the exact posterior."""
    if "draws" in figures:
        draws = np.array(figures.pop("draws"))
        ess = float(bulk_ess(draws).min())
        figures["after"] = ess / figures["sampling"]
        figures["overall"] = ess / (figures["sampling"] + figures["warmup"])
        name = study_of(key)
        figures["z"] = np.nan if name.isdigit() else worst_z(draws, *exact_moments(name))
        figures["whole"] = figures["compile"] + figures["warmup"] + figures["sampling"]
        figures["ess"] = ess
    return figures


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}" if value >= 10 else f"{value:#.2g}"


def duration(seconds):
    unit, size = next(pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= pair[1])
    return f"{number(seconds / size)} {unit}"


def table(headings, rows, text_columns=1):
    rule = ["---"] * text_columns + ["---:"] * (len(headings) - text_columns)
    return "\n".join("| " + " | ".join(row) + " |" for row in (headings, rule, *rows))


def processor():
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(": ")[1] for line in lines if line.startswith("model name"))
    return platform.processor()


def ratios_of(figures):
    """Return each comparison of one repeat as (label, aim, ratio)."""

    def best(field, *prefix, pick=max):
        return pick(figures[key][field] for key in JOBS if key[: len(prefix)] == prefix)

    def rate(*prefix):
        return best("after", *prefix)

    def seconds(*prefix):
        return best("seconds", *prefix, pick=min)

    def derived(name):
        return rate("ours", "ordinary", name)

    return [
        (
            "Counts ESS/s, against PyMC's default",
            200,
            derived("counts") / rate("ours", "pymc_default"),
        ),
        *(
            (
                f"{LABELS.get(name, name.capitalize())} ESS/s, against nutpie",
                least,
                derived(name) / rate("nutpie", "ordinary", name),
            )
            for name, least in (
                ("cbpp", None),
                ("epilepsy", 3),
                ("grouse", 3),
                ("aggression", 3),
                ("sids", None),
                ("1000", 10),
                ("10000", 10),
            )
        ),
        *(
            (f"{name.capitalize()} ESS/s, against {peer}", least, derived(name) / rate(peer, name))
            for name, peer, least in (
                ("respiratory", "nutpie", 2),
                ("volatility", "nutpie", 25),
                ("volatility", "pypomp", 60),
            )
        ),
        *(
            (
                f"{name.capitalize()} ESS/s with warm-up, against nutpie",
                least,
                best("overall", "ours", "ordinary", name) / best("overall", "nutpie", *peer),
            )
            for name, peer, least in (
                ("respiratory", ["respiratory"], 3),
                ("cbpp", ["ordinary", "cbpp"], 1),
            )
        ),
        (
            "`RandomEffects` ESS/s with warm-up, against nutpie",
            3,
            best("overall", "ours", "respiratory", "stratified")
            / best("overall", "nutpie", "respiratory"),
        ),
        (
            "`RandomEffects` ESS/s, against nutpie",
            3,
            rate("ours", "respiratory", "stratified") / rate("nutpie", "respiratory"),
        ),
        *(
            (
                f"Default respiratory run, {caches} caches, against nutpie",
                1,
                seconds("nutpie", "default_run", caches) / seconds("ours", "default_run", caches),
            )
            for caches in ("warm", "cold")
        ),
        *(
            (
                f"`ParticleFilter` ESS/s on volatility, against {peer}",
                least,
                rate("ours", "volatility") / rate(peer, "volatility"),
            )
            for peer, least in (("pypomp", 10), ("nutpie", 3))
        ),
        *(
            (
                f"One filter pass, against {peer}",
                least,
                seconds(peer, "filter_pass") / seconds("ours", "filter_pass"),
            )
            for peer, least in (("pypomp", 3), ("particles", 40))
        ),
        (
            "One SEIR pass, against pypomp",
            4,
            seconds("pypomp", "seir_pass") / seconds("ours", "seir_pass", "natural"),
        ),
        (
            "One SEIR pass, natural code against hand-written",
            0.77,
            seconds("ours", "seir_pass", "by hand") / seconds("ours", "seir_pass", "natural"),
        ),
        (
            "Respiratory ESS/s, against Algorithm 1, both with the paper's estimator",
            5,
            rate("ours", "respiratory", "paper") / rate("ours", "algorithm_1"),
        ),
        (
            "Synthetic ESS/s, correlated against uncorrelated",
            15,
            rate("ours", "long_synthetic", "correlated")
            / rate("ours", "long_synthetic", "uncorrelated"),
        ),
        *(
            (
                f"Cost per transition{label}, against `pm.Metropolis`",
                4,
                seconds("ours", "transition", "metropolis") / seconds("ours", "transition", kind),
            )
            for kind, label in (("default", ""), ("single", " at `steps_per_draw=1`"))
        ),
        *((label, least, figures[key]["gain"]) for key, (label, least) in GAINS.items()),
    ]


def target_rows(results, repeats):
    """Compare within each repeat, since the machine's speed drifts between them."""
    each = [ratios_of({key: runs[k] for key, runs in results.items()}) for k in range(repeats)]
    for found in zip(*each, strict=True):
        label, least, _ = found[0]
        low, middle, high = np.quantile([ratio for *_, ratio in found], [0, 0.5, 1])
        aim = f"{least}×" + " **missed**" * int(middle < least) if least else ""
        yield [label, f"{number(middle)}×", f"{number(low)} to {number(high)}", aim]


def write(results, versions):
    def values(key, field):
        return [figures[field] for figures in results[key]]

    def median(key, field):
        return float(np.median(values(key, field)))

    samplers = [
        [
            LABELS.get(study_of(key), study_of(key)),
            label,
            f"{median(key, 'whole'):.1f}",
            number(median(key, "ess")),
            number(median(key, "after")),
            number(median(key, "overall")),
            f"{median(key, 'compile'):.1f}",
            f"{max(values(key, 'z')):.1f}".replace("nan", ""),
        ]
        for key, label in SAMPLERS.items()
    ]
    timings = [[label, duration(median(key, "seconds"))] for key, label in TIMINGS.items()]
    limits = [
        [
            label,
            duration(seconds := median(key, field)),
            f"{most} s" + " **missed**" * (seconds > most),
        ]
        for key, (label, field, most) in LIMITS.items()
    ]
    scalings = [
        [key[2], *(f"{median(key, f):.1f}×" for f in ("time", "memory"))] for key in SCALINGS
    ]
    tools = ", ".join(
        f"{name} {number}" for name, number in {"PyMC": version("pymc"), **versions}.items()
    )
    headings = [
        "model",
        "sampler",
        "model to result, s",
        "ESS",
        "ESS/s",
        "with warm-up",
        "compile, s",
        "largest z",
    ]
    repeats = min(map(len, results.values()))
    summary = f"Medians of {repeats} repeats" if repeats > 1 else "One repeat"
    parts = [
        f"{summary} on one core: {processor()}, Python {platform.python_version()}, {tools}.",
        table(headings, samplers, text_columns=2),
        table(["comparison", "faster by", "range", "aim"], target_rows(results, repeats)),
        table(["work", "time", "limit"], limits),
        table(["work", "time"], timings),
        table(["ten times the (aim: linear)", "time", "peak memory"], scalings),
    ]
    return "\n\n".join(parts) + "\n"
