"""`harmonium demo`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.identify import FigurePath, check_figure, run_and_draw
from harmonium_jax.cli.records import Signal
from harmonium_jax.cli.report import AsJson, Report, decibels

_SAMPLE_RATE = 16_000
_NUM_SAMPLES = 2 * _SAMPLE_RATE
_CARRIER = 1234.5  # In hertz, and on the grid of neither the bins nor the hops.
_CROSSOVER = 4_000  # In hertz.


def demo(
    figure: FigurePath = Path("harmonium-demo.png"),
    seed: Annotated[int, typer.Option(min=0, help="Fixes the noise.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Identify a simulated system that distorts the low bands and ring-modulates the high ones."""
    report = Report(as_json)
    check_figure(figure)
    check_outputs([figure], [])
    enable_compilation_cache()

    noise, unseen = np.random.default_rng(seed).standard_normal((2, _NUM_SAMPLES), np.float32)
    output, expected = _system(noise), _system(unseen)
    x = Signal.of("white noise", ["input"], _SAMPLE_RATE, noise[:, None])
    name = f"tanh(2x) low, {_CARRIER} Hz ring modulator high"
    y = Signal.of(name, ["output"], _SAMPLE_RATE, output[:, None])
    features = hj.features.Stack(hj.features.Curve(), hj.features.Carriers())
    model = hj.Harmonium(64, 8, 8, max_sources=4, window="blackman", features=features, adapt=True)
    run, results, lines = run_and_draw(model, None, x, y, figure, report)

    missed = expected - np.asarray(hj.simulate(model, run.state, unseen))
    frozen = decibels(float(missed @ missed), float(expected @ expected))
    lines |= {"Frozen": f"{frozen:.1f} dB on new noise", "Figure": figure}
    report.finish({**results, "frozen_error_db": frozen}, lines)


def _system(x: np.ndarray) -> np.ndarray:
    from scipy import signal

    low, high = (
        signal.firwin(49, _CROSSOVER, pass_zero=kind, fs=_SAMPLE_RATE)
        for kind in ("lowpass", "highpass")
    )
    modulated = x * np.sin(2 * np.pi * _CARRIER / _SAMPLE_RATE * np.arange(len(x)))
    output = signal.lfilter(low, 1, np.tanh(2 * x)) + signal.lfilter(high, 1, modulated)
    return output.astype(np.float32)
