"""The layer on one signal: analysis, each band's sources, the filter, the mixture, synthesis."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax import filters
from harmonium_jax._internal.frames import MOST_FRAMES
from harmonium_jax._internal.numerics import zero_invalid
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.layer import mixture
from harmonium_jax.layer.sources import SourceBins

_PIECE = 2**19  # Frames × bands at a time, which bounds the memory that a long signal takes.


class LayerState(NamedTuple):
    """The target is the last channel of `analysis`. A batch's axes come first in every array."""

    analysis: Float[Array, "*batch latency signals"]
    synthesis: Float[Array, "*batch latency"]
    filter: Any
    mixture: mixture.Mixture


class Pipeline(eqx.Module):
    """A `Layer` at the present values of its parameters."""

    filter: filters.AbstractFilter
    bank: Filterbank
    num_stages: int = eqx.field(static=True)
    sources: SourceBins | None = eqx.field(static=True)

    def init(self, num_channels: int) -> LayerState:
        num_sources = num_channels if self.sources is None else self.sources.num_sources
        return LayerState(
            self.bank.init(num_channels + 1),
            self.bank.init(),
            self.filter.init(self.num_stages, num_sources, self.bank.num_bands),
            mixture.init(self.num_stages, self.bank.num_bands),
        )

    def whole(
        self,
        x: Float[Array, "samples channels"],
        y: Float[Array, " samples"],
        weights: Float[Array, "frames bands"] | None,
    ) -> Float[Array, " samples"]:
        """From rest, with zeros after the end, and without the latency."""
        latency = self.bank.latency
        padding = 0, latency + -len(y) % self.bank.hop_size
        padded = jnp.pad(x, [padding, (0, 0)]), jnp.pad(y, padding)
        return self.step(self.init(x.shape[1]), *padded, weights)[1][latency : latency + len(y)]

    def step(
        self,
        state: LayerState,
        x: Float[Array, "samples channels"],
        y: Float[Array, " samples"],
        weights: Float[Array, "frames bands"] | None,
    ) -> tuple[LayerState, Float[Array, " samples"]]:
        hop, advance = self.bank.hop_size, functools.partial(_advance, self)
        hops = x.reshape(-1, hop, x.shape[1]), y.reshape(-1, hop, 1), weights
        size = min(max(_PIECE // self.bank.num_bands, 1), MOST_FRAMES)
        whole = (len(y) // hop - 1) // size * size  # What is left is never empty.
        if not whole:
            return advance(state, hops)
        pieces = jax.tree.map(lambda each: each[:whole].reshape(-1, size, *each.shape[1:]), hops)
        state, early = jax.lax.scan(advance, state, pieces)
        state, late = advance(state, jax.tree.map(lambda each: each[whole:], hops))
        return state, jnp.concatenate([early.ravel(), late])


def _advance(pipeline: Pipeline, state: LayerState, hops: Any) -> tuple[LayerState, Array]:
    bank, (x, y, weights) = pipeline.bank, hops
    signals = zero_invalid(jnp.concatenate([x, y], axis=-1))[0]
    analysis, spectra = bank.analyze_step(state.analysis, signals.reshape(y.size, -1))
    sources, target = spectra[:, :-1], spectra[:, -1]
    if pipeline.sources is not None:
        sources = pipeline.sources.select(sources)
    filtered, output = filters.run(
        pipeline.filter, sources, target, pipeline.num_stages, state.filter, weights
    )
    mixed, estimate = mixture.run(state.mixture, output, target, weights)
    synthesis, samples = bank.synthesize_step(state.synthesis, estimate)
    return LayerState(analysis, synthesis, filtered, mixed), samples
