"""Figures of what `discover` found."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harmonium_jax.discovery.data.intake import as_records, fill_gaps
from harmonium_jax.discovery.results.channels import by_name
from harmonium_jax.discovery.results.discovery import Candidate, Discovery
from harmonium_jax.discovery.results.figures import curves, dependencies
from harmonium_jax.discovery.results.response import frequency_response
from harmonium_jax.model import Harmonium, State
from harmonium_jax.plot._drawing import axes_or_new, decibels, draw_caption, finish, units
from harmonium_jax.plot._maps import dependency_map

_MOST_ROWS = 12
_MOST_LINES = 9
_SHOWN = 1_200  # Samples of the outputs.
_TITLES = {
    "candidates": "Candidates",
    "response": "Best linear model",
    "curves": "Nonlinearities, on scaled signals",
    "map": "Dependency map",
    "outputs": "Free run",
    "residual": "Spectra",
}


def response(
    model: Discovery | Harmonium,
    state: State | None = None,
    *,
    sample_rate: float | None = None,
    phase: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The gain of `hj.frequency_response(model, state)`, or with `phase` its unwrapped phase.

    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> ax = hj.plot.response(hj.discover(x, 10 * x, progress=False))
    >>> round(float(ax.lines[0].get_ydata()[100]))
    20
    """
    sample_rate = sample_rate or getattr(model, "sample_rate", None)
    ax, unit = axes_or_new(ax), units(sample_rate)[2]
    frequencies, values = frequency_response(
        model, state, sample_rate=sample_rate, num_frequencies=4096
    )
    paths = values.reshape(len(values), 1, 1) if values.ndim == 1 else values
    for output, channel in list(np.ndindex(paths.shape[1:]))[:_MOST_LINES]:
        path = paths[:, output, channel]
        name = label if values.ndim == 1 else f"{label or ''} {channel + 1} → {output + 1}".strip()
        shown = np.degrees(np.unwrap(np.angle(path))) if phase else decibels(np.abs(path) ** 2)
        ax.plot(
            frequencies, shown if phase else shown.clip(max(shown.max() - 100, -400)), label=name
        )
    ax.set(xscale="log", xlabel=f"Frequency ({unit})")
    ax.set_ylabel("Phase (degrees)" if phase else "Gain (dB)")
    return finish(ax)


def discovery(
    found: Discovery,
    x: Any,
    y: Any,
    *,
    sample_rate: float | None = None,
    with_map: bool = True,
    figure: Figure | None = None,
) -> dict[str, Axes]:
    """One page on a found model. Of several outputs, the last three panels show the first.

    Args:
        found: What `discover` returned.
        x: One record of input, best one that `discover` has not seen.
        y: The measured output for it.
        sample_rate: In hertz.
        with_map: Whether to find the dependency map, which takes some seconds to compile.
        figure: Where to draw. The default is a new figure.

    Returns:
        The axes, by name: candidates, response, curves, map, outputs and residual.

    Example:
        >>> x = np.random.default_rng(0).normal(size=1000)
        >>> found = hj.discover(x, 10 * x, progress=False)
        >>> len(hj.plot.discovery(found, x, 10 * x, with_map=False)["outputs"].lines)
        3
    """
    if not isinstance(found, Discovery):
        raise TypeError(f"found is a {type(found).__name__}: pass what discover returned.")
    sample_rate = sample_rate or found.sample_rate
    x, y = by_name(x, found.input_names), by_name(y, found.output_names)
    made = found.simulate(x) if found.observer is None else found.predict(x, y)
    simulated = np.asarray(made).reshape(len(x), -1)[:, 0].real
    (inputs,), (outputs,), *_ = as_records(x, y, fewest=2)
    if figure is None:
        from matplotlib import pyplot  # It picks a screen backend.

        figure = pyplot.figure(figsize=(15, 8.5), layout="constrained")
    names: Any = list(_TITLES)
    axes = figure.subplot_mosaic([names[:3], names[3:]])
    figure.suptitle(found.summary().replace(": -", ": −"))

    _candidates(found, axes["candidates"])
    response(found, sample_rate=sample_rate, ax=axes["response"])
    _curves(found, axes["curves"])
    if with_map:
        strengths = dependencies(found, fill_gaps(inputs), outputs[0])
        dependency_map(strengths, sample_rate=sample_rate, ax=axes["map"])
    _outputs(outputs[0], simulated, sample_rate, axes["outputs"])
    _spectra(outputs[0], simulated, sample_rate, axes["residual"])
    for name, title in _TITLES.items():
        axes[name].set_title(title, loc="left", fontsize="medium")
    if found.observer is not None:
        axes["outputs"].set_title("One sample ahead", loc="left", fontsize="medium")
    return axes


