"""Comfort noise: puts back, as random noise, the room's background that the suppressor took.

    output = gain · error + √((1 − gain²) · background power) · random

The background's power in each band is the error's mean over the frames that are near its recent
minimum (Cohen and Berdugo, "Noise estimation by minima controlled recursive averaging for robust
speech enhancement", 2002). Frames count less the more echo they may have left in them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from harmonium_jax._internal.numerics import SILENCE, Split, sum_last
from harmonium_jax.echo.linear import LinearOutput

_SMOOTHING_RATE, _MEAN_RATE = 0.15, 0.02  # The share of each frame.
_SPAN = 125  # The minimum is over one to two spans of this many frames without echo,
_SLOWEST = 0.08  # and a frame with echo counts for this share of one.
_NEAR = 6.0  # The smoothed power of steady noise stays within this ratio of its minimum.
_LEAK, _ECHO_DECAY = 0.3, 0.9  # The share of the echo that may be left, and what each frame keeps.
_SETTLING = 20  # Frames after digital silence, until the smoothed power means something.
# Synthesis keeps a quarter of the power of unrelated frames, and two uniform numbers have 1/6.
_SCALE = 4 * 6


class ComfortState(NamedTuple):
    smoothed: Float[Array, " bands"]
    minima: Float[Array, "2 bands"]  # of this span so far, and of the last
    clock: Float[Array, " bands"]
    echo: Float[Array, " bands"]
    background: Float[Array, " bands"]
    age: Float[Array, ""]
    counter: UInt32[Array, ""]  # of the random numbers


def init(num_bands: int) -> ComfortState:
    zeros, counter = jnp.zeros(num_bands), jnp.zeros((), jnp.uint32)
    return ComfortState(zeros, jnp.zeros((2, num_bands)), zeros, zeros, zeros, zeros[0], counter)


def apart(state: ComfortState) -> ComfortState:
    """Starts each microphone's row at its own place among the random numbers."""
    count = len(state.counter)
    return state._replace(counter=jnp.asarray(np.arange(count) * 2**32 // count, jnp.uint32))


def step(
    state: ComfortState, gain: Float[Array, "frames bands"], frames: LinearOutput
) -> tuple[ComfortState, Split]:
    """The noise to add to each frame. It has no gradient."""
    gain, *powers = jax.lax.stop_gradient((gain, frames.error.power(), frames.estimate.power()))
    state, background = jax.lax.scan(_track, state, powers)
    bits = _hash(state.counter + jnp.arange(gain.size, dtype=jnp.uint32).reshape(gain.shape))
    random = Split(bits >> 16, bits & 0xFFFF).map(lambda x: x.astype(gain.dtype) / 0xFFFF - 0.5)
    amplitude = jnp.sqrt(_SCALE * jnp.maximum(1 - gain**2, 0) * background)
    return state._replace(counter=state.counter + gain.size), random * amplitude


def _track(old: ComfortState, frame: list[Array]) -> tuple[ComfortState, Float[Array, " bands"]]:
    error, estimate = frame
    age = jnp.where(sum_last(error) > SILENCE, jnp.minimum(old.age + 1, _SETTLING), 0)
    smoothed = old.smoothed + _SMOOTHING_RATE * (error - old.smoothed)
    echo = jnp.maximum(_ECHO_DECAY * old.echo, estimate)
    weight = ((old.background + SILENCE) / (old.background + _LEAK * echo + SILENCE)) ** 2

    current = jnp.minimum(old.minima[0], smoothed)
    least, clock = jnp.minimum(current, old.minima[1]), old.clock + jnp.maximum(weight, _SLOWEST)
    restart = (clock > _SPAN) | (age < _SETTLING)
    earlier = jnp.where(age < _SETTLING, smoothed, jnp.where(restart, current, old.minima[1]))
    minima = jnp.stack([jnp.where(restart, smoothed, current), earlier])

    rate = jnp.where(smoothed < _NEAR * least, _MEAN_RATE * weight, 0)
    background = jnp.clip(old.background + rate * (error - old.background), least, _NEAR * least)
    background = jnp.where(age < _SETTLING, smoothed, background)
    clock = jnp.where(restart, 0, clock)
    new = ComfortState(smoothed, minima, clock, echo, background, age, old.counter)
    return new, jnp.where(age < _SETTLING, 0, background)


def _hash(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser, by Austin Appleby. C gives the same bits."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
