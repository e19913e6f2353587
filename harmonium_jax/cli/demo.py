"""`harmonium demo`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.identify import FigurePath, check_figure, run_and_draw
from harmonium_jax.cli.inputs import Signal
from harmonium_jax.cli.report import AsJson, Report, decibels

_SAMPLE_RATE = 16_000
_NUM_SAMPLES = 3 * _SAMPLE_RATE


def demo(
    figure: FigurePath = Path("harmonium-demo.png"),
    seed: Annotated[int, typer.Option(min=0, help="Fixes the noise.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Identify a simulated amplitude modulator, which no time-invariant linear filter can model."""
    report = Report(as_json)
    check_figure(figure)
    check_outputs([figure], [])
    enable_compilation_cache()

    noise, unseen = np.random.default_rng(seed).standard_normal((2, _NUM_SAMPLES), np.float32)
    modulated, expected = (np.asarray(hj.systems.modulate(x, 0.25)) for x in (noise, unseen))
    x = Signal.of("white noise", ["input"], _SAMPLE_RATE, noise[:, None])
    y = Signal.of("the input times a 4 kHz carrier", ["output"], _SAMPLE_RATE, modulated[:, None])
    model = hj.Harmonium(window_size=32, hop_size=16, num_stages=15)
    run, results, lines = run_and_draw(model, None, x, y, figure, report)

    missed = expected - np.asarray(hj.simulate(model, run.state, unseen))
    frozen = decibels(float(missed @ missed), float(expected @ expected))
    lines |= {"Frozen": f"{frozen:.1f} dB on new noise", "Figure": figure}
    report.finish({**results, "frozen_error_db": frozen}, lines)
