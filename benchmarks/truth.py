"""Is what is shown true? Drawn systems of known parts, and real recordings to look at.

python -m benchmarks.truth --data DIR [--count 200] [--first-seed 2000] [--list]
python -m benchmarks.truth --data DIR --recordings FOLDER
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
from matplotlib.figure import Figure

import harmonium_jax as hj
from benchmarks import measured_sets
from benchmarks.common import data_folder, print_table
from benchmarks.echo_scoring import read_audio, read_clips

RATE, LENGTH, MEMORY = 16_000, 24_576, 256
KINDS = "short", "long", "weak curve", "strong curve", "carrier", "warp", "sum", "hysteresis"
PARTS = "curve", "carrier", "warp", "hysteresis"
CURVES = (
    lambda x, a: np.tanh(a * x),
    lambda x, a: x + a * x**2 / 4,
    lambda x, a: x + a * np.abs(x) / 2,
    lambda x, a: np.clip(x, -1 / a, 1 / a),
)
MUST_SHOW = -30  # Decibels.


class System(NamedTuple):
    """`levels` are those of its parts. A `warp` is the linear path, moving at `rate`."""

    name: str
    x: np.ndarray
    y: np.ndarray
    levels: dict
    shift: float
    rate: float
    distortion: float
    long: bool


def decibels(signal, reference):
    return float(10 * np.log10(np.var(signal) / np.var(reference) + 1e-30))


def bend_of(z, x, lags=1):
    """What a short linear filter on `x` leaves of `z`."""
    basis = np.stack([np.ones(len(x)), *(np.pad(x, (k, 0))[: len(x)] for k in range(lags))], 1)
    return z - basis @ np.linalg.lstsq(basis, z)[0]


def warped(x, rate, delay):
    """An oracle for `Warp`: upsampled 32 times, and read along straight lines."""
    fine, time = scipy.signal.resample_poly(x, 32, 1, window=("kaiser", 9)), np.arange(len(x))
    return np.interp(32 * (time - delay - rate * time), np.arange(len(fine)), fine, left=0)


@functools.cache
def recording(path):
    return read_audio(path).astype(float)


def draw_input(rng, source, folder):
    """Of unit variance, and behind a converter's filter, which stops at 0.8 of half the rate."""
    x = scipy.signal.lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(LENGTH))
    if source != "noise":
        paths = sorted((folder / source).glob("*.flac" if source == "speech" else "*.ogg"))
        x = np.zeros(0)
        while len(x) < LENGTH:
            x = np.append(x, recording(paths[rng.integers(len(paths))]))
        x = x[rng.integers(len(x) - LENGTH + 1) :][:LENGTH]
    x = scipy.signal.sosfilt(scipy.signal.cheby2(12, 70, 0.8, output="sos"), x - x.mean())
    return x / x.std()


def draw_response(rng, long=False):
    """A direct sound and a tail. A long one has 1 to 20% of its energy beyond the memory."""
    time = np.arange(8 * MEMORY if long else MEMORY // 2)
    decay = rng.uniform(0.5, 1.6) * MEMORY if long else rng.uniform(3, 25)
    tail = rng.standard_normal(len(time)) * np.exp(-time / decay)
    response = np.pad(np.r_[1, tail / np.linalg.norm(tail)], (rng.integers(60), 0))
    return lambda z: scipy.signal.fftconvolve(z, response)[: len(z)]


def draw_system(seed, folder):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    source, noise = rng.choice(["noise", "speech", "music"]), rng.choice([-20, -40, -60])
    x = z = draw_input(rng, source, folder)
    parts = rng.permutation(["strong curve", "carrier", "warp"])[:2] if kind == "sum" else [kind]
    long = kind == "long" or (kind != "short" and rng.random() < 0.25)
    response = draw_response(rng, long)
    shift = rate = 0.0
    paths = {"input": response(x)}
    if any("curve" in part for part in parts):
        wanted = rng.uniform(-35, -22) if kind == "weak curve" else rng.uniform(-22, -6)
        shapes = map(
            functools.partial(CURVES[rng.integers(len(CURVES))], x), np.geomspace(0.01, 10, 60)
        )
        z = min(shapes, key=lambda z: abs(decibels(bend_of(z, x), z) - wanted))
        paths = {"input": response(z - bend_of(z, x, 16)), "curve": response(bend_of(z, x, 16))}
    if kind == "hysteresis":
        loop = np.asarray(hj.systems.bouc_wen(x / np.abs(x).max(), beta=rng.uniform(0.3, 3)), float)
        bend = bend_of(loop, x, 16)
        paths = {"input": response(loop - bend), "hysteresis": response(bend)}

    def beside(signal, lowest):
        signal = draw_response(rng)(signal)
        return signal * paths["input"].std() / signal.std() * 10 ** (rng.uniform(lowest, 0) / 20)

    if "carrier" in parts:
        shift = np.exp(rng.uniform(np.log(5), np.log(6000))) / RATE
        paths["carrier"] = beside(
            x * np.sin(2 * np.pi * (shift * np.arange(LENGTH) + rng.random())), -35
        )
    if "warp" in parts:
        rate = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(20e-6), np.log(0.5 / 343)))
        moving = warped(x, rate, 60)
        paths = (
            paths | {"warp": beside(moving, -15)}
            if "curve" in paths
            else ({"warp": response(moving)} | {k: v for k, v in paths.items() if k != "input"})
        )
    y = sum(paths.values())
    y = y + y.std() * 10 ** (noise / 20) * rng.standard_normal(LENGTH)
    levels = {name: decibels(path, y) for name, path in paths.items()}
    name = f"{seed}: {kind}, {source}, noise at {noise} dB"
    return System(name, x, y, levels, shift, rate, decibels(bend_of(z, x), z), long)


