"""From the suppressor's judgement of a frame to the gain that is applied.

    gain = (voice + (1 − voice) · company · background) ^ softness · wiener · gate

Until the near end has spoken, only a voice passes, and the gate shuts all else out. From then
on there is company: the background passes too, since noise that comes and goes with each word
sounds worse than noise that stays. The network's own shares roughen speech, so they are
softened, and a Wiener gain from the filter's uncertainty makes up the depth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import SILENCE
from harmonium_jax.echo.linear import LinearOutput
from harmonium_jax.echo.observation import NUM_BANDS

_SOFTNESS = 0.7
_OPEN = 0.5  # The gate is fully open while the chance of a talker has lately been above this.
_DOUBTFUL, _SURE = 0.7, 0.85  # Company begins as the running certainty goes from one to the other.
_FADING = 1 / 2500  # For each frame: company lasts 20 s after the last word, and fades over 20.


class Judgement(NamedTuple):
    """What the network makes of each frame."""

    voice: Float[Array, "*batch bands"]  # the share of the error that is the near end
    background: Float[Array, "*batch bands"]  # the share of the rest that is noise, and not echo
    talking: Float[Array, "*batch"]  # the chance that the near end is active


class GainState(NamedTuple):
    error_power: Float[Array, " bands"]
    openness: Float[Array, ""]
    certainty: Float[Array, ""]
    company: Float[Array, ""]  # Above 1, the excess is time in hand.


def init(num_bands: int) -> GainState:
    return GainState(jnp.zeros(num_bands), *jnp.zeros(3))


def step(
    state: GainState, judgement: Judgement, frames: LinearOutput
) -> tuple[GainState, Float[Array, "frames bands"]]:
    state, past = jax.lax.scan(_track, state, (frames.error.power(), judgement.talking))
    num_bands = len(state.error_power)
    company = jnp.minimum(past.company, 1)[:, None]
    voice, background = judgement.voice[:, :num_bands], judgement.background[:, :num_bands]
    share = voice + (1 - voice) * company * background
    softened = jnp.exp(_SOFTNESS * jnp.log(share + 1e-12))
    if num_bands > NUM_BANDS:
        softened = jnp.concatenate([softened, _upper_gain(share, frames)], axis=1)

    power = past.error_power + SILENCE
    wiener = power / (power + frames.uncertainty * frames.presence[:, None])
    gate = jnp.maximum(jnp.minimum(past.openness[:, None] / _OPEN, 1) ** 2, company)
    return state, softened * wiener * gate


def _track(old: GainState, frame: tuple[Array, Array]) -> tuple[GainState, GainState]:
    error_power, talking = frame
    certainty = 0.95 * old.certainty + 0.05 * talking**4
    heard = 2 * jnp.clip((certainty - _DOUBTFUL) / (_SURE - _DOUBTFUL), 0, 1)
    new = GainState(
        error_power=0.6 * old.error_power + 0.4 * error_power,
        openness=jnp.maximum(0.98 * old.openness, talking),
        certainty=certainty,
        company=jnp.maximum(old.company - _FADING, heard),
    )
    return new, new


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
    return jnp.maximum(passed(NUM_BANDS // 2), passed(0) * upper / (upper + 30 * echo + SILENCE))
