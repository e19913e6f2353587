"""The figure of what `explain` found."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from harmonium_jax.explanation.result import Explanation, label
from harmonium_jax.plot._drawing import axes_or_new, decibels, finish, units

_POINTS = 400  # A long response is drawn by the peaks of so many pieces.
_MOST_PATHS = 8
_BELOW = 20  # Decibels, under the weakest level.


def explanation(
    shown: Explanation,
    *,
    sample_rate: float | None = None,
    channel_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each path as a dot at its delay and level, over the shape of its response.

    The dashed line is what is left unexplained. Lags beyond the model's memory are shaded.

    Args:
        shown: What `hj.explain` returns.
        channel_names: A name for each channel.

    >>> x = np.random.default_rng(0).standard_normal(4000)
    >>> model = hj.Harmonium(8, 4, 4, detector=hj.detectors.Fixed())
    >>> ax = hj.plot.explanation(hj.explain(model, model.init(), x, np.roll(x, 5)))
    >>> ax.lines[0].get_label()
    'input: 0.0 dB'
    """
    if not isinstance(shown, Explanation):
        raise TypeError(f"shown is a {type(shown).__name__}: pass what hj.explain returns.")
    names = channel_names or shown.names
    if len(names) != len(shown.names):
        raise ValueError(f"channel_names has {len(names)} names: pass {len(shown.names)}.")
    ax, paths = axes_or_new(ax), shown.paths[:_MOST_PATHS]
    scale, unit = (1, "samples") if sample_rate is None else (1e3 / units(sample_rate)[0], "ms")
    for path in paths:
        text = f"{label(path, names, sample_rate)}: {_written(path.level)}"
        (dot,) = ax.plot(scale * path.delay, path.level, "o", label=text, zorder=3, clip_on=False)
        starts = np.unique(np.linspace(0, len(path.envelope), _POINTS, False, dtype=int))
        peaks = decibels(np.maximum.reduceat(path.envelope, starts))
        lags = scale * (path.first_lag + starts)
        ax.plot(lags, peaks - peaks.max() + path.level, color=dot.get_color(), lw=0.8, alpha=0.7)
    left = f"unexplained: {_written(shown.unexplained)}"
    ax.axhline(shown.unexplained, color="0.3", linestyle="--", label=left)

    edge = shown.memory + max((path.first_lag for path in paths), default=0)
    end = max([edge, *(path.first_lag + len(path.envelope) for path in paths)])
    if end > 1.5 * shown.memory:
        ax.axvspan(scale * edge, scale * end, color="0.92", zorder=0)
    lowest = min([max(shown.unexplained, -60), *(path.level for path in paths)]) - _BELOW
    ax.set(xlim=(-0.01 * scale * end, scale * end), ylim=(lowest, 5))
    ax.set(xlabel=f"Delay ({unit})", ylabel="Level over the target's variance (dB)")
    return finish(ax)


def _written(level: float) -> str:
    return f"{level:z.1f} dB".replace("-", "−")
