"""A small causal network that turns down the echo and noise that the filter leaves."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax._internal.weights import read_shapes, read_weights, shipped
from harmonium_jax.echo import gain, observation, resemblance
from harmonium_jax.echo.groups import NUM_GROUPS, spread
from harmonium_jax.echo.linear import LinearOutput

DILATION = 2  # Even and odd frames each have a memory of their own, so training needs only one.
_HIDDEN_SIZE, _CLASSIC_HIDDEN_SIZE = 160, 128
_MIXING_SIZE = 192
_LONGEST_MEMORY = 5  # Update gates start from biases of 0 to this: memories of 2 to 150 steps.
# For each group of the decoder's outputs, the share that it adds to and the cue that it weighs.
_VOICE, _BACKGROUND, _BIAS = 0, 1, None
_CLASSIC_TERMS = (
    *((_VOICE, cue) for cue in (_BIAS, *range(observation.NUM_CUES))),
    *((_BACKGROUND, cue) for cue in (_BIAS, 0, 1)),
)
_TERMS = (*_CLASSIC_TERMS, (_VOICE, 5), (_VOICE, 6), (_BACKGROUND, 5))

Product = Callable[[Array, Array], Array]
_exact = functools.partial(jnp.dot, precision=HIGHEST)


class SuppressorState(NamedTuple):
    powers: observation.Powers
    trends: resemblance.Trends | None
    hidden: Float[Array, "... hidden"]
    gain: gain.GainState


class Suppressor(nnx.Module):
    """Dense layer, gated recurrent unit, dense layer, then two shares for every band.

        share[band] = sigmoid(bias[band] + Σ weight[cue, band] · cue[band])

    The network sets the bias and the weights for groups of bands, as it sets band gains in Valin
    et al., "Low-complexity, real-time joint neural echo control and speech enhancement based on
    PercepNet", 2021. The cues are each band's own, so the shares resolve single harmonics.

    The classic network is narrower, has one memory for all frames, and sees no `resemblance`.
    """

    def __init__(self, rngs: nnx.Rngs, classic: bool = False) -> None:
        self.classic = classic
        size = _CLASSIC_HIDDEN_SIZE if classic else _HIDDEN_SIZE
        inputs = observation.SUMMARY_SIZE + (0 if classic else resemblance.SUMMARY_SIZE)
        dense = functools.partial(nnx.Linear, rngs=rngs)
        self.encoder = dense(inputs, size)
        self.gates = dense(size, 3 * size)
        self.recurrence = dense(size, 3 * size, use_bias=False)
        self.mixer = dense(2 * size, _MIXING_SIZE)
        small = nnx.initializers.normal(0.01)
        self.decoder = dense(_MIXING_SIZE, len(self._terms) * NUM_GROUPS, kernel_init=small)
        self.listener = dense(_MIXING_SIZE, 1 if classic else 2, kernel_init=small)

    @property
    def hidden_size(self) -> int:
        return self.recurrence.in_features

    @property
    def gate_offsets(self) -> Float[np.ndarray, " gates"]:
        """Fixed biases of the reset gates, the update gates and the candidates."""
        size = self.hidden_size
        return np.pad(np.linspace(0, _LONGEST_MEMORY, size, dtype=np.float32), size)

    @property
    def _terms(self) -> tuple[tuple[int, int | None], ...]:
        return _CLASSIC_TERMS if self.classic else _TERMS

    def remember(
        self,
        hidden: Float[Array, "*batch hidden"],
        summary: Float[Array, "frames *batch summary"],
        dot: Product = _exact,
    ) -> tuple[Float[Array, "*batch hidden"], Float[Array, "frames *batch context"]]:
        """The new memory, and each frame's context for `decide`. Training has a faster `dot`."""
        encoded = jax.nn.relu(_apply(self.encoder, summary, dot))
        kernel, gated = self.recurrence.kernel[...], 2 * self.hidden_size
        drives = _apply(self.gates, encoded, dot)
        drives += jnp.broadcast_to(self.gate_offsets.astype(drives.dtype), drives.shape)

        def recur(hidden: Array, drive: Array) -> tuple[Array, Array]:
            feedback = dot(hidden, kernel)
            gates = jax.nn.sigmoid(drive[..., :gated] + feedback[..., :gated])
            reset, update = jnp.split(materialize(gates), 2, axis=-1)
            candidate = materialize(jnp.tanh(drive[..., gated:] + reset * feedback[..., gated:]))
            hidden = candidate + update * (hidden - candidate)
            return hidden, hidden

        hidden, memories = jax.lax.scan(recur, hidden, drives)
        return hidden, jnp.concatenate([encoded, memories], axis=-1)

    def decide(
        self,
        context: Float[Array, "*batch context"],
        cues: tuple[Float[Array, "*batch bands"], ...],
        bands: np.ndarray | None = None,
        dot: Product = _exact,
    ) -> gain.Judgement:
        """The judgement as logits. Training gives the cues of some `bands` only."""
        mixed = jax.nn.relu(_apply(self.mixer, context, dot))
        groups = _apply(self.decoder, mixed, dot).reshape(*mixed.shape[:-1], -1, NUM_GROUPS)
        weights = jnp.unstack(spread(groups, bands), axis=-2)  # Slices would train at half speed.
        shares: list[Any] = [0, 0]
        for weight, (share, cue) in zip(weights, self._terms, strict=True):
            shares[share] += weight * (1 if cue is None else 2 * cues[cue])
        heard = _apply(self.listener, mixed, dot)
        return gain.Judgement(shares[_VOICE], shares[_BACKGROUND], heard[..., 0], heard[..., -1])

    def init(self, num_bands: int) -> SuppressorState:
        trends = None if self.classic else resemblance.init()
        hidden = jnp.zeros(self.hidden_size if self.classic else (DILATION, self.hidden_size))
        return SuppressorState(observation.init(), trends, hidden, gain.init(num_bands))

    def step(
        self, state: SuppressorState, frames: LinearOutput
    ) -> tuple[SuppressorState, Float[Array, "frames bands"]]:
        """A gain from 0 to 1 for each of the filterbank's bands, however many it has."""
        powers, trends, seen = observation.observe(state.powers, state.trends, frames)
        remember = self.remember if self.classic else self._remember_in_turn
        hidden, context = remember(state.hidden, seen.summary)
        shares = materialize(jax.tree.map(jax.nn.sigmoid, self.decide(context, seen.cues)))
        memory, gains = gain.step(
            state.gain, shares, frames, gain.CLASSIC if self.classic else gain.DEFAULT
        )
        return SuppressorState(powers, trends, hidden, memory), gains

    def _remember_in_turn(self, hidden: Array, summary: Array) -> tuple[Array, Array]:
        """Frames take turns at the rows of `hidden`, whose first row is always the next."""
        whole = len(summary) // DILATION * DILATION
        contexts = []
        if whole:
            hidden, context = self.remember(
                hidden, summary[:whole].reshape(-1, DILATION, *summary.shape[1:])
            )
            contexts.append(context.reshape(whole, -1))
        for frame in range(whole, len(summary)):
            newest, context = self.remember(hidden[0], summary[frame][None])
            hidden = jnp.concatenate([hidden[1:], newest[None]])
            contexts.append(context)
        return hidden, jnp.concatenate(contexts)


def _apply(layer: nnx.Linear, x: Array, dot: Product) -> Array:
    y = dot(x, layer.kernel[...])
    return y + jnp.broadcast_to(layer.bias[...], y.shape)  # type: ignore[index]


def load_suppressor(
    path: str | os.PathLike[str] | None = None, classic: bool = False
) -> Suppressor:
    """The network that the file at `path` is for, or a shipped one."""
    if path is None:  # A copy, since NNX modules can change.
        return jax.tree.map(lambda leaf: leaf, _shipped(classic))
    classic = read_shapes(path).get("encoder/bias") == (_CLASSIC_HIDDEN_SIZE,)
    return read_weights(path, nnx.eval_shape(lambda: Suppressor(nnx.Rngs(0), classic)))


@functools.cache
def _shipped(classic: bool) -> Suppressor:
    name = "classic_suppressor.npz" if classic else "suppressor.npz"
    return load_suppressor(shipped("harmonium_jax.echo", name))
