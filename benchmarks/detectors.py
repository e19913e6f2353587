"""F1 of the dependency networks on unseen generated data, beside the best threshold.

python -m benchmarks.detectors
"""

import jax
import numpy as np

import harmonium_jax as hj
from benchmarks.common import print_table
from harmonium_jax.detectors.correlation import correlate
from harmonium_jax.training import detector_data as data

DATA = {
    "the paper's (16 bins, 64 frames)": data.sparse_examples,
    "filterbank, window 32": lambda *head: data.filterbank_examples(*head, (32,), 15),
    "filterbank, window 256": lambda *head: data.filterbank_examples(*head, (256,), 15),
}


def f1(found, examples):
    """A source counts as a dependency if it is one at any lag."""
    truth = examples.labels.any(axis=-1)
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


def network_f1(detector, examples):
    scores = jax.jit(type(detector).__call__)(detector, examples.sources, examples.target)
    return f1(np.asarray(scores).max(axis=-1) > 0.5, examples)


def threshold_f1(examples):
    """The threshold is tuned on the very data that it is scored on."""
    peak = np.abs(np.asarray(jax.jit(correlate)(examples.sources, examples.target))).max(axis=-1)
    return max(f1(peak > threshold, examples) for threshold in np.linspace(0, 1, 201))


def main():
    networks, rows = (hj.detectors.Network(), hj.detectors.PaperNetwork()), []
    for name, make in DATA.items():
        examples = make(np.random.default_rng(1000), 2000)
        scores = [*(network_f1(network, examples) for network in networks), threshold_f1(examples)]
        rows.append([name, *(f"{score:.3f}" for score in scores)])
    print_table(["data", "default network", "the paper's network", "best threshold"], rows)


if __name__ == "__main__":
    main()
