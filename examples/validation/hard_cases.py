"""Run every hard case over many seeds, and print the table of docs/validation.md."""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples.validation import cases, harness

LEAST_ESS = 200


class Collector(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.messages = []

    def emit(self, record):
        self.messages.append(record.getMessage())


def run(name, seeds, collector, correlated=False):
    model, step, to_uniform = cases.build(name, correlated)
    name += ", correlated" * correlated
    right, warned, sizes, particles = 0, 0, [], []
    for seed in range(seeds):
        collector.messages.clear()
        options = {"chains": 2, "cores": 1, "progressbar": False}
        idata = pm.sample(model=model, step=step, random_seed=seed, **options)
        uniforms = to_uniform(idata)
        z, ess = harness.worst_z_of_uniforms(uniforms), harness.bulk_ess(uniforms).min()
        passed = z < harness.Z_LIMIT and ess >= LEAST_ESS
        right += passed
        warned += not passed and bool(collector.messages)
        sizes.append(ess)
        particles.append(idata.sample_stats["n_particles"].values[:, -1])
        if not passed or collector.messages:
            steps = idata.sample_stats["steps_per_draw"].values[:, -1]
            said = [message[:90] for message in collector.messages]
            print(
                f"{name}, seed {seed}: z {z:.1f}, ESS {ess:.0f}, N {particles[-1]}, "
                f"steps {steps}, {said}",
                file=sys.stderr,
            )
    print(
        f"| {name.replace('_', ' ')} | {right} | {warned} | {seeds - right - warned} "
        f"| {np.median(sizes):.0f} | {min(sizes):.0f} | {np.median(particles):.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases.CASES))
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    collector = Collector()
    logging.getLogger("pymc").handlers = [collector]
    print(
        "| case | right | missed, with a message | missed silently | median ESS | least ESS "
        "| median N |"
    )
    print("| --- |" + " ---: |" * 6)
    for name in arguments.names:
        run(name, arguments.seeds, collector)
        if name in cases.CORRELATED:
            run(name, arguments.seeds, collector, correlated=True)


if __name__ == "__main__":
    main()
