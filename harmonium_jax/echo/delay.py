"""Tracks how many frames the echo lags behind the reference."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, sum_first, sum_last
from harmonium_jax.echo.smoothing import running_mean

INTERVAL = 4  # Frames between looks. Closer frames overlap, and add little.

_SPARE_LAGS = 4  # The peak may lie this far beyond the longest delay.
_LOWEST, _HIGHEST, _NUM_BANDS = 250, 4250, 64  # In Hz: where loudspeakers and talkers are strong.
_FORGETTING = 0.97  # Per look: a memory of about a second.
_MEAN_RATE = 0.01  # Per frame, for the mean power that whitening goes by.
_QUIET = 0.03  # Frames below this share of that mean count less.
_LEAST_OVERLAP = 0.3  # Of the best lag's, so that a lag with few frames cannot score by luck.
_POSSIBLE, _CLEAR = 1.25, 1.5  # Scores. The best lag of unrelated talkers has about 1.1.
_NEAR = 8  # Frames within which two lags belong to one echo path.
_CHALLENGE = 1.5  # A distant lag must score this many times as much as the one in use.
_MOST_PRESENCE, _FADING = 7, 0.01  # Per look: a sure echo outlasts 20 s without evidence.
_AUDIBLE = 10  # With less chance correlation than this, one signal is silent and nothing fades.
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
    max_delay: int = eqx.field(static=True)  # in frames
    floor: float = eqx.field(static=True)  # An onset scores half way from this to the peak.

    def __init__(self, num_bands: int, band_width: float, max_delay: int, floor: float) -> None:
        first, last = round(_LOWEST / band_width), min(round(_HIGHEST / band_width), num_bands)
        self.bands = range(first, last, max(1, round((last - first) / _NUM_BANDS)))
        self.floor = floor
        self.max_delay = INTERVAL * -(-max_delay // INTERVAL)

    def init(self, num_references: int) -> DelayState:
        shape = (self.max_delay + _SPARE_LAGS, num_references, len(self.bands))
        return DelayState(
            history=Split.zeros(shape),
            reference_power=jnp.zeros(shape[1:]),
            microphone_power=jnp.zeros(shape[2:]),
            correlation=Split.zeros(shape),
            chance=jnp.zeros(shape[0]),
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
        num_frames, num_lags = len(microphone), len(state.chance)
        bands = slice(self.bands.start, self.bands.stop, self.bands.step)
        played, heard = jax.lax.stop_gradient((reference[..., bands], microphone[..., bands]))
        reference_power, x = _whiten(state.reference_power, Split.of(played))
        microphone_power, y = _whiten(state.microphone_power, Split.of(heard))
        history = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), state.history, x)

        def look(old: DelayState, frame: Int[Array, ""]) -> DelayState:
            past = history.map(lambda a: jax.lax.dynamic_slice_in_dim(a, frame + 1, num_lags))
            return _decide(_correlate(old, past, y.map(lambda a: a[frame][None, None])), self.floor)

        def advance(old: DelayState, frame: Int[Array, ""]) -> tuple[DelayState, DelayOutput]:
            if num_frames % INTERVAL:
                new = jax.lax.cond(frame < num_frames, look, lambda old, _: old, old, frame)
            else:
                new = look(old, frame)
            return new, _output(new)

        first = -phase % INTERVAL
        looks = first + INTERVAL * jnp.arange(-(-num_frames // INTERVAL), dtype=first.dtype)
        new, outputs = jax.lax.scan(advance, state, looks)
        latest = (jnp.arange(num_frames, dtype=first.dtype) - first) // INTERVAL + 1
        new = new._replace(
            history=history.map(lambda a: a[num_frames:]),
            reference_power=reference_power,
            microphone_power=microphone_power,
        )
        return new, jax.tree.map(lambda a, b: jnp.append(a, b)[latest], _output(state), outputs)

    def advance(
        self, state: DelayState, reference: Complex[Array, "references bands"]
    ) -> DelayState:
        """Takes a frame of the reference alone, which makes every lag one longer."""
        bands = slice(self.bands.start, self.bands.stop, self.bands.step)
        reference_power, x = _whiten(state.reference_power, Split.of(reference[None, :, bands]))

        def push(old: Array, new: Array | None = None) -> Array:
            return jnp.concatenate([old[1:], jnp.zeros_like(old[:1]) if new is None else new])

        return state._replace(
            history=jax.tree.map(push, state.history, x),
            reference_power=reference_power,
            correlation=state.correlation.map(push),
            chance=push(state.chance),
            peak=state.peak + 1,
            delay=jnp.minimum(state.delay + 1, self.max_delay),
        )

    def restart(self, state: DelayState, lag: Int[Array, ""]) -> DelayState:
        """Forgets the evidence so far, for an echo that is known to be at `lag`."""
        cleared = jax.tree.map(jnp.zeros_like, state)
        return cleared._replace(
            reference_power=state.reference_power,
            microphone_power=state.microphone_power,
            peak=cleared.peak + lag,
            delay=cleared.delay + jnp.maximum(lag - _LEAD - 1, 0),
            presence=cleared.presence + _MOST_PRESENCE,
        )


def _output(state: DelayState) -> DelayOutput:
    return DelayOutput(state.delay, state.confidence, jnp.minimum(state.presence, 1))


def _whiten(mean: Float[Array, "..."], frames: Split) -> tuple[Float[Array, "..."], Split]:
    """Keeps the phase alone, except in frames far below the running mean, which count less."""
    means = running_mean(mean, frames.power(), _MEAN_RATE)
    return means[-1], materialize(frames * jax.lax.rsqrt(frames.power() + _QUIET * means + SILENCE))


def _correlate(state: DelayState, past: Split, microphone: Split) -> DelayState:
    product, powers = microphone * past.conj(), microphone.power() * past.power()
    return state._replace(
        correlation=state.correlation * _FORGETTING + product,
        chance=state.chance * _FORGETTING**2 + sum_last(sum_first(powers.swapaxes(0, 1))),
    )


def _decide(state: DelayState, floor: float) -> DelayState:
    chance = state.chance + _LEAST_OVERLAP * state.chance.max() + 1
    score = (sum_last(sum_first(state.correlation.power().swapaxes(0, 1))) / chance)[::-1]
    lags = jnp.arange(len(score), dtype=jnp.int32)
    peak, best = score.argmax().astype(jnp.int32), score.max()
    # In a live room the strongest lag may be a reflection, later than the direct sound.
    onset = jnp.argmax((lags >= peak - _NEAR) & (score >= (best + floor) / 2)).astype(jnp.int32)
    wanted = jnp.clip(onset - _LEAD, 0, len(score) - _SPARE_LAGS)

    # Held notes correlate at every lag, so a peak must also stand out from the others.
    clear = (best > _CLEAR) & (best > 2 * score.mean())
    in_use = (lags >= state.delay) & (lags < state.delay + _LEAD + _NEAR)
    incumbent = jnp.where(in_use, score, 0).max()
    nearby = jnp.abs(wanted - state.delay) <= _NEAR
    misplaced = (wanted < state.delay) | (wanted > state.delay + _LEAD)
    accepted = clear & (nearby | (best > _CHALLENGE * incumbent))
    evidence = jnp.clip((best - _POSSIBLE) / (_CLEAR - _POSSIBLE), 0, _MOST_PRESENCE)
    fading = jnp.where(state.chance.max() > _AUDIBLE, _FADING, 0)
    return state._replace(
        presence=jnp.maximum(state.presence - fading, evidence),
        peak=jnp.where(accepted, peak, state.peak),
        delay=jnp.where(accepted & misplaced, wanted, state.delay),
        confidence=best,
    )
