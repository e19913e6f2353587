"""Figures of what a front end has learned."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from harmonium_jax._internal.checks import as_signal
from harmonium_jax.features import Curve, FrontEnd, adapting, running
from harmonium_jax.features.base import check_front_end
from harmonium_jax.plot._drawing import axes_or_new, finish

_POINTS = 400
_BEYOND = 0.1  # The share of its range by which a curve is drawn past each end.


def curve(
    front_end: FrontEnd, x: Float[ArrayLike, "samples ..."] | None = None, *, ax: Axes | None = None
) -> Axes:
    """A front end's output against its input.

    A `Curve`, alone or inside a `Stack` or a `Chain`, is drawn over the range that it has seen, and
    dotted beyond. Any other front end is swept up and down, so hysteresis shows as a loop.

    Args:
        front_end: What `model.front_end(state)` returns, or any other.
        x: An input whose range to draw. By default a `Curve`'s own, or else −1 to 1.
        ax: Where to draw.

    >>> ax = hj.plot.curve(hj.features.Polynomial(2), [-2.0, 3.0])
    >>> round(float(ax.lines[0].get_ydata().max()), 2)
    9.0
    """
    check_front_end(front_end, "front_end")
    limits = None
    if x is not None:
        signal = np.asarray(as_signal(x, "x"))
        signal = signal.reshape(len(signal), -1)
        limits = np.stack([np.nanmin(signal, axis=0), np.nanmax(signal, axis=0)], axis=1)
    ax, curves = axes_or_new(ax), adapting.parts_of_kind(front_end, Curve)
    for each in curves:
        _draw_curve(ax, each, limits)
    if not curves:
        _draw_sweep(ax, front_end, np.array([[-1.0, 1.0]]) if limits is None else limits)
    if len(solid := [line for line in ax.lines if line.get_gid() == "front end"]) > 1:
        for number, line in enumerate(solid):
            line.set_label(f"channel {number}")
    ax.set(xlabel="Input", ylabel="Output of the front end")
    return finish(ax)


def _draw_curve(ax: Axes, each: Curve, limits: Float[np.ndarray, "channels 2"] | None) -> None:
    seen = np.asarray(each.limits)
    seen = np.where(seen[:, :1] < seen[:, 1:], seen, np.asarray(each.ends))
    if limits is None:
        limits = seen + _BEYOND * np.diff(seen) * [-1, 1]
    elif len(limits) != len(seen):
        limits = np.tile([limits.min(), limits.max()], (len(seen), 1))
    x = np.linspace(limits[:, 0], limits[:, 1], _POINTS)
    for column, values, (low, high) in zip(x.T, np.asarray(each(x)).T, seen, strict=True):
        inside = (column >= low) & (column <= high)
        (line,) = ax.plot(column[inside], values[inside], gid="front end")
        ax.plot(column, values, ":", color=line.get_color())


def _draw_sweep(ax: Axes, front_end: Any, limits: Float[np.ndarray, "channels 2"]) -> None:
    """Two cycles, of which the first only takes a memory from rest onto its loop."""
    share = (1 + np.cos(np.linspace(0, 4 * np.pi, 2 * _POINTS + 1)))[:, None] / 2
    x = limits[None, :, 0] + share * np.diff(limits).T
    extra = np.asarray(running.from_rest(front_end, jnp.asarray(x, float)))[:, len(limits) :]
    # The built-in front ends give all the channels of one input before those of the next.
    for number, values in enumerate(extra.T):
        column = x[:, number * len(limits) // extra.shape[1]]
        ax.plot(column[_POINTS:], values[_POINTS:], gid="front end")
