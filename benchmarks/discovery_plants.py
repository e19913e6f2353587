"""`hj.discover` on random plant logs, beside the better of a ridge FIR and an ARX model.

python -m benchmarks.discovery_plants [--count N] [--first-seed N] [--verbose] [--rules choice|all]

Models are compared on what a new log's input alone made. `validation_error` is compared with the
error on that log as it was measured. The baselines get the log without its bad samples, and the
better one is picked by its error on the new log.
"""

import argparse
import warnings

import numpy as np

from benchmarks import discovery_rules
from benchmarks.common import print_table
from benchmarks.linear_baselines import arx, ridge_fir
from benchmarks.measured_sets import Test
from benchmarks.random_plants import draw


def decibels(y, estimate):
    with np.errstate(all="ignore"):
        error = 10 * np.log10(np.mean((y - np.asarray(estimate)) ** 2) / y.var())
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf, neginf=-np.inf))


def measure(seed, verbose, rules):
    new = (case := draw(seed)).new
    found, seconds, others = discovery_rules.discover(case.x, case.y, rules)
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
    is_misnamed = holds = np.nan
    if case.is_linear:
        is_misnamed = bool(found.structure)
        holds = any(p.gain_interval[0] <= case.gain <= p.gain_interval[1] for p in found.paths)
    outputs = {rule: e.simulate(new.x, earlier_input=new.before) for rule, e in others.items()}
    losses = {rule: decibels(new.clean, output) - error for rule, output in outputs.items()}
    gap = actual - found.validation_error
    return (error - baseline, gap, bool(found.warnings), is_misnamed, holds, seconds), losses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=11_000)
    parser.add_argument("--verbose", action="store_true")
    parser.add_argument("--rules", choices=["choice", "all"], help="take each rule out in turn")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    seeds = range(options.first_seed, options.first_seed + options.count)
    cases = [measure(seed, options.verbose, options.rules) for seed in seeds]
    loss, gap, warned, misnamed, holds, seconds = np.transpose([figures for figures, _ in cases])
    rows = {
        "Within 3 dB of the baseline, or better": f"{np.mean(loss <= 3):.1%}",
        "Over the baseline: median, worst": f"{np.median(loss):.1f}, {loss.max():.1f} dB",
        "Miss of validation_error: median": f"{np.median(np.abs(gap)):.1f} dB",
        "At most 6 dB too good": f"{np.mean(gap <= 6):.1%}",
        "That, or a warning": f"{np.mean((gap <= 6) | (warned > 0)):.1%}",
        "Any warning": f"{warned.mean():.1%}",
        "Linear plants called nonlinear": f"{np.nanmean(misnamed):.1%}",
        "Their gains within the 90% interval": f"{np.nanmean(holds):.1%}",
        "CPU s: median, most": f"{np.median(seconds):.0f}, {seconds.max():.0f}",
    }
    print_table(["figure", "value"], rows.items())
    if options.rules:
        discovery_rules.print_worth([losses for _, losses in cases])


if __name__ == "__main__":
    main()
