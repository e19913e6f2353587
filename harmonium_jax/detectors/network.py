"""The default dependency network, whose weights serve any window, stages and channels."""

import os

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.linear_algebra import invert
from harmonium_jax._internal.numerics import HIGHEST, largest, magnitude, power
from harmonium_jax._internal.weights import read_weights, shipped
from harmonium_jax.detectors.base import AbstractDetector
from harmonium_jax.detectors.correlation import correlate, normalize

_NUM_CUES = 12
_WIDTH = 16
_RIDGE = 0.03


def cues(
    sources: Complex[Array, "bands candidates history"], target: Complex[Array, "bands frames"]
) -> Float[Array, "bands candidates stages cues"]:
    """What the network reads: statistics that depend neither on level nor on position.

    Overlapping bands and frames make a true source's neighbours correlate with the target too.
    Partial correlations, and the most that could leak in from a rival, tell them apart.
    """
    correlation = correlate(sources, target)
    sources, target = normalize(sources), normalize(target)[:, None]
    plain = magnitude(correlation)

    coherence = jnp.einsum("bit,bjt->bij", sources.conj(), sources, precision=HIGHEST)
    identity = jnp.eye(coherence.shape[-1])[None]
    inverse = invert(coherence + _RIDGE * identity)
    scale = jax.lax.rsqrt(jnp.diagonal(inverse, axis1=1, axis2=2).real)[..., None]
    partial = jnp.einsum("bij,bjm->bim", inverse, correlation, precision=HIGHEST) * scale
    rivals = (magnitude(coherence) * (1 - identity))[..., None] * plain[:, None]

    memory = _memory(sources)
    earlier, _, later = jnp.split(_with_neighbours(partial[..., None]), 3, axis=-1)
    leak = (memory * earlier[..., 0] + memory.conj() * later[..., 0]) / (1 + power(memory))

    # Bursts make chance correlations larger than the number of frames suggests.
    source_chance, target_chance = (
        jnp.sqrt((power(signal) ** 2).sum(axis=-1, keepdims=True) + 1e-6)
        for signal in (sources, target)
    )
    columns = (
        plain,
        magnitude(partial),
        magnitude(partial - leak),
        largest(rivals, 2),
        jnp.log1p(power(correlation) / (source_chance * target_chance)) / 8,
        largest(largest(plain, 2), 1)[:, None, None],
        plain.mean(axis=(1, 2), keepdims=True),
        1 - scale,
        magnitude(memory),
        magnitude(_memory(target)),
        source_chance,
        target_chance,
    )
    return 4 * jnp.stack(jnp.broadcast_arrays(*columns), axis=-1) - 1


class Layers(nnx.Module):
    """Two convolutions along the lags, with each candidate's strongest response fed back."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        def linear(inputs: int, outputs: int) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, precision=HIGHEST, rngs=rngs)

        self.first = linear(3 * _NUM_CUES, _WIDTH)
        self.context = linear(2 * _WIDTH, _WIDTH)
        self.second = linear(3 * _WIDTH, _WIDTH)
        self.last = linear(_WIDTH, 1)

    def __call__(
        self, cues: Float[Array, "bands candidates stages cues"]
    ) -> Float[Array, "bands candidates stages"]:
        hidden = nnx.leaky_relu(self.first(_with_neighbours(cues)))
        pooled = jnp.concatenate([largest(hidden, 2), hidden.mean(axis=2)], axis=-1)
        hidden = self.second(_with_neighbours(hidden)) + self.context(pooled)[:, :, None]
        return self.last(nnx.leaky_relu(hidden))[..., 0]


class Network(AbstractDetector):
    """The default detector: a small network that scores each candidate source at each lag.

    It shares its weights across bands, candidates and lags, so one set serves every size.

    Args:
        weights: A file from `harmonium train detector`. By default, the shipped weights.

    Example:
        >>> sources = jax.random.normal(jax.random.key(0), (1, 4, 66), complex)
        >>> target = sources[:, 3, :-2]  # Source 3, two frames late.
        >>> scores = hj.detectors.Network()(sources, target)
        >>> np.argwhere(scores[0] == scores.max()).tolist()
        [[3, 2]]
    """

    layers: Layers

    def __init__(self, weights: str | os.PathLike[str] | None = None) -> None:
        shapes = jax.eval_shape(lambda: Layers(nnx.Rngs(0)))
        self.layers = read_weights(weights or shipped(__package__, "network.npz"), shapes)

    def __call__(
        self,
        sources: Complex[Array, "bands candidates history"],
        target: Complex[Array, "bands frames"],
    ) -> Float[Array, "bands candidates stages"]:
        return nnx.sigmoid(self.layers(cues(sources, target)))


def _with_neighbours(value: Array) -> Array:
    """Joins to each lag's last axis those of the lags before and after it."""
    padded = jnp.pad(value, [(0, 0), (0, 0), (1, 1), (0, 0)])
    return jnp.concatenate([padded[:, :, :-2], value, padded[:, :, 2:]], axis=-1)


def _memory(frames: Complex[Array, "*batch frames"]) -> Complex[Array, "*batch 1"]:
    """The correlation of unit-energy frames with their predecessors."""
    return (frames[..., 1:] * frames[..., :-1].conj()).sum(axis=-1, keepdims=True)
