"""Figures of what the band filters found."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from harmonium_jax._internal.checks import check_integer
from harmonium_jax.plot._drawing import axes_or_new, decibels, draw_caption, draw_image, units


def dependency_map(
    strengths: Float[ArrayLike, "stages bands source_bins"],
    *,
    sample_rate: float | None = None,
    stage: int | None = None,
    channel: int | None = None,
    channel_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Which source frequency feeds which output band, with the channels side by side.

    A linear system lies on the diagonal. Negative frequencies are the conjugate bins. The
    colours always run from 0 to 1.

    Args:
        strengths: A result's `dependency_map`.
        stage: Shows this stage (lag) alone. The default is the highest gate over the stages.
        channel: Shows this channel alone. Those of the input come first, then the features.
        channel_names: A name for each channel.

    >>> ax = hj.plot.dependency_map(np.zeros((15, 16, 32)), sample_rate=16000, stage=5)
    >>> ax.get_ylim() == (0, 8000)
    True
    """
    values = _by_channel(strengths, "strengths", "(stages, bands, source bins)", (0, 1, 2))
    num_stages, _, num_channels, _ = values.shape
    if stage is not None:
        values = values[check_integer(stage, "stage", 0, num_stages - 1), None]
    names = channel_names or [f"channel {index}" for index in range(num_channels)]
    if len(names) != num_channels:
        raise ValueError(f"channel_names has {len(names)} names: pass {num_channels}.")
    shown = list(range(num_channels))
    if channel is not None:
        shown = [check_integer(channel, "channel", 0, num_channels - 1)]

    ax, (rate, _, unit) = axes_or_new(ax), units(sample_rate)
    image = values.max(axis=0)[:, shown].reshape(values.shape[1], -1)
    extent = (-rate / 2, (len(shown) - 0.5) * rate, 0, rate / 2)
    label = "Highest gate" if stage is None else f"Stage {stage}"
    draw_image(ax, image, extent, label, cmap="Blues", vmin=0, vmax=1)
    for place, index in enumerate(shown):
        centre = place * rate
        if len(image) <= 64:  # It would hide narrower bands.
            ax.plot([centre, centre + rate / 2], [0, rate / 2], ":", color="0.5", linewidth=0.8)
        if place:
            ax.axvline(centre - rate / 2, color="black", linewidth=0.8)
        if channel_names or num_channels > 1:
            draw_caption(ax, place / len(shown), 1, names[index])
    quarters = np.arange(-2, 3) if len(shown) == 1 else np.arange(-1, 2)
    offsets = quarters * rate / 4 if len(shown) <= 4 else np.zeros(1)
    ticks = [place * rate + offset for place in range(len(shown)) for offset in offsets]
    labels = [f"{tick / 1000:.3g}k" if abs(tick) >= 1000 else f"{tick:.3g}" for tick in offsets]
    ax.set_xticks(ticks, [label.replace("-", "−") for label in labels] * len(shown))
    ax.set(xlabel=f"Source frequency ({unit})", ylabel=f"Output frequency ({unit})")
    return ax


def taps(
    coefficients: Complex[ArrayLike, "bands source_bins lags"],
    *,
    sample_rate: float | None = None,
    band: int | None = None,
    channel: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The size of the learned taps at each lag: for each output band, or each source of one band.

    Args:
        coefficients: What `model.taps(state)` returns.
        band: Shows this band's sources apart. By default each band's sources are summed in power.
        channel: The channel whose taps are shown.

    >>> hj.plot.taps(np.ones((16, 32, 15), complex), band=3).get_ylabel()
    'Source frequency (cycles per sample)'
    """
    values = _by_channel(coefficients, "coefficients", "(bands, source bins, lags)", (2, 0, 1))
    num_lags, num_bands, num_channels, _ = values.shape
    power = np.abs(values[:, :, check_integer(channel, "channel", 0, num_channels - 1)]) ** 2
    ax, (rate, _, unit) = axes_or_new(ax), units(sample_rate)
    if band is None:
        power, lowest, side = power.sum(axis=2), 0.0, "Output"
    else:
        power = power[:, check_integer(band, "band", 0, num_bands - 1)]
        lowest, side = -rate / 2, "Source"
    levels = decibels(power.T)
    extent = (-0.5, num_lags - 0.5, lowest, rate / 2)
    draw_image(ax, levels, extent, "Gain (dB)", cmap="magma", vmin=levels.max() - 60)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.set(xlabel="Lag (hops)", ylabel=f"{side} frequency ({unit})")
    return ax


def _by_channel(array: ArrayLike, name: str, layout: str, order: tuple[int, ...]) -> np.ndarray:
    """Rearranges to (stages, bands, channels, bins), with bins from the most negative frequency."""
    values = np.asarray(array)
    moved = values.transpose(order) if values.ndim == 3 else values
    if values.ndim != 3 or not values.size or moved.shape[2] % (2 * moved.shape[1]):
        raise ValueError(f"{name} has shape {values.shape}: pass one array of shape {layout}.")
    return np.fft.fftshift(moved.reshape(*moved.shape[:2], -1, 2 * moved.shape[1]), axes=-1)
