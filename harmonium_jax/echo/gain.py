"""From the suppressor's judgement of a frame to the gain that is applied.

    gain = (voice + (1 − voice) · attendance · background) ^ exponent · wiener · gate

Until the near end has spoken, only a voice passes, and the gate shuts all else out. From then on
the near end is attended: the gate stays open and some background passes, since noise that comes
and goes with each word sounds worse than noise that stays. The Wiener gain comes from the
filter's uncertainty. While nothing is played, `gain_floor` overrules all of this.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE
from harmonium_jax.echo.groups import NUM_BANDS
from harmonium_jax.echo.linear import LinearOutput
from harmonium_jax.echo.smoothing import follow, running_mean

_ERROR_RATE = 0.4  # The share of each frame in the error's power, for the Wiener gain.
_CERTAINTY_RATE = 0.05
_FADING = 1 / 2500  # For each frame: attendance lasts 20 s after the last word, then fades.
_UPPER_MARGIN = 30  # Above 8 kHz, a band must have this many times its echo's power to pass.


class Tuning(NamedTuple):
    """The settings that go with a network."""

    exponent: float  # A larger one removes more echo, and roughens speech more.
    wiener: float  # The weight of the filter's uncertainty.
    background: float  # The share of it that passes.
    attack: float  # The share of each frame in the openness, as that rises.
    release: float  # What each frame keeps of it, as it falls.
    gate: tuple[float, float]  # The gate opens as the openness goes from one to the other,
    attended: tuple[float, float]  # and attendance begins as the running certainty does.
    caution: int  # The power of the chance that the near end has spoken, in that certainty.


DEFAULT = Tuning(1.0, 1.0, 0.35, 0.5, 0.99, (0.45, 0.8), (0.7, 0.85), 8)
CLASSIC = Tuning(0.7, 1.0, 1.0, 1.0, 0.98, (0.0, 0.5), (0.7, 0.85), 0)


class Judgement(NamedTuple):
    """What the network makes of each frame."""

    voice: Float[Array, "*batch bands"]  # the share of the error that is the near end
    background: Float[Array, "*batch bands"]  # the share of the rest that is noise, and not echo
    talking: Float[Array, "*batch"]  # the chance that the near end is active
    spoken: Float[Array, "*batch"]  # the chance that it has been


class GainState(NamedTuple):
    error_power: Float[Array, " bands"]
    openness: Float[Array, ""]
    certainty: Float[Array, ""]
    attendance: Float[Array, ""]  # Above 1, the excess is time in hand.


def init(num_bands: int) -> GainState:
    return GainState(jnp.zeros(num_bands), *jnp.zeros(3))


def step(
    state: GainState, judgement: Judgement, frames: LinearOutput, tuning: Tuning
) -> tuple[GainState, Float[Array, "frames bands"]]:
    def open_up(old: Array, talking: Array) -> Array:
        return jnp.maximum(tuning.release * old, old + tuning.attack * (talking - old))

    def attend(old: Array, heard: Array) -> Array:
        return jnp.maximum(old - _FADING, 2 * heard)

    sure = judgement.talking**4 * judgement.spoken**tuning.caution
    certainty = running_mean(state.certainty, sure, _CERTAINTY_RATE)
    past = GainState(
        error_power=running_mean(state.error_power, frames.error.power(), _ERROR_RATE),
        openness=follow(open_up, state.openness, judgement.talking),
        certainty=certainty,
        attendance=follow(attend, state.attendance, _ramp(certainty, *tuning.attended)),
    )
    attendance = jnp.minimum(past.attendance, 1)
    gate = materialize(jnp.maximum(_ramp(past.openness, *tuning.gate) ** 2, attendance))
    passed = materialize(tuning.background * attendance)

    num_bands = len(state.error_power)
    voice, background = judgement.voice[:, :num_bands], judgement.background[:, :num_bands]
    share = voice + (1 - voice) * passed[:, None] * background
    shaped = jnp.exp(tuning.exponent * jnp.log(share + 1e-12))
    if num_bands > NUM_BANDS:
        shaped = jnp.concatenate([shaped, _upper_gain(share, frames)], axis=1)

    power = past.error_power + SILENCE
    wiener = power / (power + tuning.wiener * frames.uncertainty * frames.presence[:, None])
    return jax.tree.map(lambda x: x[-1], past), shaped * wiener * gate[:, None]


def _ramp(value: Array, start: float, end: float) -> Array:
    return jnp.clip((value - start) / (end - start), 0, 1)


def _upper_gain(gain: Float[Array, "frames lower"], frames: LinearOutput) -> Array:
    """Extends the gain above 8 kHz, where the network does not listen.

    Bands with echo follow the octave below. Bands without it pass whenever the near end does.
    """
    error = frames.error.power()

    def passed(start: int) -> Array:
        power = error[:, start:NUM_BANDS]
        total = power.sum(axis=1, keepdims=True) + SILENCE
        return (gain[:, start:] * power).sum(axis=1, keepdims=True) / total

    echo = (frames.uncertainty + frames.estimate.power())[:, NUM_BANDS:]
    upper = error[:, NUM_BANDS:]
    return jnp.maximum(
        passed(NUM_BANDS // 2), passed(0) * upper / (upper + _UPPER_MARGIN * echo + SILENCE)
    )
