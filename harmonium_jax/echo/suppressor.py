"""A small causal network that turns down the echo and noise that the filter leaves."""

import functools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import keep
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax._internal.weights import read_weights, shipped
from harmonium_jax.echo import gain, observation
from harmonium_jax.echo.linear import LinearOutput
from harmonium_jax.echo.observation import NUM_CUES, NUM_GROUPS

HIDDEN_SIZE = 128
_MIXING_SIZE = 192
_NUM_WEIGHTS = (1 + NUM_CUES) + (1 + 2)  # The background needs the first two cues only.


class SuppressorState(NamedTuple):
    levels: observation.Levels
    hidden: Float[Array, " hidden"]
    gain: gain.GainState


class Suppressor(nnx.Module):
    """Dense layer, gated recurrent unit, dense layer, then two shares for every band.

        share[band] = sigmoid(bias[band] + Σ weight[cue, band] · cue[band])

    The network sets the bias and the weights for groups of bands, as it sets band gains in Valin
    et al., "Low-complexity, real-time joint neural echo control and speech enhancement based on
    PercepNet", 2021. The cues are each band's own, so the shares resolve single harmonics.
    """

    def __init__(self, rngs: nnx.Rngs) -> None:
        dense = functools.partial(nnx.Linear, precision=HIGHEST, rngs=rngs)
        self.encoder = dense(observation.SUMMARY_SIZE, HIDDEN_SIZE)
        self.gates = dense(HIDDEN_SIZE, 3 * HIDDEN_SIZE)
        self.recurrence = dense(HIDDEN_SIZE, 3 * HIDDEN_SIZE, use_bias=False)
        self.mixer = dense(2 * HIDDEN_SIZE, _MIXING_SIZE)
        small = nnx.initializers.normal(0.01)
        self.decoder = dense(_MIXING_SIZE, _NUM_WEIGHTS * NUM_GROUPS, kernel_init=small)
        self.listener = dense(_MIXING_SIZE, 1, kernel_init=small)

    def remember(
        self, hidden: Float[Array, "*batch hidden"], summary: Float[Array, "frames *batch summary"]
    ) -> tuple[Float[Array, "*batch hidden"], Float[Array, "frames *batch context"]]:
        """The new memory, and each frame's context for `decide`."""
        encoded = jax.nn.relu(self.encoder(summary))
        kernel = self.recurrence.kernel[...]
        # Update gates, the second third, start from memories of 2 to 150 frames.
        memory = np.pad(np.linspace(0, 5, HIDDEN_SIZE, dtype=np.float32), HIDDEN_SIZE)
        drives = self.gates(encoded)
        drives += jnp.broadcast_to(memory, drives.shape)

        def recur(hidden: Array, drive: Array) -> tuple[Array, Array]:
            feedback = jnp.dot(hidden, kernel, precision=HIGHEST)
            gated = 2 * HIDDEN_SIZE
            gates = jax.nn.sigmoid(drive[..., :gated] + feedback[..., :gated])
            reset, update = jnp.split(keep(gates), 2, axis=-1)
            candidate = keep(jnp.tanh(drive[..., gated:] + reset * feedback[..., gated:]))
            hidden = candidate + update * (hidden - candidate)
            return hidden, hidden

        hidden, memories = jax.lax.scan(recur, hidden, drives)
        return hidden, jnp.concatenate([encoded, memories], axis=-1)

    def decide(
        self,
        context: Float[Array, "*batch context"],
        cues: tuple[Float[Array, "*batch bands"], ...],
    ) -> gain.Judgement:
        """The judgement as logits."""
        mixed = jax.nn.relu(self.mixer(context))
        weights = [observation.spread(w) for w in jnp.split(self.decoder(mixed), _NUM_WEIGHTS, -1)]

        def weigh(bias: Array, *weights: Array) -> Array:
            return bias + 2 * sum(w * cue for w, cue in zip(weights, cues, strict=False))

        voice, background = weights[: 1 + NUM_CUES], weights[1 + NUM_CUES :]
        return gain.Judgement(weigh(*voice), weigh(*background), self.listener(mixed)[..., 0])

    def init(self, num_bands: int) -> SuppressorState:
        return SuppressorState(observation.init(), jnp.zeros(HIDDEN_SIZE), gain.init(num_bands))

    def step(
        self, state: SuppressorState, frames: LinearOutput
    ) -> tuple[SuppressorState, Float[Array, "frames bands"]]:
        """A gain from 0 to 1 for each of the filterbank's bands, however many it has."""
        levels, seen = observation.observe(state.levels, frames)
        hidden, context = self.remember(state.hidden, seen.summary)
        shares = keep(jax.tree.map(jax.nn.sigmoid, self.decide(context, seen.cues)))
        memory, gains = gain.step(state.gain, shares, frames)
        return SuppressorState(levels, hidden, memory), gains


def load_suppressor(path: str | os.PathLike[str] | None = None) -> Suppressor:
    """The network with the weights at `path`, or with the shipped ones."""
    if path is None:
        return jax.tree.map(lambda leaf: leaf, _shipped())  # A copy, since NNX modules can change.
    return read_weights(path, nnx.eval_shape(lambda: Suppressor(nnx.Rngs(0))))


@functools.cache
def _shipped() -> Suppressor:
    return load_suppressor(shipped("harmonium_jax.echo", "suppressor.npz"))
