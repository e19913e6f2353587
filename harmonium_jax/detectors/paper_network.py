"""The dependency network as the paper describes it."""

import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from harmonium_jax._internal.numerics import HIGHEST, magnitude
from harmonium_jax._internal.weights import read_weights, shipped
from harmonium_jax.detectors.base import AbstractDetector
from harmonium_jax.detectors.correlation import normalize

NUM_BINS = 16
NUM_FRAMES = 64
_WIDTH = 8
_DROPOUT = 0.1


def channels(
    sources: Complex[Array, "bands bins frames"], target: Complex[Array, "bands frames"]
) -> Float[Array, "bands bins frames 5"]:
    """Both parts of the sources, both of the last target frame, and |correlation| over lags."""
    sources, target = normalize(sources), normalize(target)[:, None]
    spectrum = jnp.fft.fft(target, 2 * NUM_FRAMES) * jnp.fft.fft(sources, 2 * NUM_FRAMES).conj()
    correlation = magnitude(jnp.fft.ifft(spectrum)[..., :NUM_FRAMES])
    last = jnp.broadcast_to(target[..., -1:], sources.shape)
    return jnp.stack([sources.real, sources.imag, last.real, last.imag, 8 * correlation - 1], -1)


class Layers(nnx.Module):
    """Four convolutions along time, then two dense layers across the bins."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        sizes = zip(itertools.pairwise([5, *[_WIDTH] * 4]), (7, 5, 3, 3), (1, 3, 3, 3), strict=True)
        self.convolutions = nnx.data(
            [
                nnx.Conv(*widths, kernel, stride, precision=HIGHEST, rngs=rngs)
                for widths, kernel, stride in sizes
            ]
        )
        flat = NUM_BINS * -(-NUM_FRAMES // 27) * _WIDTH
        self.hidden = nnx.Linear(flat, 2 * NUM_BINS, precision=HIGHEST, rngs=rngs)
        self.last = nnx.Linear(2 * NUM_BINS, NUM_BINS, precision=HIGHEST, rngs=rngs)

    def __call__(
        self, channels: Float[Array, "bands bins frames 5"], key: PRNGKeyArray | None = None
    ) -> Float[Array, "bands bins"]:
        """Logits. A key turns dropout on."""
        dropout = nnx.Dropout(_DROPOUT, deterministic=key is None)
        first, second = (None, None) if key is None else jax.random.split(key)
        for convolution in self.convolutions:
            channels = nnx.leaky_relu(convolution(channels))
        hidden = self.hidden(dropout(channels.reshape(len(channels), -1), rngs=first))
        return self.last(dropout(nnx.leaky_relu(hidden), rngs=second))


class PaperNetwork(AbstractDetector):
    """The paper's detector, for 16 bins and 64 frames. All stages of a source get one score.

    Other numbers of candidates are repeated to fill groups of 16. It was trained on independent
    bins and on lags below four. Helwani et al., "Neural Harmonium", section 4.3.

    Args:
        weights: A file from `harmonium train detector --network paper`. By default, the
            shipped weights.

    Example:
        >>> model = hj.Harmonium(32, 16, 15, detector=hj.detectors.PaperNetwork())
    """

    layers: Layers

    def __init__(self, weights: str | os.PathLike[str] | None = None) -> None:
        shapes = jax.eval_shape(lambda: Layers(nnx.Rngs(0)))
        self.layers = read_weights(weights or shipped(__package__, "paper_network.npz"), shapes)

    def __call__(
        self,
        sources: Complex[Array, "bands candidates history"],
        target: Complex[Array, "bands frames"],
    ) -> Float[Array, "bands candidates stages"]:
        bands, candidates, history = sources.shape
        if target.shape[-1] < NUM_FRAMES:
            raise ValueError(f"target has {target.shape[-1]} frames: pass at least {NUM_FRAMES}.")
        groups = -(-candidates // NUM_BINS)
        filled = sources[:, np.arange(groups * NUM_BINS) % candidates, -NUM_FRAMES:]
        inputs = channels(
            filled.reshape(-1, NUM_BINS, NUM_FRAMES),
            jnp.repeat(target[:, -NUM_FRAMES:], groups, axis=0),
        )
        scores = nnx.sigmoid(self.layers(inputs)).reshape(bands, -1)[:, :candidates, None]
        return jnp.broadcast_to(scores, (bands, candidates, history - target.shape[-1] + 1))
