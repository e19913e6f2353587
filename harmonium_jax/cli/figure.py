"""The figure of `harmonium demo` and `harmonium identify`."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harmonium_jax import plot
from harmonium_jax._internal.paths import replacing
from harmonium_jax.cli.learned import carrier_frequencies, describe_carriers
from harmonium_jax.cli.records import Signal
from harmonium_jax.cli.report import printable
from harmonium_jax.cli.streaming import Run
from harmonium_jax.cli.summary import Summary
from harmonium_jax.explanation.branches import names_of
from harmonium_jax.explanation.result import Explanation
from harmonium_jax.features import Carriers, Curve, FrontEnd, Warp
from harmonium_jax.features.adapting import parts_of_kind


def write_figure(
    path: Path, run: Run, x: Signal, y: Signal, learned: FrontEnd | None, shown: Explanation | None
) -> None:
    """Draws the signals, the error over time, the paths, the map and a learned front end."""
    figure = Figure(figsize=(12, 7.5), dpi=110, layout="constrained")
    has_carriers = bool(parts_of_kind(learned, Carriers))
    has_curve = bool(parts_of_kind(learned, Curve)) or not (
        learned is None or has_carriers or parts_of_kind(learned, Warp)
    )
    top = {0: "mm", 1: "ff" if has_carriers else "cc", 2: "cf"}[has_carriers + has_curve]
    rows = [f"x{top}"] * 2 + [f"y{top}", "ymm", "emm", "emm"]
    if shown is not None:
        rows = [f"x{top}", f"y{top}", "emm", "pmm", "pmm"]
    axes = figure.subplot_mosaic(";".join(rows), width_ratios=(1.7, 1, 1))
    summary, rate = run.summary, y.sample_rate or 1.0

    _draw_range(axes["x"], summary, 0, rate, color="0.45")
    _draw_range(axes["y"], summary, 1, rate, color="C0", label="Output")
    _draw_range(axes["y"], summary, 2, rate, color="C1", label="Error")
    axes["y"].legend(loc="upper right", ncols=2, fontsize="small")
    _title(axes["x"], "Input", x.name)
    _title(axes["y"], "Output", y.name)

    output, error = np.sqrt(np.stack([summary.variation(), summary.energy[:, 2]]) / summary.segment)
    plot.error(output, error, sample_rate=rate / summary.segment, ax=axes["e"])
    axes["e"].set_xlabel("Time (s)" if y.sample_rate else "Time (samples)")
    if (late := summary.modeling_error(second_half=True, over_variance=True)) is not None:
        _title(axes["e"], "Error over the second half", f"{late:.1f} dB".replace("-", "−"))
    for name in "xy":
        axes[name].sharex(axes["e"])
        axes[name].tick_params(labelbottom=False)

    strengths = run.dependency_map
    count = strengths.shape[2] // (2 * strengths.shape[1])
    names = [printable(name)[:20] for name in x.channel_names]
    names += (names_of(learned, len(names)) if shown is None else shown.names)[len(names) :]
    names += [f"feature {n + 1}" for n in range(count - len(names))]
    captions = names if count > 1 else None
    plot.dependency_map(strengths, sample_rate=y.sample_rate, channel_names=captions, ax=axes["m"])
    axes["m"].set_title("Dependency map", loc="left", fontsize="medium")

    if shown is not None:
        plot.explanation(shown, sample_rate=y.sample_rate, channel_names=names, ax=axes["p"])
        axes["p"].set_title("Paths", loc="left", fontsize="medium")

    if learned is not None and has_curve:
        swing = np.array([summary.lowest[:, 0].min(), summary.highest[:, 0].max()])
        own_range = parts_of_kind(learned, Curve) or not np.isfinite(swing).all()
        sweep = np.tile(swing[:, None], len(x.channel_names))
        plot.curve(learned, None if own_range else sweep, ax=axes["c"])
        axes["c"].set_title("Learned nonlinearity", loc="left", fontsize="medium")
    if has_carriers:
        _draw_carriers(axes["f"], carrier_frequencies(learned, y.sample_rate), y.sample_rate)

    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script.
        figure.savefig(file, format=path.suffix[1:].lower())


def _draw_carriers(ax: Axes, frequencies: list[float], sample_rate: float | None) -> None:
    ax.vlines(frequencies, 0, 1, linewidth=2)
    unit = "Hz" if sample_rate else "cycles per sample"
    nyquist = (sample_rate or 1) / 2
    ax.set(xlim=(-0.02 * nyquist, 1.02 * nyquist), ylim=(0, 1.1), yticks=[])
    ax.set_xlabel(f"Frequency ({unit})")
    _title(ax, "Carriers", describe_carriers(frequencies, sample_rate))


def _draw_range(ax: Axes, summary: Summary, column: int, rate: float, **style: str) -> None:
    time = np.arange(len(summary.energy)) * summary.segment / rate
    lowest, highest = summary.lowest[:, column], summary.highest[:, column]
    ax.fill_between(time, lowest, highest, linewidth=0.8, **style)  # type: ignore[arg-type]


def _title(ax: Axes, heading: str, text: str) -> None:
    text = printable(text)
    text = text if len(text) <= 45 else "…" + text[-44:]
    ax.set_title(f"{heading}: {text}", loc="left", fontsize="medium", parse_math=False)