def _candidates(found: Discovery, ax: Axes) -> None:
    rows = [
        each
        for index, each in enumerate(found.candidates)
        if index < _MOST_ROWS - 2 or each == found.chosen or not each.structure
    ]
    colours = ["C0" if each == found.chosen else "0.75" for each in rows]
    bars = ax.barh(range(len(rows)), [each.validation_error for each in rows], color=colours)
    ax.bar_label(
        bars, fmt=lambda value: f"{value:.1f}".replace("-", "−"), padding=2, fontsize="small"
    )
    names = [
        f"{', '.join(each.structure) or _family(each)} ({each.num_parameters})" for each in rows
    ]
    ax.set_yticks(range(len(rows)), names, fontsize="small")
    ax.set(xlabel="Validation error (dB); parameters in brackets", ylim=(len(rows) - 0.4, -0.6))
    ax.margins(x=0.2)


def _family(candidate: Candidate) -> str:
    """Of a linear model. Its description begins with that, unless it is from format 2."""
    name = re.split(":| and ", candidate.description)[0]
    return "linear" if name.startswith("filter") else f"linear: {name}"


def _curves(found: Discovery, ax: Axes) -> None:
    lines = curves(found)[:_MOST_LINES]
    for name, x, y, is_cloud in lines:
        ax.plot(x, y, "." if is_cloud else "-", markersize=2, label=name)
    if not lines:
        carriers = [f for part in found.front_end.parts for f in getattr(part, "frequencies", ())]
        listed = ", ".join(f"{each:.6g}" for each in carriers)
        draw_caption(ax, 0, 1, f"Carriers at {listed} cycles per sample" if carriers else "None")
    ax.set(xlabel="Into it", ylabel="Out of it")
    finish(ax)


def _outputs(y: np.ndarray, simulated: np.ndarray, sample_rate: float | None, ax: Axes) -> None:
    """The segment of the second half in which the output moves the most."""
    rate, unit, _ = units(sample_rate)
    starts = range(min(len(y) // 2, max(len(y) - _SHOWN, 0)), max(len(y) - _SHOWN, 0) + 1, _SHOWN)
    filled = fill_gaps(y[None])[0]
    start = max(starts, key=lambda start: filled[start : start + _SHOWN].std())
    # A fast signal is shown over fewer samples, so that its shape can be seen.
    segment = filled[start:][:_SHOWN]
    turns = np.count_nonzero(np.diff(np.sign(segment - segment.mean())))
    time = np.arange(len(y))[start:][:_SHOWN][-max(100, _SHOWN * 40 // max(int(turns), 40)) :]
    level = filled[time].mean()
    ax.plot(time / rate, y[time], label="Measured")
    ax.plot(time / rate, simulated[time], "--", label="Simulated")
    ax.plot(
        time / rate,
        (y - simulated)[time] + level,
        color="0.3",
        linewidth=0.8,
        label="Difference, about the mean",
    )
    ax.set(xlabel=f"Time ({unit})", ylabel="Output")
    finish(ax)


def _spectra(y: np.ndarray, simulated: np.ndarray, sample_rate: float | None, ax: Axes) -> None:
    from scipy.signal import welch  # Slow to import, and needed only here.

    rate, _, unit = units(sample_rate)
    settled = len(y) // 10  # After the start's transient.
    signals = fill_gaps(np.stack([y, y - simulated]))[:, settled:]
    size = min(signals.shape[1], int(np.clip(signals.shape[1] // 6, 64, 4096)))
    frequencies, powers = welch(signals, rate, nperseg=size)
    for name, power in zip(("Output", "Residual"), powers, strict=True):
        ax.plot(frequencies[1:], decibels(power[1:]), label=name)
    ax.set(xscale="log", xlabel=f"Frequency ({unit})", ylabel="Power density (dB)")
    finish(ax)
