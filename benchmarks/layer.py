"""The layer on real speech and rooms: learned weights in double talk, dereverberation, and time.

python -m benchmarks.layer --data DIR [accuracy weights wpe time] [--steps 200]

Every figure is from speakers and rooms that took no part in training or tuning.
"""

import argparse

import jax
import numpy as np
from scipy.signal import chirp, fftconvolve

import harmonium_jax as hj
from benchmarks import dereverberation, weight_network
from benchmarks.common import data_folder, print_table
from benchmarks.scenes import Scenes, decibels

PARTS = "accuracy", "weights", "wpe", "time"
SIZES, CALLS, SECONDS = (256, 64, 16), 12, 8


def accuracy(scenes):
    """The echo that is left in whole calls, beside `identify` with the same sizes and window."""
    far, echo, near, noise = scenes.calls(CALLS, SECONDS)
    length, rooms = far.shape[1], scenes.rooms * CALLS
    spans = [(length // n, method) for n in (1, 2, 8) for method in ("linear", "logarithmic")]
    sweeps = [chirp(np.arange(length) % n, 1e-3, n, 0.5, method) for n, method in spans] * 2
    swept = np.float32([fftconvolve(x, h)[:length] for x, h in zip(sweeps, rooms, strict=False)])
    kinds = {
        "speech": (far, echo, noise),
        "double talk": (far, echo, near + noise),
        "sweeps": (np.float32(sweeps), swept / swept.std(axis=1, keepdims=True), noise),
    }
    layer = hj.Layer(*SIZES)
    model = hj.Harmonium(*SIZES, window="hann", max_sources=1, detector=hj.detectors.Fixed())
    for name, (x, clean, rest) in kinds.items():
        ours = decibels(clean - layer(x, clean + rest), clean)
        found = [hj.identify(model, *pair).estimate for pair in zip(x, clean + rest, strict=True)]
        gaps = ours - decibels(clean - np.array(found), clean)
        yield name, *(f"{each.mean():.1f} ({each.max():.1f})" for each in (ours, gaps))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--data")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--split", choices=["test", "validation"], default="test")
    options = parser.parse_args()
    folder = data_folder(options.data)
    if "accuracy" in options.parts:
        header = ["mean (worst), dB", "`Layer`", "over `identify`"]
        print_table(header, accuracy(Scenes(folder, options.split)))
    if "weights" in options.parts:
        model = weight_network.train(Scenes(folder, "train"), options.steps, jax.random.key(0))
        header = [
            "echo removed: mean (worst), dB",
            "second half",
            "whole call",
            "second half's gain",
        ]
        print_table(header, weight_network.evaluate(model, Scenes(folder, options.split)))
    if "wpe" in options.parts:
        header = ["", "chosen on other speakers and rooms", "STOI gained: mean (worst)"]
        scenes = Scenes(folder, "train"), Scenes(folder, options.split)
        print_table(header, dereverberation.scores(*scenes))
    if "time" in options.parts:
        header = ["CPU ms for 8 s of speech", "forward", "gradient"]
        print_table(header, dereverberation.times(Scenes(folder, options.split)))


if __name__ == "__main__":
    main()
