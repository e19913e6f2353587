"""What the figures share: axes, units, images and captions."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from harmonium_jax._internal.checks import as_signal, check_range, check_same_length

RANGE_DB = 80
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a screen backend, which given axes do not need.

    return pyplot.subplots(figsize=(7, 4), layout="constrained")[1]


def units(sample_rate: float | None) -> tuple[float, str, str]:
    """The rate, and the units of time and of frequency."""
    if sample_rate is None:
        return 1.0, "samples", "cycles per sample"
    check_range(sample_rate, "sample_rate", 0, open_below=True)
    return float(sample_rate), "s", "Hz"


def as_signals(**named: ArrayLike) -> list[Float[np.ndarray, " samples"]]:
    signals = [np.asarray(as_signal(v, name, channels=False), float) for name, v in named.items()]
    for name, signal in zip(named, signals, strict=True):
        check_same_length(signals[0], signal, next(iter(named)), name)
    return signals


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-300, dtype=float))


def draw_image(ax: Axes, values: np.ndarray, extent: Any, label: str, **colours: Any) -> None:
    image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, **colours)
    image.set_interpolation("nearest" if max(values.shape) <= 256 else "antialiased")
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02)


def draw_caption(ax: Axes, left: float, top: float, text: str) -> None:
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    ax.annotate(text, (left, top), (5, -5), va="top", bbox=_LABEL_BOX, parse_math=False, **place)


def finish(ax: Axes) -> Axes:
    ax.grid(True, alpha=0.3)
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    if lines:
        # Labels are set afterwards, because a legend hides those that start with an underscore.
        legend = ax.legend(lines, [""] * len(lines))
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
    return ax
