"""The frozen error on random linear plants, under the excitations that engineers use.

python -m benchmarks.excitations [--draws 2000]
"""

import argparse
import collections
from typing import NamedTuple

import numpy as np
from scipy import signal

import harmonium_jax as hj
from benchmarks.common import print_table

NOISE = 0.01  # Of the output's deviation.


def white(generator, length, hop):
    return generator.standard_normal(length)


def oversampled(cutoff):
    def draw(generator, length, hop):
        return signal.sosfilt(signal.butter(6, cutoff, output="sos"), white(generator, length, hop))

    return draw


def held(hold):
    return lambda generator, length, hop: np.repeat(generator.choice([-1.0, 1.0], length), hold)[
        :length
    ]


def sweep(method):
    def draw(generator, length, hop):
        phase = generator.uniform(0, 360)
        return signal.chirp(np.arange(length), 0.001, length, 0.5, method, phase)

    return draw


def multisine(hops, band):
    def draw(generator, length, hop):
        phases = np.exp(2j * np.pi * generator.random(int(band * hops * hop)))
        return np.resize(np.fft.irfft(np.r_[0, phases], hops * hop), length)

    return draw


# Each gives the training input's kind, and the test input's.
EXCITATIONS = {
    "white noise": lambda generator: (white, white),
    "oversampled noise": lambda generator: (oversampled(generator.uniform(0.05, 0.4)),) * 2,
    "held binary": lambda generator: (held(generator.integers(2, 60)),) * 2,
    "linear sweep": lambda generator: (sweep("linear"), white),
    "logarithmic sweep": lambda generator: (sweep("logarithmic"), white),
    "multisine": lambda generator: (
        (multisine(generator.choice([8, 16, 32]), generator.uniform(0.1, 0.45)),) * 2
    ),
}


class Case(NamedTuple):
    """`expected` is the noiseless output for `x_new`."""

    x: np.ndarray
    y: np.ndarray
    x_new: np.ndarray
    expected: np.ndarray


def plant(generator, memory):
    """One to three resonances with random zeros and a delay, whose response fits in `memory`."""
    pairs, delay = generator.integers(1, 4), generator.integers(0, memory // 4)
    radii = generator.uniform(0.3, 1e-4 ** (2 / memory), pairs)
    poles = radii * np.exp(1j * generator.uniform(0.02, 3.1, pairs))
    numerator = np.pad(generator.standard_normal(2 * pairs), (delay, 0))
    return lambda x: signal.lfilter(numerator, np.poly(np.r_[poles, poles.conj()]).real, x)


def draw_case(seed, excitation, model, channels=1):
    """Levels span 80 dB. Half have offsets, half start in motion, and a quarter have gaps."""
    generator, hop = np.random.default_rng(seed), model.hop_size
    memory = model.num_stages * hop
    length, system = int(generator.uniform(30, 60) * memory), plant(generator, memory)
    kind, new_kind = EXCITATIONS[excitation](generator)
    skipped = 0 if "sweep" in excitation else memory * generator.integers(2)
    x, x_new = kind(generator, length + skipped, hop), new_kind(generator, length, hop)
    x, y, expected = x[skipped:], system(x)[skipped:], system(x_new)
    y = y + NOISE * y.std() * generator.standard_normal(length)

    gains = 10 ** generator.uniform(-2, 2, 2)
    offsets = (
        generator.integers(2) * generator.choice([-1, 1], 2) * 10 ** generator.uniform(-1, 2, 2)
    )
    offsets *= [x.std(), y.std()]
    copies = np.append(1, generator.choice([1, -0.5], channels - 1))
    x, x_new = (gains[0] * np.outer(each + offsets[0], copies) for each in (x, x_new))
    y, expected = (gains[1] * (each + offsets[1]) for each in (y, expected))
    y[generator.random(length) < generator.choice([0, 0, 0, 0.05])] = np.nan
    return Case(x, y, x_new, expected)


def frozen_error(model, case):
    """In dB over the variance, once the memory has filled."""
    estimate = np.asarray(hj.simulate(model, hj.identify(model, case.x, case.y).state, case.x_new))
    start = model.num_stages * model.hop_size
    return 10 * np.log10(np.mean((case.expected - estimate)[start:] ** 2) / case.expected.var())


def models():
    """Each with its number of channels, and its share of the draws."""
    filters = hj.filters
    return {
        "(32, 16, 15)": (hj.Harmonium(32, 16, 15), 1, 0.5),
        "two copies": (hj.Harmonium(32, 16, 15), 2, 0.1),
        "(64, 16, 8), Hann": (hj.Harmonium(64, 16, 8, window="hann"), 1, 0.15),
        "(128, 64, 10)": (hj.Harmonium(128, 64, 10), 1, 0.05),
        "`KalmanLattice`": (hj.Harmonium(32, 16, 15, filter=filters.KalmanLattice()), 1, 0.07),
        "`DiagonalKalman`": (hj.Harmonium(32, 16, 15, filter=filters.DiagonalKalman()), 1, 0.08),
        "`Kalman`, (32, 16, 6)": (hj.Harmonium(32, 16, 6, filter=filters.Kalman()), 1, 0.05),
        "`NeuralKalman`": (hj.Harmonium(32, 16, 15, filter=filters.NeuralKalman()), 1, 0.08),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=2000)
    draws, rows, seed = parser.parse_args().draws, [], 0
    for name, (model, channels, share) in models().items():
        errors = collections.defaultdict(list)
        for index in range(max(round(share * draws), len(EXCITATIONS))):
            excitation, seed = list(EXCITATIONS)[index % len(EXCITATIONS)], seed + 1
            errors[excitation].append(
                frozen_error(model, draw_case(seed, excitation, model, channels))
            )
        cells = (f"{np.mean(each):.0f} ({np.max(each):.0f})" for each in errors.values())
        rows.append([name, sum(map(len, errors.values())), *cells])
    print_table(["mean (worst), dB", "draws", *EXCITATIONS], rows)


if __name__ == "__main__":
    main()
