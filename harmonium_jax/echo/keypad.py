"""Lets the near end's keypad (DTMF) tones through, which are too short for the network to trust.

A key is one of four low tones with one of four high ones (ITU-T Q.23). A frame whose error is
almost wholly such a pair gets a gain of 1 around the two, unless the far end has lately played one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import HIGHEST, SILENCE
from harmonium_jax.echo.linear import LinearOutput

_TONES = np.array([[697, 770, 852, 941], [1209, 1336, 1477, 1633]])  # In Hz.
_BAND_WIDTH, _NUM_BANDS = 31.25, 128  # Every rate has these bands, which reach 4 kHz.
_VOICE_BANDS, _KEYPAD_BANDS = slice(8, _NUM_BANDS), slice(16, 64)
_LINE, _OPENED, _SURROUNDINGS = 2.3, 4.0, 6.5  # Half widths around a tone, in bands.
_PURE = 0.9  # The pair's share of the error. The purest residue of recorded speech had 0.83.
_NARROW = 0.85  # Each tone's share of its surroundings.
_TWIST = 0.12  # The weaker tone's power over the stronger's.
_TONAL, _PRESENT = 0.85, 0.1  # The like shares of the reference: a pair's, and each tone's.
_HOLD = 3  # Frames, for a tone's end is smeared.
_RINGING = 125  # Frames for which a room may prolong the far end's tone.


class KeypadState(NamedTuple):
    """For each tone, the frames for which it stays open, and those for which it may be echo."""

    opened: Float[Array, "2 4"]
    blocked: Float[Array, "2 4"]


def init() -> KeypadState:
    return KeypadState(jnp.zeros(_TONES.shape), jnp.zeros(_TONES.shape))


def step(
    state: KeypadState,
    gain: Float[Array, "frames bands"],
    frames: LinearOutput,
    played: Float[Array, "frames bands"],
) -> tuple[KeypadState, Float[Array, "frames bands"]]:
    """Raises the gain around a key's tones. `played` is the reference's power, with no delay."""
    error, played, lag = jax.lax.stop_gradient((frames.error.power(), played, frames.longest_lag))
    lines = _around(played, _LINE)
    total = played[:, _KEYPAD_BANDS].sum(axis=1) + SILENCE
    tonal = lines.max(axis=2).sum(axis=1) > _TONAL * total
    sounding = tonal[:, None, None] & (lines > _PRESENT * total[:, None, None])

    lines = _around(error, _LINE)
    pair = lines.max(axis=2)
    chosen = lines == pair[..., None]
    pure = pair.sum(axis=1) > _PURE * error[:, _VOICE_BANDS].sum(axis=1) + SILENCE
    even = pair.min(axis=1) > _TWIST * pair.max(axis=1)
    wide = chosen & (lines < _NARROW * _around(error, _SURROUNDINGS))
    found = chosen & (pure & even & ~wide.any(axis=(1, 2)))[:, None, None]

    def advance(old: KeypadState, frame: tuple[Array, ...]) -> tuple[KeypadState, Array]:
        found, sounding, lag = frame
        blocked = jnp.maximum(old.blocked - 1, jnp.where(sounding, lag + _RINGING, 0))
        found &= ~(found & (blocked > 0)).any()
        opened = jnp.maximum(old.opened - 1, jnp.where(found, _HOLD, 0))
        return KeypadState(opened, blocked), jnp.minimum(opened, 1).ravel()

    state, opened = jax.lax.scan(advance, state, (found, sounding, lag))
    least = jnp.dot(opened, _shapes(_OPENED).astype(gain.dtype), precision=HIGHEST)
    least = jnp.pad(jnp.minimum(least, 1), [(0, 0), (0, gain.shape[1] - _NUM_BANDS)])
    return state, jnp.where(least > gain, least, gain)


def _shapes(width: float) -> Float[np.ndarray, "tones bands"]:
    distances = np.abs(np.arange(_NUM_BANDS) + 0.5 - _TONES.reshape(-1, 1) / _BAND_WIDTH)
    return np.clip(width - distances, 0, 1)


def _around(power: Float[Array, "frames bands"], width: float) -> Float[Array, "frames 2 4"]:
    sums = jnp.dot(power[:, :_NUM_BANDS], _shapes(width).T.astype(power.dtype), precision=HIGHEST)
    return sums.reshape(-1, *_TONES.shape)
