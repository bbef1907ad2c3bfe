"""APM() and nutpie on models written for neither: CPU seconds from the model to an ESS of 400.

That is building, compiling and warm-up in full, plus the share of the sampling that a least bulk
ESS of 400 takes. Both run two chains with their defaults, each in a new process, after a short run
that fills the compilers' caches. This needs nutpie, and the data of posteriordb, unzipped.

nutpie gets discrete states summed out by hand. ``--peer default`` runs PyMC's default samplers on
the model as written instead.
"""

import argparse
import functools
import json
import logging
import os
import resource
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))
from examples.benchmarks import outside_models, outside_states, tables  # noqa: E402
from examples.benchmarks.run import ONE_THREAD  # noqa: E402
from pymc_apm import APM  # noqa: E402
from pymc_apm.step.core import core_of  # noqa: E402

#: For up to eight values of each variable: its quantiles at `LEVELS` and their effective sizes.
#: They come from long NUTS runs, on a non-centred form where the written one defeats NUTS.
REFERENCE = json.loads((HERE / "outside_reference.json").read_text())
LEVELS = (0.05, 0.5, 0.95)


def cpu():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def columns(idata, model):
    """Return up to eight evenly spaced values of each variable, by chain and draw."""
    found = {}
    for rv in (rv for rv in model.free_RVs if "float" in rv.dtype):
        values = idata.posterior[rv.name].values
        values = values.reshape(*values.shape[:2], -1)
        for k in np.unique(np.linspace(0, values.shape[2] - 1, 8).astype(int)):
            found[f"{rv.name}[{k}]"] = values[..., k]
    return found


def least_ess(found):
    return min(float(az.ess(values)) for values in found.values())


def largest_z(found, reference):
    """Compare the shares of draws below the reference's quantiles with their levels."""
    scores = []
    for label, (quantiles, sizes) in reference.items():
        for level, quantile, size in zip(LEVELS, quantiles, sizes, strict=True):
            below = (found[label] < quantile).astype(float)
            own = max(100, float(az.ess(below, method="mean")))
            error = np.sqrt(level * (1 - level) * (1 / own + 1 / size))
            scores.append(abs(below.mean() - level) / error)
    return max(scores)


def ours(make, seed, draws=1000, kind=APM):
    started, stamps = cpu(), []
    with make() as model:
        step = kind()
        idata = pm.sample(
            draws,
            tune=draws,
            step=step,
            chains=2,
            cores=1,
            random_seed=seed,
            callback=lambda trace, draw: stamps.append(cpu()),
            progressbar=False,
            compute_convergence_checks=False,
        )
    whole, stamps, stats = cpu() - started, np.reshape(stamps, (2, -1)), idata.sample_stats
    sampling = (stamps[:, -1] - stamps[:, draws - 1]).sum()
    figures = {"before": whole - sampling, "sampling": sampling}
    if step:
        figures["calls"] = int((stats.gradient_calls + stats.estimator_calls).sum())
        figures["latent"] = [rv.name for rv in core_of(step).engine.latent]
    return columns(idata, model), figures


def theirs(make, seed, draws=1000):
    import nutpie

    started, warm, model = cpu(), {}, make()
    compiled = nutpie.compile_pymc_model(model)

    def watch(chains):  # called every 50 ms
        for number, chain in enumerate(chains):
            if chain.finished_draws and not chain.tuning:
                warm.setdefault(number, chain.runtime_ms / 1000)

    options = {"chains": 2, "cores": 1, "seed": seed, "progress_bar": False, "progress_rate": 50}
    options |= {} if draws == 1000 else {"tune": draws}
    compiling, wall = cpu() - started, time.perf_counter()
    idata = nutpie.sample(compiled, draws=draws, progress_callback=watch, **options)
    share = min(sum(warm.values()) / (time.perf_counter() - wall), 1)
    running = cpu() - started - compiling
    figures = {"before": compiling + share * running, "sampling": (1 - share) * running}
    return columns(idata, model), figures


def measure(tool, folder, name, seed):
    """Print one run's figures. The seed 0 only fills the caches."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    run = {"ours": ours, "nutpie": theirs, "default": functools.partial(ours, kind=lambda: None)}
    make = getattr(outside_models, name, None) or functools.partial(
        getattr(outside_states, name), summed=tool == "nutpie"
    )
    found, figures = run[tool](lambda: make(folder), seed, 1000 if seed else 10)
    figures |= {"ess": least_ess(found), "z": largest_z(found, REFERENCE[name])}
    figures["seconds"] = figures["before"] + figures["sampling"] * 400 / figures["ess"]
    print(json.dumps(figures))


def row(name, own, peer):
    def median(runs, field):
        return tables.number(np.median([run[field] for run in runs]))

    ratios = [b["seconds"] / a["seconds"] for a, b in zip(own, peer, strict=True)]
    return [
        name,
        ", ".join(f"`{variable}`" for variable in own[0]["latent"]) or "nothing",
        *(median(runs, field) for runs in (own, peer) for field in ("seconds", "ess")),
        tables.number(np.median(ratios)) + "×",
        *(f"{max(run['z'] for run in runs):.1f}" for runs in (own, peer)),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of posteriordb's .json files")
    parser.add_argument("names", nargs="*", default=list(REFERENCE))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer", choices=["nutpie", "default"], default="nutpie")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        return measure(arguments.one[0], arguments.data, *arguments.names, int(arguments.one[1]))
    rows = []
    for name in arguments.names:
        runs = {"ours": [], arguments.peer: []}
        for seed, tool in ((seed, t) for seed in range(arguments.repeats + 1) for t in runs):
            command = [sys.executable, __file__, arguments.data, name, "--one", tool, str(seed)]
            output = subprocess.check_output(command, env=os.environ | ONE_THREAD, text=True)
            if seed:
                runs[tool].append(json.loads(output.splitlines()[-1]))
                print(name, tool, runs[tool][-1], file=sys.stderr, flush=True)
        rows.append(row(name, *runs.values()))
    headings = ["model", "integrated out", "s", "ESS", "peer's s", "peer's ESS", "faster by"]
    print(f"{tables.processor()}, PyMC {version('pymc')}, nutpie {version('nutpie')}.\n")
    print(tables.table([*headings, "largest z", "peer's"], rows, text_columns=2))


if __name__ == "__main__":
    main()
