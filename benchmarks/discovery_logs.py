"""`hj.discover` on six short public plant logs.

python -m benchmarks.discovery_logs --data DIR [LOG ...]

Each model trains on the first samples, simulates the whole input, and is scored on the rest. The
baselines are tuned on the last fifth of the training part, and start from its first output.
"""

import argparse
import time
import warnings

import numpy as np

import harmonium_jax as hj
from benchmarks.common import data_folder, print_table
from benchmarks.linear_baselines import arx, ridge_fir
from benchmarks.measured_sets import Test
from benchmarks.plant_logs import LOGS


def measure(name, folder):
    x, y, split = LOGS[name](folder)
    start = time.process_time()
    found = hj.discover(x[:split], y[:split], progress=False)
    seconds = time.process_time() - start
    outputs = [fit([x[:split]], [y[:split]])(Test(x, y, given=1)) for fit in (ridge_fir, arx)]
    errors = [(np.asarray(each) - y)[split:] ** 2 for each in (*outputs, found.simulate(x))]
    actual = 10 * np.log10(np.mean(errors[-1].mean(axis=0) / y[:split].var(axis=0)))
    figures = (f"{np.sqrt(each.mean()):.3g}" for each in errors)
    claim = f"{found.validation_error:.1f}", f"{actual:.1f}", len(found.warnings)
    return name, *figures, *claim, found.chosen.description, f"{seconds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", default=list(LOGS), help=", ".join(LOGS))
    parser.add_argument("--data")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    header = ["log", "FIR", "ARX", "found", "said, dB", "was, dB", "warnings", "model", "CPU s"]
    print_table(
        header, (measure(name, data_folder(options.data) / "logs") for name in options.logs)
    )


if __name__ == "__main__":
    main()
