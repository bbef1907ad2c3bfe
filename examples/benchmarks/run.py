"""Run pymc_apm and its peers side by side, one core each, and rewrite docs/benchmarks.md.

JAGS must be on the path; each other peer is installed from PyPI under .envs/. Each measurement runs
in a new process, and the repeats are interleaved so that a drift in speed touches all alike.
Each fit is of a new model: PyTensor's cache knows only the model of catalogue.other_model, and
pymc_apm's kernels are compiled. A second process then fits it again; nutpie's only compiles, as its
sampling would be the same.
"""

import argparse
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))
from examples.benchmarks import tables  # noqa: E402

PEERS = {"nutpie": ["nutpie", "pymc", "pandas"], "pypomp": ["pypomp"], "particles": ["particles"]}
ONE_THREAD = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


def python_of(tool, peer_python):
    if tool in ("ours", "jags"):
        return sys.executable
    folder = HERE / ".envs" / tool
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        print(f"Installing {tool}", flush=True)
        subprocess.run([peer_python[tool], "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS[tool]], check=True)
        (folder / "installed").touch()
    return python


def version_of(python, package):
    code = f"import importlib.metadata as m; print(m.version({package!r}))"
    return subprocess.check_output([python, "-c", code], text=True).strip()


def measure(python, key, seed, scratch, arguments):
    """Run a job from a copy of the cache that the other model has left; run a fit once more."""
    known, compiled = arguments.work / f"compiled by {key[0]}", scratch / "compiled"
    if not known.exists() and key[0] in ("ours", "nutpie"):
        warming = (key[0], "fit", "other_model", *(["as written"] if key[0] == "nutpie" else []))
        compiled.mkdir()
        run_job(python, warming, seed, scratch, arguments)
        compiled.rename(known)
    if known.exists():
        shutil.copytree(known, compiled)
    try:
        figures = tables.digest(key, run_job(python, key, seed, scratch, arguments))
        if "compiling" in figures:
            again = run_job(python, (key[0], "compile_only", *key[2:]), seed, scratch, arguments)
            figures["refit"] = figures["seconds"] - figures["compiling"] + again["compiling"]
        elif key[0] == "jags":  # which keeps no cache
            figures["refit"] = figures["seconds"]
        elif "ess" in figures and known.exists():
            again = run_job(python, key, seed, scratch, arguments)
            figures["refit"] = tables.digest(key, again)["seconds"]
    except subprocess.TimeoutExpired:
        figures = tables.UNFINISHED
    shutil.rmtree(compiled, ignore_errors=True)
    return figures


def run_job(python, key, seed, scratch, arguments):
    tool, name, *variant = key
    environment = os.environ | ONE_THREAD | {"POSTERIORDB": str(arguments.data.resolve())}
    environment["PYTENSOR_FLAGS"] = f"base_compiledir={scratch / 'compiled'}"
    if name == "first_use":
        caches = tempfile.mkdtemp(dir=scratch)
        environment |= {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    script = HERE / ("ours.py" if tool == "ours" else f"peer_{tool}.py")
    command = [python, script, name, str(seed), scratch / "job.json", *variant]
    is_parallel = name in ("spread", "first_use")
    pin = None if is_parallel or not hasattr(os, "sched_setaffinity") else to_one_core
    started = time.perf_counter()
    options = {"capture_output": True, "text": True, "preexec_fn": pin, "timeout": tables.LIMIT}
    done = subprocess.run(command, env=environment, **options)
    if done.returncode:
        raise SystemExit(f"{' '.join(key)} failed:\n{done.stderr}")
    if name == "first_use":  # the whole process, on all cores
        return {"seconds": time.perf_counter() - started}
    return json.loads((scratch / "job.json").read_text())


def to_one_core():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of posteriordb's .json files")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="a pattern for the jobs to run")
    parser.add_argument(
        "--work",
        type=lambda text: Path(text).resolve(),
        default="output/benchmarks",
        help="keeps finished jobs, so that a run can go on; delete it to measure afresh",
    )
    parser.add_argument(
        "--particles-python",
        default=sys.executable,
        help="particles 0.4 needs NumPy 1, which has no wheels after Python 3.12",
    )
    arguments = parser.parse_args()
    makers = dict.fromkeys(PEERS, sys.executable) | {"particles": arguments.particles_python}
    wanted = [key for key in tables.JOBS if re.search(arguments.only, " ".join(key))]
    pythons = {tool: python_of(tool, makers) for tool in dict.fromkeys(key[0] for key in wanted)}
    arguments.work.mkdir(parents=True, exist_ok=True)
    seeds = range(1, arguments.repeats + 1)
    subprocess.run([sys.executable, HERE / "kernels.py"], check=True)

    def path(key, seed):
        return arguments.work / f"{' '.join(key)} {seed}.json"

    with tempfile.TemporaryDirectory(dir=arguments.work) as scratch:
        for seed, key in itertools.product(seeds, wanted):
            if not path(key, seed).exists():
                figures = measure(pythons[key[0]], key, seed, Path(scratch), arguments)
                path(key, seed).write_text(json.dumps(figures))
                print(f"repeat {seed}: {' '.join(key)}: {figures}", flush=True)
    if all(path(key, seed).exists() for key in tables.JOBS for seed in seeds):
        results = {k: [json.loads(path(k, s).read_text()) for s in seeds] for k in tables.JOBS}
        versions = {tool: version_of(python_of(tool, makers), tool) for tool in PEERS}
        tables.rewrite(HERE.parents[1] / "docs" / "benchmarks.md", results, versions)


if __name__ == "__main__":
    main()
