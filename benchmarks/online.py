"""Front ends learned online, in one pass: errors over several draws, and the cost.

python -m benchmarks.online [--data DIR] [curves carriers changes noise soak cost hysteresis
    plants measured]
"""

import argparse
import time

import jax
import numpy as np
import scipy.signal

import harmonium_jax as hj
from benchmarks import measured_sets
from benchmarks.common import data_folder, print_table
from benchmarks.hysteresis import speech_clips

RATE = 16_000
LENGTH = 3 * RATE
CURVES = {
    "linear": lambda x: x,
    "tanh(2x)": lambda x: np.tanh(2 * x),
    "x + 0.3x²": lambda x: x + 0.3 * x**2,
    "x³": lambda x: x**3,
    "sin(x)": np.sin,
    "sin(2x)": lambda x: np.sin(2 * x),
    "clip at ±0.5": lambda x: np.clip(x, -0.5, 0.5),
    "half-wave": lambda x: np.maximum(x, 0),
}
BENDS = (
    lambda v: np.tanh(1.5 * v),
    lambda v: v + 0.3 * v**2,
    lambda v: v + 0.1 * v**3,
    lambda v: np.arctan(2 * v + 0.5),
    lambda v: v - 0.2 * np.logaddexp(0, 4 * (v - 0.3)),  # A diode.
)
HEADER = ["system", "online δ, mean (worst)", "frozen δ, mean (worst)"]


def build(features, adapt=True, **options):
    return hj.Harmonium(64, 8, 22, window="blackman", features=features, adapt=adapt, **options)


def decibels(y, error):
    return float(10 * np.log10(np.mean(np.square(np.asarray(error, float))) / np.mean(y**2)))


def summary(values):
    return f"{np.mean(values):.1f} ({np.max(values):.1f})"


def draw_plant(rng):
    response = rng.standard_normal(100) * np.exp(-np.arange(100) / 40)
    return lambda z: scipy.signal.lfilter(response / np.linalg.norm(response), 1, z)


def draw_wave(rng, low=20, high=7_900, drift=0):
    hertz, phase = rng.uniform(low, high), rng.random()

    def wave(x):
        seconds = np.arange(len(x)) / RATE
        return np.sin(2 * np.pi * ((hertz + drift * seconds / 2) * seconds + phase))

    return wave


def bent(function):
    def draw(rng):
        plant = draw_plant(rng)
        return lambda x: plant(function(x))

    return draw


def modulated(count=1, beside=False, depth=None, **band):
    def draw(rng):
        paths = [(draw_plant(rng), draw_wave(rng, **band)) for _ in range(count)]
        direct = draw_plant(rng)
        gain = (lambda wave: wave) if depth is None else (lambda wave: 1 + depth * wave)
        return lambda x: sum(h(x * gain(wave(x))) for h, wave in paths) + beside * direct(x)

    return draw


