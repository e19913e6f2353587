"""`hj.discover` with its defaults on the measured systems, beside a ridge FIR and an ARX model.

python -m benchmarks.discovery --data DIR [SET ...] [--seed N] [--save FOLDER] [--baselines-only]

Errors are free-run, on the test splits. The baselines choose their sizes on the last fifth of the
training data, and are then refitted on all of it.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np

import harmonium_jax as hj
from benchmarks.common import data_folder, print_table
from benchmarks.linear_baselines import arx, ridge_fir
from benchmarks.measured_sets import SETS, score


def simulator(found):
    def simulate(test):
        first = test.y[: test.given] if test.given else None
        return np.asarray(found.simulate(test.x, earlier_input=test.before, first_outputs=first))

    return simulate


def measure(name, split, options):
    row = [name, *(score(split, fit(split.x, split.y)) for fit in (ridge_fir, arx))]
    if options.baselines_only:
        return row
    start = time.process_time()
    found = hj.discover(split.x, split.y, seed=options.seed)
    seconds = time.process_time() - start
    if options.save:
        hj.save(Path(options.save) / f"{name}.hj", found)
    errors = (score(split, simulator(each)) for each in (found.linear, found))
    return [*row, *errors, ", ".join(found.structure) or "linear", f"{seconds:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS), help=", ".join(SETS))
    parser.add_argument("--data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", help="a folder for the models")
    parser.add_argument("--baselines-only", action="store_true")
    options = parser.parse_args()

    folder = data_folder(options.data) / "systems"
    header = ["set", "ridge FIR", "ARX", "found.linear", "found", "structure", "CPU s"]
    rows = (measure(name, SETS[name](folder), options) for name in options.sets)
    print_table(header[:3] if options.baselines_only else header, rows)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")


if __name__ == "__main__":
    main()
