"""Three measured systems, in free-run simulation, beside our own linear model.

python -m benchmarks.measured --data DIR [wiener_hammerstein silverbox guitar] [--validate]

To try other settings use --validate, which never touches the test split.
"""

import argparse
import time
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import harmonium_jax as hj
from benchmarks import measured_sets
from benchmarks.common import data_folder, print_table
from benchmarks.measured_sets import WARM_UP


class System(NamedTuple):
    """`x` and `y` hold the training split up to `split`, and then the test split."""

    x: np.ndarray
    y: np.ndarray
    split: int
    size: tuple[int, int, int]
    front_end: object
    steps: int


def joined(split):
    (test,) = split.tests
    x, y = np.concatenate([*split.x, test.x]), np.concatenate([*split.y, test.y])
    return x, y, len(x) - len(test.x)


def wiener_hammerstein(folder):
    data = joined(measured_sets.wiener_hammerstein(folder))
    return System(*data, (32, 4, 48), lambda x, y: hj.features.Wiener(96, 65, delay=4), 350)


def silverbox(folder):
    return System(*joined(measured_sets.silverbox(folder)), (64, 8, 40), resonant_start, 80)


def resonant_start(x, y, num_taps=192):
    """The Silverbox's spring acts on its output, so the FIR starts as the best linear model."""
    past = np.lib.stride_tricks.sliding_window_view(x - x.mean(), num_taps)[:, ::-1]
    taps = np.linalg.lstsq(past, y[num_taps - 1 :], rcond=1e-2)[0]
    front_end = hj.features.Wiener(num_taps, 9, scale=np.abs(y).max())
    return eqx.tree_at(lambda m: m.taps, front_end, jnp.asarray(taps[None]))


def guitar(folder):
    data = joined(measured_sets.guitar(folder))
    return System(*data, (128, 32, 32), lambda x, y: hj.features.Wiener(128, 65), 80)


SYSTEMS = {load.__name__: load for load in (wiener_hammerstein, silverbox, guitar)}


def build(system, features):
    """None of these systems shifts frequencies or changes, so the map is fixed."""
    return hj.Harmonium(
        *system.size,
        window="blackman",
        max_sources=1 if features is None else 2,
        features=features,
        detector=hj.detectors.Fixed(),
        filter=hj.filters.LeastSquaresLattice(forgetting=1.0),
    )


def errors(system, model):
    """Root mean square errors on the test split: after a warm-up, and from rest."""
    x, y, split = system[:3]
    x, y = x - x[:split].mean(), y - y[:split].mean()
    state = hj.identify(model, x[:split], y[:split]).state
    warm = hj.simulate(model, state, x[split - WARM_UP :])[WARM_UP:]
    cold = hj.simulate(model, state, x[split:])
    return [np.sqrt(np.mean((y[split:] - output) ** 2)) for output in (warm, cold)]


def measure(name, system):
    x, y = (signal[: system.split] - signal[: system.split].mean() for signal in system[:2])
    start = time.process_time()
    model = build(system, system.front_end(x, y))
    model, _ = hj.fit(model, x, y, method="least_squares", steps=system.steps)
    seconds = time.process_time() - start
    scores = errors(system, build(system, None))[0], *errors(system, model)
    level = system.y[system.split :].std()
    cells = (f"{1000 * error:.3g} ({20 * np.log10(error / level):.1f} dB)" for error in scores)
    return name, *cells, f"{seconds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS), help=", ".join(SYSTEMS))
    parser.add_argument("--data")
    parser.add_argument("--validate", action="store_true", help="test on training's last fifth")
    options = parser.parse_args()

    rows = []
    for name in options.systems:
        system = SYSTEMS[name](data_folder(options.data) / "systems")
        if options.validate:
            x, y, split = system[:3]
            system = system._replace(x=x[:split], y=y[:split], split=split * 4 // 5)
        rows.append(measure(name, system))
    print_table(["RMSE × 1000", "linear", "with Wiener", "the same, from rest", "fit, CPU s"], rows)


if __name__ == "__main__":
    main()
