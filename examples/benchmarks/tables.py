"""The list of measurements, and the tables made from their results."""

import contextlib
import json
import platform
import re
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np

from examples import models, ordinary_models
from examples.benchmarks import catalogue
from examples.validation.harness import worst_z

#: For up to eight values of each variable: its quantiles at `LEVELS` and their effective sizes.
#: They come from long NUTS runs, on a non-centred form where the written one defeats NUTS.
REFERENCE = json.loads((Path(__file__).parent / "outside_reference.json").read_text())
LEVELS, WRONG = (0.05, 0.5, 0.95), 5
#: A job is stopped after so many seconds, and then has these figures.
LIMIT = 300
UNFINISHED = dict.fromkeys(("seconds", "refit", "sampling", "ess", "z"), np.nan)

WRITTEN, BOTH, SUMMED = ["as written"], ["as written", "non-centred"], ["summed"]
#: Each model's description, and the forms that nutpie gets.
OUTSIDE = {
    "eight_schools": ("meta-analysis", BOTH),
    "radon": ("linear mixed model", WRITTEN),
    "seeds": ("binomial GLMM", BOTH),
    "glmm1": ("Poisson GLMM", BOTH),
    # The non-centred form takes nutpie ten times longer.
    "election88": ("logistic GLMM, five factors", WRITTEN),
    "many_covariates": ("logistic GLMM, 200 covariates", WRITTEN),
    "lsat": ("Rasch model", WRITTEN),
    "irt_2pl": ("item response", BOTH),
    "gpcm": ("partial credit", WRITTEN),
    "bym2": ("disease map, 1,921 areas", WRITTEN),
    "gp_pois_regr": ("latent Gaussian process", WRITTEN),
    "accel_gp": ("heteroscedastic Gaussian process", WRITTEN),
    "prophet": ("trend and seasons", WRITTEN),
    "logistic_rhs": ("horseshoe regression", WRITTEN),
    "dogs": ("two parameters", WRITTEN),
}
DISCRETE = {
    "hmm_example": ("hidden Markov model", SUMMED),
    "mh": ("capture-recapture", SUMMED),
    "multi_occupancy": ("multi-species occupancy", SUMMED),
    "spatial_occupancy": ("occupancy with a CAR field", SUMMED),
    "overdispersed_counts": ("N-mixture with effects", SUMMED),
    "counts": ("N-mixture", SUMMED),
}
OWN = {
    "cbpp": ("binomial GLMM, 15 herds", WRITTEN),
    "respiratory": ("logistic GLMM", BOTH),
    "epilepsy": ("random slopes", WRITTEN),
    "grouse": ("three nested effects", WRITTEN),
    "aggression": ("crossed effects, 7,584 rows", BOTH),
    "sids": ("disease map, 100 areas", WRITTEN),
    "volatility": ("stochastic volatility", BOTH),
    "nutria": ("nonlinear population model", WRITTEN),
    "poisson_series": ("AR(1) counts, 10,000 times", WRITTEN),
}
#: A row is its label, our job, and the jobs of the peer by name. A job is (tool, function, ...).
FITS = {
    title: [
        (f"`{name}`: {text}", ("ours", "fit", name), {f: ("nutpie", "fit", name, f) for f in forms})
        for name, (text, forms) in group.items()
    ]
    for title, group in (("outside", OUTSIDE), ("discrete", DISCRETE), ("own", OWN))
}
FITS["jags"] = [
    (f"`{name}`", ("ours", "fit", name), {"JAGS": ("jags", "fit", name, "as written")})
    for name in DISCRETE
    if name != "spatial_occupancy"
]
#: Each model's description, and whether it has discrete variables, which nutpie cannot move.
HARD = {
    "twenty_indicators": ("variable selection", True),
    "fifty_indicators": ("the same", True),
    "five_hundred_indicators": ("the same, 200 rows", True),
    "spatial_recapture": ("90 animals with home ranges", True),
    "shares_by_plot": ("Dirichlet with a rare class", False),
    "large_field": ("CAR field of 10,000 values", False),
}
FITS["hard"] = [
    (
        f"`{name}`: {text}",
        ("ours", "fit", name),
        {"PyMC's default steps": ("ours", "by_default", name)}
        if is_discrete
        else {"nutpie": ("nutpie", "fit", name, "as written")},
    )
    for name, (text, is_discrete) in HARD.items()
]
FITS["estimators"] = [
    (
        "`volatility` by `ParticleFilter`",
        ("ours", "volatility"),
        {"pypomp": ("pypomp", "volatility")},
    ),
    (
        "`respiratory` by `RandomEffects`",
        ("ours", "respiratory", "stratified"),
        {f"nutpie, {form}": ("nutpie", "fit", "respiratory", form) for form in BOTH},
    ),
    (
        "`respiratory` by the paper's estimator",
        ("ours", "respiratory", "paper"),
        {"Algorithm 1": ("ours", "algorithm_1")},
    ),
    (
        '500 groups with `correlation="auto"`',
        ("ours", "synthetic", "correlated"),
        {"uncorrelated": ("ours", "synthetic", "uncorrelated")},
    ),
    ("`examples/influenza.py`", ("ours", "flu"), {}),
    ("`examples/seir.py`, an R₀ for each town", ("ours", "three_towns"), {}),
]
PARTS = [
    (
        "a filter pass: volatility, N = 100",
        ("ours", "filter_pass"),
        "pypomp",
        ("pypomp", "filter_pass", "0"),
    ),
    ("the same", ("ours", "filter_pass"), "particles", ("particles", "filter_pass")),
    (
        "a filter pass: SEIR, 168 steps, N = 200",
        ("ours", "seir_pass"),
        "pypomp",
        ("pypomp", "seir_pass"),
    ),
    (
        "a transition, if the estimator does nothing",
        ("ours", "transition", "default"),
        "`pm.Metropolis`",
        ("ours", "transition", "metropolis"),
    ),
    (
        "`grouse` just after installing, 2,000 draws",
        ("ours", "first_use"),
        "nutpie",
        ("nutpie", "first_use"),
    ),
]
GAINS = {
    ("ours", "draws_pass"): "a pass of binomial and Poisson draws, against NumPy's draws alone",
    ("ours", "spread", "two cores"): "one chain of a slow filter on two cores, against one",
    ("ours", "spread", "processes"): "one chain of a 20 ms sleep on 16 processes, against one",
    ("ours", "spread", "Dask"): "the same on 16 Dask workers",
    ("ours", "rounds", "100"): "the limit on 100 workers: calls per sequential round",
}
_ALL = [key for rows in FITS.values() for _, own, peers in rows for key in (own, *peers.values())]
_ALL += [key for _, own, _, peer in PARTS for key in (own, peer)]
JOBS = list(dict.fromkeys([*_ALL, *GAINS]))


