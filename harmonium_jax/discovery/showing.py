"""What the figures show of a found model: its nonlinearities, and the dependency map."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax.discovery.blocks.base import shift
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.parts import Envelope, Loops
from harmonium_jax.discovery.result import Discovery
from harmonium_jax.features import Chain
from harmonium_jax.features.feedback import Feedback, unroll
from harmonium_jax.features.spline import Spline
from harmonium_jax.model import Harmonium, identify

_MAPPED = 32_768  # Samples.


class Line(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    is_cloud: bool


def curves(found: Discovery) -> list[Line]:
    """What goes into each nonlinear part against what comes out, for the typical input."""
    lines = []
    signals = jax.device_get(_inside(found.front_end, found.typical_input))
    for number, (part, (x, y)) in enumerate(zip(found.front_end.parts, signals, strict=True)):
        if isinstance(part, Spline | Loops):
            is_curve = isinstance(part, Spline)
            for channel, (into, out) in enumerate(zip(x.T, y.T, strict=True)):
                order = np.argsort(into) if is_curve else slice(None)
                name = f"stage {number}: {'curve' if is_curve else 'hysteresis'}"
                name += f" {channel + 1}" * (x.shape[1] > 1)
                lines.append(Line(name, into[order], out[order], not is_curve))
        elif isinstance(part, Envelope):
            into, out = np.hypot(*shift(x.T, part.centre)), np.hypot(*y.T)
            lines.append(Line(f"stage {number}: envelope", into, out, True))
        elif isinstance(part, Feedback):
            lines.append(
                Line(f"stage {number}: feedback, less its linear part", *_force(part, x, y), True)
            )
    return lines


def dependencies(found: Discovery, x: Signal, y: np.ndarray) -> Float[Array, "stages bands bins"]:
    """The map from the input, less its delay, to one output, by a plain `Harmonium`."""
    x = np.array([shift(row, delay) for row, delay in zip(x, found.delays, strict=True)])
    x, y = x[:, :_MAPPED].T, y[:_MAPPED]
    hop = 16 if len(y) >= 8_000 else 8 if len(y) >= 2_000 else 4
    x, y = ((s - np.nanmean(s, axis=0)) / (np.nanstd(s, axis=0) + 1e-300) for s in (x, y))
    return identify(Harmonium(2 * hop, hop, 15), x, y).dependency_map


@eqx.filter_jit
def _inside(chain: Chain, x: Array) -> list[tuple[Array, Array]]:
    """Each part's input, and its output or, for feedback, its state."""
    signals = []
    part: Any
    for part in chain.parts:
        state = part.init(x.shape[1])
        output = shown = part.step(state, x)[1]
        if isinstance(part, Feedback):
            shown = unroll(part.linear, part.hidden, part.readout, state, x)[1][:, : len(state)]
        signals.append((x, shown))
        x = output
    return signals


def _force(part: Feedback, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mix of states along which the network bends the most, and its largest effect."""
    v = np.column_stack([states, x, np.ones(len(x))])
    hidden, readout = np.asarray(part.hidden), np.asarray(part.readout)[: states.shape[1]]
    units = np.tanh(v @ hidden.T)
    effect = units @ readout.T
    effect -= v @ np.linalg.lstsq(v, effect)[0]
    row = np.linalg.svd(effect, full_matrices=False)[2][0]
    slopes = ((1 - units**2) * (row @ readout)) @ hidden[:, :-1]
    into = v[:, :-1] @ np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)[2][0]
    return into, effect @ row / ((effect @ row).std() + 1e-30)
