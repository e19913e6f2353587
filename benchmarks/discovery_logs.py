"""`hj.discover` on fourteen public plant logs, each cut at 50, 60 and 70%.

python -m benchmarks.discovery_logs --data DIR [LOG ...] [--cuts 50 60 70] [--rules choice|all]

Each model trains on the first samples, simulates the whole input, and is scored on the rest, in dB
over the training part's variance. The baseline is the better, on that rest, of a ridge FIR and an
ARX model. Both are tuned on the last fifth of the training part, and start from its first output.
"""

import argparse
import warnings

import numpy as np

from benchmarks import discovery_rules
from benchmarks.common import data_folder, print_table
from benchmarks.linear_baselines import arx, ridge_fir
from benchmarks.measured_sets import Test
from benchmarks.plant_logs import LOGS


def measure(name, percent, folder, rules):
    x, y = LOGS[name](folder)
    cut = len(x) * percent // 100

    def decibels(estimate):
        errors = (np.asarray(estimate, float) - y)[cut:] ** 2
        return 10 * np.log10(np.mean(errors.mean(axis=0) / y[:cut].var(axis=0)))

    found, seconds, others = discovery_rules.discover(x[:cut], y[:cut], rules)
    models = (fit([x[:cut]], [y[:cut]]) for fit in (ridge_fir, arx))
    baseline = min(decibels(model(Test(x, y, given=1))) for model in models)
    error, said = decibels(found.simulate(x)), found.validation_error
    print(
        f"{name} {percent}%: {error:.1f} dB, baseline {baseline:.1f}, said {said:.1f};",
        f"{seconds:.0f} s; {found.chosen.description}",
        [text[:22] for text in found.warnings],
        flush=True,
    )
    losses = {rule: decibels(other.simulate(x)) - error for rule, other in others.items()}
    return (error - baseline, error - said, len(found.warnings), seconds), losses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", default=list(LOGS), help=", ".join(LOGS))
    parser.add_argument("--data")
    parser.add_argument("--cuts", nargs="+", type=int, default=[50, 60, 70])
    parser.add_argument("--rules", choices=["choice", "all"], help="take each rule out in turn")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    folder = data_folder(options.data) / "logs"
    cases = [measure(n, cut, folder, options.rules) for n in options.logs for cut in options.cuts]
    loss, gap, warned, seconds = np.transpose([figures for figures, _ in cases])
    rows = {
        "Over the baseline: mean, worst": f"{loss.mean():.1f}, {loss.max():.1f} dB",
        "Miss of validation_error: median": f"{np.median(np.abs(gap)):.1f} dB",
        "Over 6 dB too good, with no warning": f"{np.sum((gap > 6) & (warned == 0))} of {len(gap)}",
        "A warning; several": f"{np.mean(warned > 0):.0%}; {np.mean(warned > 1):.0%}",
        "CPU s: median, most": f"{np.median(seconds):.0f}, {seconds.max():.0f}",
    }
    print_table(["figure", "value"], rows.items())
    if options.rules:
        discovery_rules.print_worth([losses for _, losses in cases])


if __name__ == "__main__":
    main()
