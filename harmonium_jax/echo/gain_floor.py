"""A floor under the suppressor's gain, whatever its network thinks.

    gain ← 1 − (1 − gain) · min(√(echo ceiling / error power) + noise share, 1)

While the echo of anything that was played may still be arriving, there is no limit. After that an
echo can only die away, so its ceiling falls, and all that stands above it is the near end's. Once
the ceiling has gone, only the noise share is left: no band loses more than 9 dB, and what a
frame loses is 20 dB below the loudest recent sound. So a talker cannot be lost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, sum_last
from harmonium_jax.echo.linear import LinearOutput

_FAST_RATE, _SLOW_RATE = 0.25, 0.02  # The share of each frame in means of 30 and 400 ms.
_CHANGE = 3.0  # A reference whose two means are within this ratio is steady, as dither is.
_PEAK_DECAY = 0.9995  # For each frame: 0.3 dB a second.
_INAUDIBLE = 1e-4  # Of the reference's peak. The echo of less is lost in the room's noise.
_NOTHING = 1e-7  # A reference that is inaudible but above this is a live far end's pause,
_LONGEST_PAUSE = 125  # for up to this many frames. The ceiling holds, so noise does not pump.
_MARGIN = 4.0  # A dying echo wavers, so its ceiling is this many times its power.
_FALL = 0.06  # What is left of the ceiling after each tail: 64 dB a second by default.
_MOST_TAKEN = 0.65  # Of a band's amplitude, as noise: 9 dB.
_FAINT = 0.01  # Of the loudest recent sound's power. So much may be taken as noise.
_LOUDEST_DECAY = 0.995  # For each frame: 3 dB a second.
_LONGEST_IDLE = 2.0**20  # In frames: beyond any delay, and still counted exactly.


class GainFloorState(NamedTuple):
    played: Float[Array, ""]  # the reference's power over 30 ms,
    usual: Float[Array, ""]  # over 400 ms,
    peak: Float[Array, ""]  # and at its most
    idle: Float[Array, ""]  # frames since anything was played
    error: Float[Array, ""]  # the error's power over 30 ms
    ceiling: Float[Array, ""]  # the most of that which can be echo, without the margin
    loudest: Float[Array, ""]  # the most of it lately that was not


def init() -> GainFloorState:
    return GainFloorState(*jnp.zeros(7))._replace(idle=jnp.full((), _LONGEST_IDLE, float))


def step(
    state: GainFloorState, gain: Float[Array, "frames bands"], frames: LinearOutput, tail: int
) -> tuple[GainFloorState, Float[Array, "frames bands"]]:
    """Raises the gain to its floor. `tail` is the filter's length in frames."""

    def advance(old: GainFloorState, frame: Float[Array, " 4"]) -> tuple[GainFloorState, Array]:
        reference, presence, lag, power = frame
        played = old.played + _FAST_RATE * (reference - old.played)
        usual = old.usual + _SLOW_RATE * (reference - old.usual)
        peak = jnp.maximum(_PEAK_DECAY * old.peak, played)
        changing = (played > _CHANGE * usual) | (usual > _CHANGE * played)
        playing = (reference > _INAUDIBLE * peak + SILENCE) & (changing | (presence > 0))
        idle = jnp.where(playing, 0, jnp.minimum(old.idle + 1, _LONGEST_IDLE))

        error = old.error + _FAST_RATE * (power - old.error)
        pausing = (reference > _NOTHING * peak) & (idle <= lag + _LONGEST_PAUSE)
        ceiling = jnp.minimum(jnp.where(pausing, 1, _FALL ** (1 / tail)) * old.ceiling, error)
        ceiling = jnp.where(idle <= lag, error, ceiling)
        loudest = jnp.maximum(_LOUDEST_DECAY * old.loudest, error - _MARGIN * ceiling)
        new = GainFloorState(played, usual, peak, idle, error, ceiling, loudest)
        return new, jnp.stack([_MARGIN * ceiling / (error + SILENCE), _FAINT * loudest])

    # The floor is a verdict on the signals, like the delay, so it has no gradient.
    power, removed = jax.lax.stop_gradient((frames.error.power(), 1 - gain))
    signals = frames.played_power, frames.presence, frames.longest_lag, sum_last(power)
    state, limits = jax.lax.scan(advance, state, jax.lax.stop_gradient(jnp.stack(signals, axis=1)))
    noise = limits[:, 1] / (sum_last(removed**2 * power) + SILENCE)
    share = jnp.sqrt(limits[:, 0]) + jnp.minimum(jnp.sqrt(noise), _MOST_TAKEN)
    share = materialize(jnp.minimum(share, 1))[:, None]
    return state, share * gain + (1 - share)