def least_ess(draws):
    return min(float(az.ess(np.array(values))) for values in draws.values())


def _z_of_quantiles(draws, reference):
    """Compare the shares of draws below the reference's quantiles with their levels."""
    scores = []
    for label, (quantiles, sizes) in reference.items():
        for level, quantile, size in zip(LEVELS, quantiles, sizes, strict=True):
            below = (np.array(draws[label]) < quantile).astype(float)
            own = max(100, float(az.ess(below, method="mean")))
            error = np.sqrt(level * (1 - level) * (1 / own + 1 / size))
            scores.append(abs(below.mean() - level) / error)
    return max(scores)


def largest_z(name, draws):
    """Return the largest error against the reference, in Monte Carlo standard errors."""
    if name in REFERENCE:
        return _z_of_quantiles(draws, REFERENCE[name])
    if name in ("poisson_series", "flu", "three_towns", *HARD):  # which have no reference
        return np.nan
    if name == "synthetic":
        grid, y = np.linspace(-0.6, 0.6, 801), models.synthetic_data(500)
        logs = np.array([models.synthetic_log_likelihood(theta, y) for theta in grid])
        mean = np.average(grid, weights=(weights := np.exp(logs - logs.max())))
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        return worst_z(np.dstack([draws["theta[0]"]]), mean, sd)
    exact, (model, latent) = models.reference(name), getattr(ordinary_models, name)()
    names = [own for own in catalogue.continuous(model) if own not in latent]
    values = np.dstack([v for own in names for k, v in draws.items() if k.startswith(f"{own}[")])
    return worst_z(values, exact["mean"], exact["sd"], exact["reference_ess"])


