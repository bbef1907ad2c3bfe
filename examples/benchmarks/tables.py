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
    ("ours", "respiratory", "stratified"): "**pymc_apm**",
    ("ours", "respiratory", "paper"): "pymc_apm, the paper's estimator",
    ("ours", "algorithm_1", "stratified"): "Algorithm 1",
    ("ours", "algorithm_1", "paper"): "Algorithm 1, the paper's estimator",
    ("nutpie", "respiratory"): "nutpie, non-centred",
    ("ours", "volatility"): "**pymc_apm**",
    ("nutpie", "volatility", "non-centred"): "nutpie, non-centred",
    ("nutpie", "volatility", "centred"): "nutpie, centred",
    ("pypomp", "volatility", "150", "0"): "pypomp, N = 150",
    ("ours", "long_synthetic", "correlated"): '**pymc_apm**, `correlation="auto"`',
    ("ours", "long_synthetic", "uncorrelated"): "pymc_apm, uncorrelated",
}
TIMINGS = {
    ("ours", "filter_pass"): "One filter pass, T = 750, N = 100: pymc_apm",
    ("pypomp", "filter_pass", "0"): "the same: pypomp",
    ("particles", "filter_pass"): "the same: particles",
    ("ours", "default_run", "warm"): "Default respiratory run, model to result: pymc_apm",
    ("nutpie", "default_run", "warm"): "the same: nutpie",
    ("ours", "default_run", "cold"): "The same with empty compiler caches: pymc_apm",
    ("nutpie", "default_run", "cold"): "the same: nutpie",
    ("ours", "transition", "default"): "Own cost per transition: APM",
    ("ours", "transition", "single"): "the same: APM with `steps_per_draw=1`",
    ("ours", "transition", "metropolis"): "the same: `pm.Metropolis`",
}
SCALINGS = [("ours", "scaling", what) for what in ("groups", "time steps", "draws")]
JOBS = [*SAMPLERS, *TIMINGS, *SCALINGS]
STUDIES = {"algorithm_1": "respiratory", "long_synthetic": "synthetic, T = 2,000"}


def exact_moments(name):
    if name != "long_synthetic":
        exact = models.reference(STUDIES.get(name, name))
        return exact["mean"], exact["sd"], exact["reference_ess"]
    grid, y = np.linspace(-0.4, 0.4, 801), models.synthetic_data(2000)
    logs = np.array([models.synthetic_log_likelihood(theta, y) for theta in grid])
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def digest(name, figures):
    """Replace a job's draws by their rates, and by their distance from the exact posterior."""
    if "draws" in figures:
        draws = np.array(figures.pop("draws"))
        ess = float(bulk_ess(draws).min())
        figures["after"] = ess / figures["sampling"]
        figures["overall"] = ess / (figures["sampling"] + figures["warmup"])
        figures["z"] = worst_z(draws, *exact_moments(name))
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


def target_rows(median):
    def best(field, *prefix, pick=max):
        return pick(median(key, field) for key in JOBS if key[: len(prefix)] == prefix)

    def rate(*prefix):
        return best("after", *prefix)

    def seconds(*prefix):
        return best("seconds", *prefix, pick=min)

    ratios = [
        ("Respiratory ESS/s, against nutpie", 3,
         rate("ours", "respiratory", "stratified") / rate("nutpie", "respiratory")),
        *((f"Default respiratory run, {caches} caches, against nutpie", 1,
           seconds("nutpie", "default_run", caches) / seconds("ours", "default_run", caches))
          for caches in ("warm", "cold")),
        *((f"Volatility ESS/s, against {peer}", least,
           rate("ours", "volatility") / rate(peer, "volatility"))
          for peer, least in (("pypomp", 10), ("nutpie", 3))),
        *((f"One filter pass, against {peer}", least,
           seconds(peer, "filter_pass") / seconds("ours", "filter_pass"))
          for peer, least in (("pypomp", 3), ("particles", 40))),
        *((f"Respiratory ESS/s, against Algorithm 1, both with the {kind} estimator", 5,
           rate("ours", "respiratory", kind) / rate("ours", "algorithm_1", kind))
          for kind in ("stratified", "paper")),
        ("Synthetic ESS/s, correlated against uncorrelated", 15,
         rate("ours", "long_synthetic", "correlated")
         / rate("ours", "long_synthetic", "uncorrelated")),
        *((f"Cost per transition{label}, against `pm.Metropolis`", 4,
           seconds("ours", "transition", "metropolis") / seconds("ours", "transition", kind))
          for kind, label in (("default", ""), ("single", " at `steps_per_draw=1`"))),
    ]  # fmt: skip
    return [
        [label, f"{number(ratio)}×", f"{least}×" + " **missed**" * (ratio < least)]
        for label, least, ratio in ratios
    ]


def write(results, versions, repeats):
    def values(key, field):
        return [figures[field] for figures in results[key]]

    def median(key, field):
        return float(np.median(values(key, field)))

    samplers = [
        [
            STUDIES.get(key[1], key[1]),
            label,
            number(median(key, "after")),
            "–".join(number(pick(values(key, "after"))) for pick in (min, max)),
            number(median(key, "overall")),
            f"{median(key, 'compile'):.1f}",
            f"{max(values(key, 'z')):.1f}",
        ]
        for key, label in SAMPLERS.items()
    ]
    timings = [[label, duration(median(key, "seconds"))] for key, label in TIMINGS.items()]
    scalings = [
        [key[2], *(f"{median(key, f):.1f}×" for f in ("time", "memory"))] for key in SCALINGS
    ]
    tools = ", ".join(
        f"{name} {number}" for name, number in {"PyMC": version("pymc"), **versions}.items()
    )
    headings = ["model", "sampler", "ESS/s", "range", "with warm-up", "compile, s", "largest z"]
    parts = [
        f"Medians of {repeats} repeats on one core: {processor()}, "
        f"Python {platform.python_version()}, {tools}.",
        table(["comparison", "pymc_apm is faster by", "aim"], target_rows(median)),
        table(headings, samplers, text_columns=2),
        table(["work", "time"], timings),
        table(["ten times the", "time", "peak memory"], scalings),
    ]
    return "\n\n".join(parts) + "\n"