def row(name, model, draw, seeds, noise=0.0):
    """With noise, online is over the noise's own level, and frozen is against the clean output."""
    online, frozen = [], []
    for rng in map(np.random.default_rng, range(seeds)):
        system, (x, x_new, hiss) = draw(rng), rng.standard_normal((3, LENGTH))
        y, y_new = system(x), system(x_new)
        hiss *= noise * y.std()
        result = hj.identify(model, x, y + hiss)
        late = slice(LENGTH // 2, None)
        online.append(decibels((hiss if noise else y)[late], result.error[late]))
        frozen.append(decibels(y_new, y_new - np.asarray(hj.simulate(model, result.state, x_new))))
    return name, summary(online), summary(frozen)


def curves(options):
    model = build(hj.features.Curve())
    yield from (row(name, model, bent(f), options.seeds) for name, f in CURVES.items())
    still = build(hj.features.Curve(), adapt=False)
    yield row("linear, adapt=False", still, bent(CURVES["linear"]), options.seeds)


def carriers(options):
    one = build(hj.features.Carriers())
    yield row("20 carriers, 20 Hz to 7.9 kHz", one, modulated(), 20)
    yield row("beside a linear path", one, modulated(beside=True), options.seeds)
    yield row("tremolo, 2 to 10 Hz", one, modulated(depth=0.3, low=2, high=10), options.seeds)
    yield *row("drift of 1 Hz a second", one, modulated(drift=1), options.seeds)[:2], ""
    yield row("two at once", build(hj.features.Carriers(2)), modulated(2), options.seeds)


def noise(options):
    def unrelated(rng):
        return lambda x: rng.standard_normal(len(x))

    for features, draw in ("Curve", bent(CURVES["tanh(2x)"])), ("Carriers", modulated()):
        model = build(getattr(hj.features, features)())
        yield row(f"{features}, noise 20 dB down", model, draw, options.seeds, noise=0.1)
        yield row(f"{features}, unrelated target", model, unrelated, options.seeds)


def changes(options):
    """Seconds until every later 50 ms is below -40 dB, after tanh(2x) turns into x + 0.3x²."""
    model, delays = build(hj.features.Curve()), []
    for rng in map(np.random.default_rng, range(options.seeds)):
        x = rng.standard_normal(2 * LENGTH)
        y = draw_plant(rng)(np.r_[np.tanh(2 * x[:LENGTH]), CURVES["x + 0.3x²"](x[LENGTH:])])
        error = np.asarray(hj.identify(model, x, y).error)[LENGTH:].reshape(-1, RATE // 20)
        high = np.flatnonzero([decibels(y[LENGTH:], part) > -40 for part in error])
        delays.append((high.max() + 1) / 20)
    yield "a change of curve", f"back in {np.mean(delays):.2f} s ({max(delays):.2f})", ""


def soak(options):
    """One carrier for ten minutes. The map is fixed, to save time."""
    rng = np.random.default_rng(0)
    model = build(hj.features.Carriers(), detector=hj.detectors.Fixed(), max_sources=3)
    system, x, x_new = (
        modulated()(rng),
        rng.standard_normal(600 * RATE),
        rng.standard_normal(LENGTH),
    )
    y, y_new, state, start = system(x), system(x_new), None, 0
    for stop in LENGTH, len(x):
        result = hj.identify(model, x[start:stop], y[start:stop], state)
        state, start = result.state, stop
        online = decibels(y[stop - LENGTH // 2 : stop], result.error[-LENGTH // 2 :])
        frozen = decibels(y_new, y_new - np.asarray(hj.simulate(model, state, x_new)))
        yield f"a carrier after {stop // RATE} s", f"{online:.1f}", f"{frozen:.1f}"


def cost(options):
    """CPU time for 3 s from a fresh state, over that with adapt=False. The best of three turns."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(LENGTH)
    plant = draw_plant(rng)
    for name, detector in ("network", None), ("fixed map", hj.detectors.Fixed()):
        models = [build(hj.features.Curve(), adapt, detector=detector) for adapt in (True, False)]
        for curve in "tanh(2x)", "x³":
            times = np.zeros((4, 2))
            for turn, which in np.ndindex(times.shape):
                y, start = plant(CURVES[curve](x)), time.process_time()
                jax.block_until_ready(hj.identify(models[which], x, y))
                times[turn, which] = time.process_time() - start
            learning, still = times[1:].min(axis=0)
            yield f"cost, {curve}, {name}", f"{learning / still:.2f} ({learning:.2f} s)", ""


def hysteresis(options):
    """The paper's experiment, from a wrong start. Frozen is each model on another speaker."""
    room = hj.systems.room_response(jax.random.key(0), 0.2)
    clips = speech_clips(data_folder(options.data), 6, 10)
    outputs = [np.asarray(hj.systems.convolve(hj.systems.bouc_wen(x), room)) for x in clips]
    model = hj.Harmonium(512, 128, 26, features=hj.features.BoucWen(0.1, 0.4, 0.1), adapt=True)
    online, frozen, found = [], [], []
    for speaker, (x, y) in enumerate(zip(clips, outputs, strict=True)):
        result, y_new = hj.identify(model, x, y), outputs[speaker - 1]
        online.append(decibels(y[5 * RATE :], result.error[5 * RATE :]))
        frozen.append(decibels(y_new, y_new - hj.simulate(model, result.state, clips[speaker - 1])))
        learned = model.front_end(result.state)
        found.append([learned.alpha / 0.3, learned.beta / 1.0, learned.zeta / 0.5])
    miss = np.abs(np.array(found) - 1).max()
    yield f"Bouc-Wen; α, β and ζ within {miss:.2%}", summary(online), summary(frozen)


def sandwich(adapt=True):
    features = hj.features.Wiener(32) if adapt else None
    fixed = hj.detectors.Fixed()
    return hj.Harmonium(
        32, 4, 40, window="blackman", detector=fixed, features=features, adapt=adapt
    )


def draw_filter(rng):
    """Butterworth, Chebyshev, a resonance with random zeros, or random taps."""
    pole = rng.uniform(0.4, 0.8) * np.exp(1j * rng.uniform(0.2, 2))
    choices = (
        scipy.signal.butter(rng.integers(1, 4), rng.uniform(0.15, 0.6)),
        scipy.signal.cheby1(3, 0.5, rng.uniform(0.25, 0.6)),
        (rng.standard_normal(3), np.poly([pole, pole.conjugate()]).real),
        (rng.standard_normal(12) * np.exp(-np.arange(12) / 4), [1]),
    )
    numerator, denominator = choices[rng.integers(len(choices))]
    gain = np.linalg.norm(scipy.signal.lfilter(numerator, denominator, np.eye(1, 300)[0]))
    return lambda z: scipy.signal.lfilter(numerator / gain, denominator, z)


def draw_sandwich(rng):
    before, after, bend = draw_filter(rng), draw_filter(rng), BENDS[rng.integers(len(BENDS))]
    return lambda x: after(bend(before(x)) - bend(0))  # So that it starts at rest.


def plants(options):
    yield row("20 Wiener-Hammerstein plants", sandwich(), draw_sandwich, 20)


def measured(options):
    """One pass over the training records, joined. The frozen error is that of the test record."""
    for name in ("wiener_hammerstein", "guitar"):
        split = measured_sets.SETS[name](data_folder(options.data) / "systems")
        x, y = np.concatenate(split.x), np.concatenate(split.y)
        for adapt in (True, False):
            model = sandwich(adapt)
            result = hj.identify(model, x, y)

            def simulate(test, model=model, state=result.state):
                whole = test.x if test.before is None else np.append(test.before, test.x)
                return np.asarray(hj.simulate(model, state, whole))[-len(test.x) :]

            online = decibels(y[len(y) // 2 :], result.error[len(y) // 2 :])
            label = f"{name}, {'Wiener(32)' if adapt else 'no front end'}"
            yield label, f"{online:.1f}", measured_sets.score(split, simulate)


def main():
    every = curves, carriers, changes, noise, soak, cost, hysteresis, plants, measured
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--data")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print_table(HEADER, (line for name in options.parts for line in parts[name](options)))


if __name__ == "__main__":
    main()
