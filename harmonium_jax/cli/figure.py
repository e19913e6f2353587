"""The figure of `harmonium demo` and `harmonium identify`."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harmonium_jax import plot
from harmonium_jax._internal.paths import replacing
from harmonium_jax.cli.inputs import Signal
from harmonium_jax.cli.report import printable
from harmonium_jax.cli.streaming import Run
from harmonium_jax.cli.summary import Summary


def write_figure(path: Path, run: Run, x: Signal, y: Signal) -> None:
    """Draws the signals, the error over time and the dependency map."""
    figure = Figure(figsize=(12, 6), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic("xm;ym;em")
    summary, rate = run.summary, y.sample_rate or 1.0

    _draw_range(axes["x"], summary, 0, rate, color="0.45")
    _draw_range(axes["y"], summary, 1, rate, color="C0", label="Output")
    _draw_range(axes["y"], summary, 2, rate, color="C1", label="Error")
    axes["y"].legend(loc="upper right", ncols=2, fontsize="small")
    _title(axes["x"], "Input", x.name)
    _title(axes["y"], "Output", y.name)

    output, error = np.sqrt(np.stack([summary.variation(), summary.energy[:, 2]]) / summary.stretch)
    plot.error(output, error, sample_rate=rate / summary.stretch, ax=axes["e"])
    axes["e"].set_xlabel("Time (s)" if y.sample_rate else "Time (samples)")
    if (late := summary.modeling_error(second_half=True, over_variance=True)) is not None:
        _title(axes["e"], "Error over the second half", f"{late:.1f} dB".replace("-", "−"))
    for name in "xy":
        axes[name].sharex(axes["e"])
        axes[name].tick_params(labelbottom=False)

    strengths = run.dependency_map
    count = strengths.shape[2] // (2 * strengths.shape[1])
    names = [printable(name)[:20] for name in x.channel_names]
    names += [f"feature {number + 1}" for number in range(count - len(names))]
    shown = names if count > 1 else None
    plot.dependency_map(strengths, sample_rate=y.sample_rate, channel_names=shown, ax=axes["m"])
    axes["m"].set_title("Dependency map", loc="left", fontsize="medium")

    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script.
        figure.savefig(file, format=path.suffix[1:].lower())


def _draw_range(ax: Axes, summary: Summary, column: int, rate: float, **style: str) -> None:
    time = np.arange(len(summary.energy)) * summary.stretch / rate
    lowest, highest = summary.lowest[:, column], summary.highest[:, column]
    ax.fill_between(time, lowest, highest, linewidth=0.8, **style)  # type: ignore[arg-type]


def _title(ax: Axes, heading: str, text: str) -> None:
    text = printable(text)
    text = text if len(text) <= 45 else "…" + text[-44:]
    ax.set_title(f"{heading}: {text}", loc="left", fontsize="medium", parse_math=False)
