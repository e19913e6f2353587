"""`hj.discover` on random systems of known structure, with noise 50 dB down.

python -m benchmarks.discovery_generated [KIND ...] [--draws N] [--first-seed N] [--verbose]

Each draw has its own plant, input spectrum, level and length. The error is that of `simulate`, from
rest, against the noiseless output for a new input, over that output's variance.
"""

import argparse
import time

import numpy as np
import scipy.signal

import harmonium_jax as hj
from benchmarks.common import print_table

NOISE = 10 ** (-50 / 20)
SMOOTH = (lambda v: np.tanh(1.5 * v), lambda v: v + 0.3 * v**2, lambda v: v + 0.1 * v**3, np.square)
CORNERED = (
    lambda v: np.clip(v, -1, 0.8),
    lambda v: np.maximum(v, 0),
    lambda v: v - np.clip(v, -0.5, 0.5),
)


def plant(random, taps=60):
    """Random taps, resonances or a low-pass filter, with a gain of about 1 for white noise."""
    kind = random.integers(3)
    if kind == 0:
        count = random.integers(taps // 6, taps)
        b, a = random.normal(size=count) * np.exp(-3 * np.arange(count) / count), [1]
    elif kind == 1:
        count = random.integers(1, 3)
        poles = random.uniform(0.7, 0.95, count) * np.exp(1j * random.uniform(0.1, 1.5, count))
        b, a = random.normal(size=3), np.poly([*poles, *poles.conj()]).real
    else:
        b, a = scipy.signal.butter(random.integers(1, 5), random.uniform(0.1, 0.5))
    gain = np.linalg.norm(scipy.signal.lfilter(b, a, scipy.signal.unit_impulse(1000)))
    return lambda x: scipy.signal.lfilter(b, a, x) / gain


def series(*stages):
    def system(x):
        for stage in stages:
            x = stage(x)
        return x

    return system


def pick(random, options):
    return options[random.integers(len(options))]


def late(random):
    delay = random.integers(100, 500)
    return series(plant(random), lambda x: np.r_[np.zeros(delay), x[:-delay]])


def carrier(random):
    frequency, phase, direct = random.uniform(0.002, 0.45), random.uniform(0, 7), random.integers(2)
    stages = [
        lambda x: x * (direct + np.sin(2 * np.pi * frequency * np.arange(len(x)) + phase)),
        plant(random),
    ]
    return series(*random.permutation(stages))


def hysteresis(random):
    width = random.uniform(0.2, 0.8)

    def backlash(x):
        return (
            np.frompyfunc(lambda p, v: min(max(p, v - width), v + width), 2, 1)
            .accumulate(np.r_[0, x])[1:]
            .astype(float)
        )

    return series(
        pick(random, [backlash, lambda x: np.asarray(hj.systems.bouc_wen(x / 5))]), plant(random)
    )


def oscillator(force, drive):
    def system(x):
        position, speed, y = 0.0, 0.0, np.empty(len(x))
        for n, value in enumerate(x):
            y[n] = position
            speed += drive * value - force(position, speed)
            position += speed
        return y

    return system


def feedback(random):
    stiffness, damping = random.uniform(0.05, 0.3), random.uniform(0.1, 0.3)
    forces = (
        lambda p, v: stiffness * (p + 0.15 * p**3) + damping * v,
        lambda p, v: stiffness * (0.4 * p + np.tanh(p)) + damping * v,
        lambda p, v: stiffness * p + damping * (0.5 * v + 0.2 * np.tanh(6 * v)),
    )
    return oscillator(pick(random, forces), (stiffness * damping) ** 0.5 * 0.8)


KINDS = {
    "late": (late, ()),
    "integrator": (lambda r: series(plant(r, 20), np.cumsum), ()),
    "input": (lambda r: series(pick(r, SMOOTH), plant(r)), ("input curve",)),
    "input-corner": (lambda r: series(pick(r, CORNERED), plant(r)), ("input curve",)),
    "output": (lambda r: series(plant(r), pick(r, SMOOTH)), ("output curve",)),
    "output-corner": (lambda r: series(plant(r), pick(r, CORNERED)), ("output curve",)),
    "inner": (lambda r: series(plant(r, 24), pick(r, SMOOTH), plant(r)), ("inner curve",)),
    "inner-corner": (lambda r: series(plant(r, 24), pick(r, CORNERED), plant(r)), ("inner curve",)),
    "carrier": (carrier, ("carrier",)),
    "hysteresis": (hysteresis, ("hysteresis",)),
    "feedback": (feedback, ("feedback",)),
}


def draw(kind, seed):
    """An input and a noisy output to learn from, and a new input with its true output."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    system, pole = KINDS[kind][0](random), pick(random, [0, 0, 0.5, 0.8])
    white = random.normal(size=(2, pick(random, [2_000, 4_000, 8_000])))
    x, x_new = scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], white)
    y, y_new = system(x), system(x_new)
    y = y + NOISE * y.std() * random.normal(size=len(y))
    x_unit, y_unit, offset = *10 ** random.uniform(-3, 3, 2), 5 * y.std() * random.normal()
    return x_unit * x, y_unit * (y + offset), x_unit * x_new, y_unit * (y_new + offset)


def measure(kind, options):
    errors, seconds, right = [], [], 0
    for seed in range(options.first_seed, options.first_seed + options.draws):
        x, y, x_new, y_new = draw(kind, seed)
        start = time.process_time()
        found = hj.discover(x, y, progress=False)
        seconds.append(time.process_time() - start)
        error = y_new - np.asarray(found.simulate(x_new))
        errors.append(10 * np.log10(np.mean(error**2) / y_new.var()))
        right += found.structure == KINDS[kind][1]
        if options.verbose:
            print(
                f"{kind} {seed}: {errors[-1]:.1f} dB, {seconds[-1]:.0f} s. {found.summary()}",
                found.chosen.description,
                flush=True,
            )
    figures = (f"{value:.1f}" for value in (np.median(errors), max(errors), max(seconds)))
    return kind, f"{right} of {options.draws}", *figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--draws", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    header = ["system", "named rightly", "median, dB", "worst, dB", "most CPU s"]
    print_table(header, [measure(kind, options) for kind in options.kinds])


if __name__ == "__main__":
    main()