@functools.cache
def model_for(parts):
    f = hj.features
    choices = f.Curve(), f.Carriers(), f.Warp(200, 50), f.BoucWen(0.3, 0.1, 0.02)
    features = f.Stack(*(dict(zip(PARTS, choices, strict=True))[part] for part in parts))
    fixed = hj.detectors.Fixed()
    return hj.Harmonium(
        256, 64, MEMORY // 64, window="hann", detector=fixed, features=features, adapt=True
    )


def judge(system, parts):
    """What is false, what is missed, and the errors of the levels, for a model of these parts."""
    model = model_for(parts)
    state = hj.identify(model, system.x, system.y).state
    shown, front_end = hj.explain(model, state, system.x, system.y), model.front_end(state)
    found, false = {}, []
    for path in shown.paths:
        name = {"bouc-wen": "hysteresis"}.get(shown.names[path.channel], shown.names[path.channel])
        if path.shift:
            name = "carrier" if abs(path.shift - system.shift) < 1 / LENGTH else "another shift"
        found[name] = path.level
    false += [f"path: {name}" for name in found if name not in system.levels]
    if set(system.levels) == {"input"}:
        kinds = (each.kind for each in shown.findings)
        false += [f"note: {kind}" for kind in kinds if kind != "memory" or not system.long]
    real = {name: level for name, level in system.levels.items() if level > MUST_SHOW}
    errors = {"level": [found[name] - level for name, level in real.items() if name in found]}
    for name, part in zip(parts, front_end.parts, strict=True):
        if name == "curve":
            z = np.asarray(part(system.x), float)
            distortion = decibels(bend_of(z, system.x), z)
            drawn, error = distortion > -35, distortion - system.distortion
        elif name == "warp":
            drawn, error = abs(part.rate) > 10e-6, 1e6 * (float(part.rate) - system.rate)
        else:
            drawn, error = (part.hertz(1)[0] if name == "carrier" else part.beta) > 0, None
        false += [f"front end: {name}"] * bool(drawn and name not in system.levels)
        errors[name] = [error] * (name in real and name in found and error is not None)
    return false, [name for name in real if name not in found], len(real), errors, shown


def drawn_systems(options):
    totals = "all within the memory", "all that outlast it"
    rows = {kind: [] for kind in (*KINDS, *totals, "all")}
    for seed in range(options.first_seed, options.first_seed + options.count):
        system, kind = draw_system(seed, data_folder(options.data)), KINDS[seed % len(KINDS)]
        # Linear systems meet each front end in turn. A sum has two of the three in its model.
        parts = tuple(part for part in PARTS if part in kind) or (PARTS[seed // len(KINDS) % 4],)
        *result, shown = judge(system, PARTS[:3] if kind == "sum" else parts)
        for group in kind, totals[system.long], "all":
            rows[group].append(result)
        if options.list:
            true = {name: round(level) for name, level in system.levels.items()}
            errors = {name: np.round(each, 1).tolist() for name, each in result[3].items() if each}
            notes = [each.kind for each in shown.findings]
            print(system.name, true, f"{1e6 * system.rate:.0f} ppm;", end=" ")
            print("false", result[0], "missed", result[1], errors, notes, flush=True)

    def spread(results, name):
        values = np.abs([value for *_, errors in results for value in errors.get(name, [])])
        return f"{np.median(values):.1f} ({values.max():.1f})" if len(values) else ""

    def row(kind, results):
        false, missed, real, _ = zip(*results, strict=True)
        counts = (
            f"{sum(map(bool, false))} of {len(false)}",
            f"{sum(map(len, missed))} of {sum(real)}",
        )
        return kind, *counts, *(spread(results, name) for name in ("level", "curve", "warp"))

    header = "systems", "something false", "paths missed", "level, dB", "curve, dB", "rate, ppm"
    print_table(header, [row(*each) for each in rows.items() if each[1]])


def recordings(options):
    folder = data_folder(options.data)
    guitar = measured_sets.guitar(folder / "systems")
    pairs = {"guitar amplifier": (guitar.x[0], guitar.y[0], 44_100)}
    clips = [clip for clip in read_clips(folder / "echo") if clip.group == "far_end"]
    pairs |= {clip.name: (clip.reference, clip.microphone, RATE) for clip in clips}
    fixed, curve = hj.detectors.Fixed(), hj.features.Curve()
    model = hj.Harmonium(
        512, 128, 20, window="hann", max_sources=2, detector=fixed, features=curve, adapt=True
    )
    options.recordings.mkdir(parents=True, exist_ok=True)
    for name, (x, y, rate) in pairs.items():
        x, y = x[: 2**17], y[: 2**17]
        shown = hj.explain(model, hj.identify(model, x, y).state, x, y)
        print(f"\n{name}\n{shown}", flush=True)
        figure = Figure(figsize=(7, 3.5), dpi=110, layout="constrained")
        hj.plot.explanation(shown, sample_rate=rate, ax=figure.subplots())
        figure.savefig(options.recordings / f"{name}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--list", action="store_true", help="Print a line for each system.")
    parser.add_argument("--recordings", type=Path, help="Explain those, and draw into this folder.")
    options = parser.parse_args()
    (recordings if options.recordings else drawn_systems)(options)


if __name__ == "__main__":
    main()
