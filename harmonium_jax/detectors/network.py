"""The default dependency network, whose weights serve any window, stages and channels."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.linear_algebra import invert
from harmonium_jax._internal.numerics import (
    HIGHEST,
    Split,
    largest,
    magnitude,
    power,
    safe_sqrt,
    sum_last,
)
from harmonium_jax._internal.weights import read_weights, shipped
from harmonium_jax.detectors.base import AbstractDetector
from harmonium_jax.detectors.correlation import correlate, side_by_side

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
    signals, _ = side_by_side(sources, target)
    plain = magnitude(correlation)

    coherence = _coherence(signals[:, :-1])
    identity = np.eye(coherence.shape[-1], dtype=plain.dtype)[None]
    inverse = invert(coherence + (_RIDGE * identity).astype(coherence.dtype))
    scale = jax.lax.rsqrt((inverse.real * identity).sum(axis=-1, keepdims=True))
    partial = Split.of(jnp.einsum("bij,bjm->bim", inverse, correlation, precision=HIGHEST)) * scale
    rivals = (magnitude(coherence) * (1 - identity))[..., None] * plain[:, None]

    # Each signal's correlation with its last frame, and how bursty it is. Bursts make chance
    # correlations larger than the number of frames suggests.
    lagged = signals * signals.map(lambda part: _shifted(part, 1)).conj()
    moments = sum_last(jnp.stack([lagged.real, lagged.imag, signals.power() ** 2]))[..., None]
    memory, chance = Split(moments[0], moments[1]), jnp.sqrt(moments[2] + 1e-6)
    earlier, later = (partial.map(functools.partial(_shifted, by=by)) for by in (1, -1))
    own = memory[:, :-1]
    leak = (own * earlier + own.conj() * later) * (1 / (1 + own.power()))

    columns = (
        plain,
        safe_sqrt(partial.power()),
        safe_sqrt((partial - leak).power()),
        largest(rivals, 2),
        jnp.log1p(power(correlation) / (chance[:, :-1] * chance[:, -1:])) / 8,
        largest(plain.reshape(len(plain), -1), 1)[:, None, None],
        plain.mean(axis=(1, 2), keepdims=True),
        1 - scale,
        safe_sqrt(memory.power())[:, :-1],
        safe_sqrt(memory.power())[:, -1:],
        chance[:, :-1],
        chance[:, -1:],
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


def _shifted(value: Float[Array, "bands signals time"], by: int) -> Array:
    """Later by `by` along the last axis, with zeros moving in."""
    return jax.lax.pad(value, np.zeros((), value.dtype), [(0, 0, 0), (0, 0, 0), (by, -by, 0)])


def _coherence(sources: Split) -> Complex[Array, "bands candidates candidates"]:
    """The inner products, by one real product, which is several times faster than a complex one."""
    rows = jnp.concatenate([sources.real, sources.imag], axis=1)
    products = jnp.einsum("bit,bjt->bij", rows, rows, precision=HIGHEST)
    (real_real, real_imag), (imag_real, imag_imag) = (
        jnp.split(half, 2, axis=2) for half in jnp.split(products, 2, axis=1)
    )
    return jax.lax.complex(real_real + imag_imag, real_imag - imag_real)
