"""The figure of a training run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from harmonium_jax._internal.checks import check_same_length
from harmonium_jax.plot._drawing import axes_or_new, finish


def training_curves(
    losses: Float[ArrayLike, " steps"] | Mapping[str, Float[ArrayLike, " steps"]],
    *,
    steps: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One loss against the step, or several by name, on a log axis if they span a factor of ten.

    Args:
        losses: What `fit` returns, or a mapping such as `{"training": ..., "validation": ...}`.
        steps: The step of each value, where that is not 1, 2, 3 and so on.

    >>> hj.plot.training_curves({"training": [9, 3, 0.1], "validation": [9, 4, 2]}).get_yscale()
    'log'
    """
    named: Mapping[Any, Any] = losses if isinstance(losses, Mapping) else {None: losses}
    curves = {name: np.asarray(curve, dtype=float) for name, curve in named.items()}
    if not curves or any(curve.ndim != 1 or not curve.size for curve in curves.values()):
        raise ValueError("losses must have one value a step: pass a list, or a dict of lists.")
    ax = axes_or_new(ax)
    for name, curve in curves.items():
        at = np.arange(1, len(curve) + 1) if steps is None else np.asarray(steps)
        check_same_length(at, curve, "steps", "losses")
        ax.plot(at, curve, label=name)
    values = np.concatenate([np.asarray(line.get_ydata()) for line in ax.lines])
    wide = np.nanmax(values) > 10 * np.nanmin(values) > 0
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.set(xlabel="Step", ylabel="Loss", yscale="log" if wide else "linear")
    return finish(ax)
