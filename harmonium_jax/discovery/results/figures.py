"""What the figures show of a found model: its nonlinearities, and the dependency map."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.results.discovery import Discovery
from harmonium_jax.discovery.structures.base import Line, show
from harmonium_jax.features import Chain
from harmonium_jax.model import Harmonium, identify

_MAPPED = 32_768  # Samples.
_STAGES, _HOPS, _FEWEST_FRAMES = 15, (4, 8, 16), 250  # The longest hop that leaves those frames.


def curves(found: Discovery) -> list[Line]:
    """What goes into each nonlinear part against what comes out, for the typical input."""
    lines, signals = [], jax.device_get(_inside(found.front_end, found.typical_input))
    for number, part in enumerate(found.front_end.parts):
        for channel, line in enumerate(own := show(part, *signals[number : number + 2])):
            name = f"stage {number}: {line.name}" + f" {channel + 1}" * (len(own) > 1)
            lines.append(line._replace(name=name))
    return lines


def dependencies(found: Discovery, x: Signal, y: np.ndarray) -> Float[Array, "stages bands bins"]:
    """The map from the input, less its delay, to one output, by a plain `Harmonium`."""
    x = np.array([shift(row, delay) for row, delay in zip(x, found.delays, strict=True)])
    x, y = x[:, :_MAPPED].T, y[:_MAPPED]
    hop = max((hop for hop in _HOPS if len(y) >= _FEWEST_FRAMES * hop), default=_HOPS[0])
    x, y = ((s - np.nanmean(s, axis=0)) / (np.nanstd(s, axis=0) + 1e-300) for s in (x, y))
    return identify(Harmonium(2 * hop, hop, _STAGES), x, y).dependency_map


@eqx.filter_jit
def _inside(chain: Chain, x: Array) -> list[Array]:
    """The input, and each part's output."""
    signals = [x]
    for part in chain.parts:
        signals.append(part.step(part.init(signals[-1].shape[1]), signals[-1])[1])
    return signals
