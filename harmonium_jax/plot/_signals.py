"""Figures of signals."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from harmonium_jax._internal.checks import check_integer
from harmonium_jax.plot._drawing import (
    RANGE_DB,
    as_signals,
    axes_or_new,
    decibels,
    draw_caption,
    draw_image,
    finish,
    units,
)


def error(
    y: Float[ArrayLike, " samples"],
    error: Float[ArrayLike, " samples"],
    *,
    sample_rate: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The error over time, `10 log10(Σ error² / Σ y²)`, in up to 100 segments of the signal.

    Segments in which `y` is silent are left blank. Call it again with the same `ax` and another
    `label` to compare models.

    >>> ax = hj.plot.error(np.ones(1000), np.full(1000, 0.1))
    >>> round(float(ax.lines[0].get_ydata()[0]))
    -20
    """
    target, residual = as_signals(y=y, error=error)
    ax, (rate, unit, _) = axes_or_new(ax), units(sample_rate)
    edges = np.linspace(0, len(target), min(100, max(1, len(target) // 8)) + 1).astype(int)
    energy, lost = (np.add.reduceat(signal**2, edges[:-1]) for signal in (target, residual))
    levels = np.where(energy > 0, decibels(lost) - decibels(energy), np.nan).clip(-200)
    ax.plot((edges[:-1] + edges[1:]) / 2 / rate, levels, label=label)
    ax.set(xlabel=f"Time ({unit})", ylabel="Error (dB)", xlim=(0, len(target) / rate))
    return finish(ax)


def spectrograms(
    before: Float[ArrayLike, " samples"],
    after: Float[ArrayLike, " samples"],
    *,
    sample_rate: float | None = None,
    window_size: int = 512,
    ax: Axes | None = None,
) -> Axes:
    """Two spectrograms on one colour scale, `before` above `after`, in dB below their peak.

    >>> x = np.sin(np.arange(4000.0))
    >>> hj.plot.spectrograms(x, x / 100, sample_rate=8000).get_xlim() == (0, 0.5)
    True
    """
    from scipy.signal import ShortTimeFFT  # Slow to import, and needed only here.

    signals = np.stack(as_signals(after=after, before=before))
    length = signals.shape[1]
    window_size = check_integer(window_size, "window_size", 4, max(4, length))
    ax, (rate, time_unit, unit) = axes_or_new(ax), units(sample_rate)
    hop_size = max(window_size // 4, length // 4_000)  # No more frames than a figure can show.
    transform = ShortTimeFFT(np.hanning(window_size), hop_size, 1)
    power = transform.spectrogram(signals, p0=0, p1=length // hop_size)
    levels = decibels(np.concatenate(power) / max(power.max(), 1e-30))
    extent = (0, length / rate, 0, rate)
    draw_image(ax, levels, extent, "Level (dB)", cmap="magma", vmin=-RANGE_DB, vmax=0)
    ax.axhline(rate / 2, color="white", linewidth=2)
    draw_caption(ax, 0, 1, "Before")
    draw_caption(ax, 0, 0.5, "After")
    ticks = np.arange(8) * rate / 8
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks[:4]] * 2)
    ax.set(xlabel=f"Time ({time_unit})", ylabel=f"Frequency ({unit})")
    return ax


def hysteresis(
    x: Float[ArrayLike, " samples"],
    y: Float[ArrayLike, " samples"],
    estimate: Float[ArrayLike, " samples"] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The loop that the output draws against the input, and the model's loop over it.

    >>> x = np.sin(np.linspace(0, 7, 100))
    >>> len(hj.plot.hysteresis(x, np.roll(x, 5), estimate=x).lines)
    2
    """
    signals = as_signals(x=x, y=y, **({} if estimate is None else {"estimate": estimate}))
    ax = axes_or_new(ax)
    ax.plot(signals[0], signals[1], label=None if estimate is None else "System")
    if estimate is not None:
        ax.plot(signals[0], signals[2], "--", label="Model")
    ax.set(xlabel="Input", ylabel="Output")
    return finish(ax)
