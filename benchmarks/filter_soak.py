"""An hour of changing conditions through each filter, inside the default model.

python -m benchmarks.filter_soak [FILTER ...]

Each minute has 30 s of a hardship, and then noise through a new system at a new level.
"""

import argparse

import jax
import numpy as np

import harmonium_jax as hj
from benchmarks.common import print_table
from benchmarks.echo_soak import peak_megabytes

RATE, MINUTES = 16_000, 60
LATTICES = "LeastSquaresLattice", "ParallelLattice", "KalmanLattice"
FILTERS = *LATTICES, "BlockLeastSquares", "Kalman", "DiagonalKalman", "NeuralKalman", "NLMS"


def minute(number):
    generator, half = np.random.default_rng(number), 30 * RATE
    x = generator.standard_normal(2 * half)
    x[:half] = (0, 1, np.sin(0.3 * np.arange(half)), np.nan, 1e-6 * x[:half])[number % 5]
    response = generator.standard_normal(8)
    y = np.convolve(x, response / np.linalg.norm(response))[: len(x)]
    level = 10 ** generator.uniform(-2, 2)
    return level * x, level * (y + 0.03 * generator.standard_normal(len(x)))


def soak(name):
    model = hj.Harmonium(256, 128, 3, max_sources=1, filter=getattr(hj.filters, name)())
    state, finite, errors, memory = None, True, [], []
    for number in range(MINUTES):
        x, y = minute(number)
        result = hj.identify(model, x, y, state)
        state = result.state
        finite &= all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(result))
        errors.append(hj.metrics.modeling_error(y[-5 * RATE :], result.error[-5 * RATE :]))
        memory.append(round(peak_megabytes()))
    return name, finite, f"{np.median(errors):.1f}", f"{np.max(errors):.1f}", memory[9], memory[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("filters", nargs="*", default=FILTERS, help=", ".join(FILTERS))
    header = ["filter", "finite", "median δ", "worst δ", "peak MB, 10 min", "peak MB, 60 min"]
    print_table(header, map(soak, parser.parse_args().filters))


if __name__ == "__main__":
    main()
