"""nutpie with its defaults, sampling the latent variables together with the parameters."""

import sys
import time
from pathlib import Path

import job
import nutpie

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples.benchmarks import catalogue


def fit(seed, name, form, cores=1):
    started, warm_up = job.cpu(), {}
    compiled = nutpie.compile_pymc_model(catalogue.build(name, form))

    def watch(chains):  # called every 50 ms
        for number, chain in enumerate(chains):
            if chain.finished_draws and not chain.tuning:
                warm_up.setdefault(number, chain.runtime_ms / 1000)

    options = {
        "chains": 2,
        "cores": cores,
        "seed": seed,
        "progress_bar": False,
        "progress_rate": 50,
    }
    compiling, wall = job.cpu() - started, time.perf_counter()
    idata = nutpie.sample(compiled, progress_callback=watch, **options)
    share = min(sum(warm_up.values()) / (time.perf_counter() - wall), 1)
    running = job.cpu() - started - compiling
    names = catalogue.continuous(catalogue.build(name, "as written"))
    return {
        "draws": job.columns(idata.posterior, names),
        "before": compiling + share * running,
        "sampling": (1 - share) * running,
        "compiling": compiling,
    }


def compile_only(seed, name, form):
    started = job.cpu()
    nutpie.compile_pymc_model(catalogue.build(name, form))
    return {"compiling": job.cpu() - started}


def first_use(seed):
    return fit(seed, "grouse", "as written", cores=2)


job.serve({"fit": fit, "compile_only": compile_only, "first_use": first_use})