def digest(key, figures):
    """Replace a job's draws by its time to an ESS of 400, and by their largest error."""
    if draws := figures.pop("draws", None):
        name = dict.fromkeys(("fit", "by_default"), key[-1 if key[0] == "ours" else -2])
        name["algorithm_1"] = "respiratory"
        figures |= {"ess": least_ess(draws), "z": largest_z(name.get(key[1], key[1]), draws)}
        figures["seconds"] = figures["before"] + figures["sampling"] * 400 / figures["ess"]
    return figures


def number(value):
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def duration(seconds):
    unit, size = next(pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= pair[1])
    return f"{number(seconds / size)} {unit}"


def with_range(values, unit=""):
    low, middle, high = map(number, np.quantile(values, [0, 0.5, 1]))
    return f"{middle}{unit} ({low}–{high})" if len(values) > 1 else f"{middle}{unit}"


def table(headings, rows, text_columns=1):
    rule = ["---"] * text_columns + ["---:"] * (len(headings) - text_columns)
    return "\n".join("| " + " | ".join(row) + " |" for row in (headings, rule, *rows))


def processor():
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(": ")[1] for line in lines if line.startswith("model name"))
    return platform.processor()


def _fits(rows, values):
    def is_wrong(key):
        return bool(values(key, "z").max() > WRONG)

    def is_unfinished(key):
        return bool(np.isnan(values(key)).any())

    def cell(key):
        if is_unfinished(key):
            return f"stopped at {LIMIT}"
        marks = " †" if is_wrong(key) else ""
        marks += " ‡" if np.median(values(key, "ess")) < 400 else ""
        return with_range(values(key)) + marks

    def rank(pair):
        return is_unfinished(pair[1]), is_wrong(pair[1]), np.median(values(pair[1]))

    lines, ratios = [], []
    for label, own, peers in rows:
        if not peers:
            lines.append([label, "none", cell(own), "", "", "", ""])
            continue
        form, peer = min(peers.items(), key=rank)
        form += " (best of two)" if len(peers) > 1 else ""
        gains = ["", "", ""]
        if not (is_wrong(own) or is_unfinished(own) or is_unfinished(peer)):
            ratio = values(peer) / values(own)
            ratios.append(np.median(ratio))
            # pypomp keeps no cache, so each of its fits is a first one.
            refits = [values(k, "seconds" if k[0] == "pypomp" else "refit") for k in (peer, own)]
            kept = [values(key, "sampling") / values(key, "ess") for key in (peer, own)]
            others = (f"{number(np.median(a / b))}×" for a, b in (refits, kept))
            gains = [with_range(ratio, "×"), *others]
        lines.append([label, form, cell(own), cell(peer), *gains])
    headings = ["model", "the peer's form", "pymc_apm, s", "peer, s", "faster by"]
    headings += ["in a refit", "after warm-up"]
    return table(headings, lines, text_columns=2), ratios


def rewrite(page, results, versions):
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` on the page."""

    def values(key, field="seconds"):
        return np.array([figures[field] for figures in results[key]])

    texts = {}
    for title, rows in FITS.items():
        texts[title], ratios = _fits(rows, values)
        if title in ("outside", "discrete", "own"):
            texts[title] += (
                f"\n\nOver the models with a ratio, its median is {with_range(ratios, '×')}."
            )
    parts = [
        [
            label,
            name,
            *(duration(np.median(values(k))) for k in (own, peer)),
            with_range(values(peer) / values(own), "×"),
        ]
        for label, own, name, peer in PARTS
    ]
    texts["parts"] = table(["work", "peer", "pymc_apm", "peer's time", "faster by"], parts, 2)
    gains = [[label, with_range(values(key, "gain"), "×")] for key, label in GAINS.items()]
    texts["gains"] = table(["work", "faster by"], gains)
    tools = ", ".join(f"{k} {v}" for k, v in {"PyMC": version("pymc"), **versions}.items())
    repeats = len(results[JOBS[0]])
    entry = f"the median of {repeats} repeats, with their range" if repeats > 1 else "from one run"
    texts["machine"] = (
        f"Each entry is {entry}. "
        f"Measured on: {processor()}, Python {platform.python_version()}, {tools}."
    )
    text = page.read_text("utf-8")
    for name, own in texts.items():
        pattern = rf"(?s)(<!-- {name} -->).*?(<!-- end -->)"
        text = re.sub(pattern, lambda found, own=own: f"{found[1]}\n\n{own}\n\n{found[2]}", text)
    page.write_text(text, "utf-8")
