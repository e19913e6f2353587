"""Tracks how many frames the echo lags behind the reference."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import keep
from harmonium_jax._internal.numerics import SILENCE, Split, sum_last, total

INTERVAL = 4  # Frames between looks. Closer frames overlap, and add little.
MAX_DELAY = 128  # In frames of 8 ms.

_NUM_LAGS = MAX_DELAY + 4
_FORGETTING = 0.97  # Per look: a memory of about a second.
_DOUBT, _THRESHOLD = 1.25, 1.5  # The best lag of unrelated talkers scores about 1.1.
_LEAD = 2  # Frames kept ahead of the echo's onset, since a window smears it both ways.


class DelayState(NamedTuple):
    """`peak` is the echo's lag, and `delay` how far to hold the reference back, in frames."""

    history: Split  # (lags, references, bands): whitened frames, the oldest first
    reference_power: Float[Array, "references bands"]
    microphone_power: Float[Array, " bands"]
    correlation: Split  # (lags, references, bands)
    chance: Float[Array, " lags"]
    peak: Int[Array, ""]
    delay: Int[Array, ""]
    confidence: Float[Array, ""]
    presence: Float[Array, ""]


class DelayOutput(NamedTuple):
    """For each frame: the delay, the best lag's score, and from 0 to 1 whether there is echo."""

    delay: Int[Array, " frames"]
    confidence: Float[Array, " frames"]
    presence: Float[Array, " frames"]


class DelayTracker(eqx.Module):
    """Correlates whitened bands of the microphone with those of the reference at every lag.

        score[lag] = Σ_bands |Σ_l λˡ Y(l) X*(l − lag)|² / Σ_bands Σ_l λ²ˡ |Y(l) X(l − lag)|²

    The denominator is what unrelated signals would give, so one threshold serves every level
    and every amount of speech activity. Without a clear peak the last delay is kept.
    """

    bands: range = eqx.field(static=True)

    def __init__(self, num_bands: int, band_width: float) -> None:
        # About 64 bands from 250 Hz to 4.25 kHz, where loudspeakers and talkers are strong.
        first, last = round(250 / band_width), min(round(4250 / band_width), num_bands)
        self.bands = range(first, last, max(1, round((last - first) / 64)))

    def init(self, num_references: int) -> DelayState:
        shape = (_NUM_LAGS, num_references, len(self.bands))
        return DelayState(
            history=Split.zeros(shape),
            reference_power=jnp.zeros(shape[1:]),
            microphone_power=jnp.zeros(shape[2:]),
            correlation=Split.zeros(shape),
            chance=jnp.zeros(_NUM_LAGS),
            peak=jnp.zeros((), jnp.int32),
            delay=jnp.zeros((), jnp.int32),
            confidence=jnp.zeros(()),
            presence=jnp.zeros(()),
        )

    def step(
        self,
        state: DelayState,
        reference: Complex[Array, "frames references bands"],
        microphone: Complex[Array, "frames bands"],
        phase: Int[Array, ""],
    ) -> tuple[DelayState, DelayOutput]:
        """`phase` is the first frame's number. Looks fall on the multiples of `INTERVAL`."""
        num_frames = len(microphone)
        bands = slice(self.bands.start, self.bands.stop, self.bands.step)
        played, heard = jax.lax.stop_gradient((reference[..., bands], microphone[..., bands]))
        reference_power, x = _whiten(state.reference_power, Split.of(played))
        microphone_power, y = _whiten(state.microphone_power, Split.of(heard))
        history = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), state.history, x)

        def look(old: DelayState, frame: Int[Array, ""]) -> DelayState:
            past = history.map(lambda a: jax.lax.dynamic_slice_in_dim(a, frame + 1, _NUM_LAGS))
            return _decide(_correlate(old, past, y.map(lambda a: a[frame][None, None])))

        def advance(old: DelayState, frame: Int[Array, ""]) -> tuple[DelayState, DelayOutput]:
            if num_frames % INTERVAL:
                new = jax.lax.cond(frame < num_frames, look, lambda old, _: old, old, frame)
            else:
                new = look(old, frame)
            return new, _output(new)

        first = -phase % INTERVAL
        looks = first + INTERVAL * jnp.arange(-(-num_frames // INTERVAL))
        new, outputs = jax.lax.scan(advance, state, looks)
        latest = (jnp.arange(num_frames) - first) // INTERVAL + 1
        new = new._replace(
            history=history.map(lambda a: a[num_frames:]),
            reference_power=reference_power,
            microphone_power=microphone_power,
        )
        return new, jax.tree.map(lambda a, b: jnp.append(a, b)[latest], _output(state), outputs)


def _output(state: DelayState) -> DelayOutput:
    return DelayOutput(state.delay, state.confidence, jnp.minimum(state.presence, 1))


def _whiten(mean: Float[Array, "..."], frames: Split) -> tuple[Float[Array, "..."], Split]:
    """Keeps the phase alone, except in frames far below the running mean, which count less."""

    def smooth(mean: Array, power: Array) -> tuple[Array, Array]:
        mean += 0.01 * (power - mean)
        return mean, mean

    mean, means = jax.lax.scan(smooth, mean, frames.power())
    return mean, keep(frames * jax.lax.rsqrt(frames.power() + 0.03 * means + SILENCE))


def _correlate(state: DelayState, past: Split, microphone: Split) -> DelayState:
    product, powers = microphone * past.conj(), microphone.power() * past.power()
    return state._replace(
        correlation=state.correlation * _FORGETTING + product,
        chance=state.chance * _FORGETTING**2 + sum_last(total(powers.swapaxes(0, 1))),
    )


def _decide(state: DelayState) -> DelayState:
    chance = state.chance + 0.3 * state.chance.max() + 1
    score = (sum_last(total(state.correlation.power().swapaxes(0, 1))) / chance)[::-1]
    lags = jnp.arange(_NUM_LAGS, dtype=jnp.int32)
    peak, best = score.argmax(), score.max()
    # In a live room the strongest lag may be a reflection, later than the direct sound.
    onset = jnp.argmax((lags >= peak - 8) & (score >= 0.5 * best)).astype(jnp.int32)
    wanted = jnp.clip(onset - _LEAD, 0, MAX_DELAY)

    # Held notes correlate at every lag, so a peak must also stand out from the others.
    clear = (best > _THRESHOLD) & (best > 2 * score.mean())
    incumbent = jnp.where((lags >= state.delay) & (lags < state.delay + 10), score, 0).max()
    nearby = jnp.abs(wanted - state.delay) <= 8
    misplaced = (wanted < state.delay) | (wanted > state.delay + 2)
    accepted = clear & (nearby | (best > 1.5 * incumbent))
    # A sure echo is remembered through 20 s without evidence, and through any silence.
    evidence = jnp.clip((best - _DOUBT) / (_THRESHOLD - _DOUBT), 0, 7)
    fading = jnp.where(state.chance.max() > 10, 0.01, 0)
    return state._replace(
        presence=jnp.maximum(state.presence - fading, evidence),
        peak=jnp.where(accepted, peak.astype(jnp.int32), state.peak),
        delay=jnp.where(accepted & misplaced, wanted, state.delay),
        confidence=best,
    )
