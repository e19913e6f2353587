"""`hj.discover` on random plant logs, beside the better of a ridge FIR and an ARX model.

python -m benchmarks.discovery_plants [--count N] [--first-seed N] [--verbose]

Models are compared on what a new log's input alone made. `validation_error` is compared with the
error on that log as it was measured. The baselines get the log without its bad samples, and the
better one is picked by its error on the new log.
"""

import argparse
import time
import warnings

import numpy as np

import harmonium_jax as hj
from benchmarks.common import print_table
from benchmarks.linear_baselines import arx, ridge_fir
from benchmarks.measured_sets import Test
from benchmarks.random_plants import draw


def decibels(y, estimate):
    with np.errstate(all="ignore"):
        error = 10 * np.log10(np.mean((y - np.asarray(estimate)) ** 2) / y.var())
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf, neginf=-np.inf))


def measure(seed, verbose):
    case, start = draw(seed), time.process_time()
    found = hj.discover(case.x, case.y, progress=False)
    seconds, new = time.process_time() - start, case.new
    simulated = found.simulate(new.x, earlier_input=new.before)
    models = (fit([case.first.x], [case.first.y]) for fit in (ridge_fir, arx))
    baseline = min(decibels(new.clean, model(Test(new.x, new.y, new.before))) for model in models)
    error, actual = decibels(new.clean, simulated), decibels(new.y, simulated)
    if verbose:
        print(
            f"{seed} ({len(case.x)} samples; {', '.join(case.notes)}): {error:.1f} dB, baseline "
            f"{baseline:.1f}; said {found.validation_error:.1f}, was {actual:.1f};",
            f"{seconds:.0f} s;",
            found.chosen.description,
            [text[:22] for text in found.warnings],
            flush=True,
        )
    is_misnamed = bool(found.structure) if case.is_linear else np.nan
    return (
        error - baseline,
        actual - found.validation_error,
        bool(found.warnings),
        is_misnamed,
        seconds,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=8_000)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    seeds = range(options.first_seed, options.first_seed + options.count)
    loss, gap, warned, misnamed, seconds = np.transpose(
        [measure(s, options.verbose) for s in seeds]
    )
    rows = {
        "Within 3 dB of the baseline, or better": f"{np.mean(loss <= 3):.1%}",
        "Over the baseline: median, worst": f"{np.median(loss):.1f}, {loss.max():.1f} dB",
        "Miss of validation_error: median": f"{np.median(np.abs(gap)):.1f} dB",
        "At most 6 dB too good": f"{np.mean(gap <= 6):.1%}",
        "That, or a warning": f"{np.mean((gap <= 6) | (warned > 0)):.1%}",
        "Any warning": f"{warned.mean():.1%}",
        "Linear plants called nonlinear": f"{np.nanmean(misnamed):.1%}",
        "CPU s: median, most": f"{np.median(seconds):.0f}, {seconds.max():.0f}",
    }
    print_table(["figure", "value"], rows.items())


if __name__ == "__main__":
    main()
