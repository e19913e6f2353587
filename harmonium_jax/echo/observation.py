"""What the suppressor sees of the filter: logarithms of power ratios, so that no level matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import SILENCE, sum_last
from harmonium_jax.echo import resemblance
from harmonium_jax.echo.groups import (
    FLOOR,
    NUM_BANDS,
    NUM_GROUPS,
    group,
    log_scale,
    spread,
    wideband,
)
from harmonium_jax.echo.linear import LinearOutput
from harmonium_jax.echo.smoothing import follow, running_mean

NUM_CUES = 5
SUMMARY_SIZE = 8 * NUM_GROUPS + 4
LIMIT = 3.0  # No observation is larger than this.

# What each frame keeps of the one before.
_SMOOTHING = 0.9
_PEAK_DECAY = 0.9995  # 0.3 dB a second
_ECHO_DECAY = 0.8  # 120 dB a second, as in a small room
_NOISE_RISE = 1.007  # 4 dB a second
_NOISE_LEAK = 1e-4  # Of the error, so that the floor also rises from near silence.
_LEAST_CONFIDENCE = 0.3  # Keeps the logarithm of the tracker's score in range.


class Powers(NamedTuple):
    """Slowly falling peak powers of the signals, and smoothed powers in each band."""

    microphone: Float[Array, "..."]
    reference: Float[Array, "..."]
    error: Float[Array, "... bands"]
    noise: Float[Array, "... bands"]
    estimate: Float[Array, "... bands"]


class Observation(NamedTuple):
    """A summary of each frame for the network, and the cues in each band that it weighs.

    The cues are the error over the filter's uncertainty, the noise floor, the echo estimate,
    the error's own recent past, and the neighbouring bands; then those of `resemblance`.
    """

    summary: Float[Array, "... summary"]
    cues: tuple[Float[Array, "... bands"], ...]


def init() -> Powers:
    return Powers(jnp.zeros(()), jnp.zeros(()), *(jnp.zeros(NUM_BANDS) for _ in range(3)))


def observe(
    state: Powers, trends: resemblance.Trends | None, frames: LinearOutput
) -> tuple[Powers, resemblance.Trends | None, Observation]:
    """Describes the linear stage's output below 8 kHz. The classic network has no `trends`."""
    error, estimate = frames.error.map(wideband), frames.estimate.map(wideband)
    reference, uncertainty = wideband(frames.reference_power), wideband(frames.uncertainty)
    heard, played = (sum_last(x) / NUM_BANDS for x in (frames.microphone_power, reference))
    tracked = _track(state, jnp.stack([heard, played], axis=1), error.power(), estimate.power())
    state = jax.tree.map(lambda x: x[-1], tracked)
    scale = 1 / (tracked.microphone[:, None] + SILENCE)
    reference_scale = 1 / (tracked.reference[:, None] + SILENCE)

    def log(power: Array) -> Array:
        return log_scale(power * scale)

    error_power, estimate_power = group(error.power()), group(estimate.power())
    norm = jnp.sqrt(error_power * scale + FLOOR) * jnp.sqrt(estimate_power * scale + FLOOR)
    overlap = jnp.sqrt(error.power() * scale * estimate.power() * scale + SILENCE)
    log_error = log(error.power())
    envelope = group(log_error)
    # Small whole factors and offsets bring each to a range of about −1 to 1.
    summary = [
        log(error_power),
        log(estimate_power),
        log(group(uncertainty)),
        log(group(tracked.noise)),
        log_scale(group(reference) * reference_scale),
        group((error * estimate.conj()).real) * scale / norm,
        2 * group(overlap) / norm - 1,
        4 * (log(error_power) - envelope) - 1 / 2,  # How peaked the error is within a group.
        jnp.log(frames.confidence[:, None] + _LEAST_CONFIDENCE) / 2,
        log(heard[:, None]) - 1,
        log_scale(played[:, None] * reference_scale) - 1,
        frames.presence[:, None] - 1 / 2,
    ]
    powers = uncertainty, tracked.noise, tracked.estimate, tracked.error
    cues = [*(log_error - log(power) for power in powers), log_error - spread(envelope)]
    if trends is not None:
        signals = resemblance.Signals(
            log_error=log_error,
            error_envelope=envelope,
            error_detail=cues[-1],
            microphone=wideband(frames.microphone_power) * scale,
            reference=reference * reference_scale,
            played=frames.played_power[:, None] / NUM_BANDS * reference_scale,
        )
        trends, more_summary, more_cues = resemblance.observe(trends, signals)
        summary, cues = summary + more_summary, cues + more_cues
    seen = Observation(jnp.concatenate(summary, axis=-1), tuple(cues))
    return state, trends, jax.tree.map(lambda x: jnp.clip(x, -LIMIT, LIMIT), seen)


def _track(old: Powers, levels: Float[Array, "frames 2"], error: Array, estimate: Array) -> Powers:
    """The powers after each frame. Loops with one array each are the fastest."""

    def follow_peaks(peaks: Array, levels: Array) -> Array:
        return jnp.maximum(_PEAK_DECAY * peaks, _SMOOTHING * peaks + (1 - _SMOOTHING) * levels)

    def follow_noise(noise: Array, error: Array) -> Array:
        risen = jnp.minimum(error, _NOISE_RISE * noise + _NOISE_LEAK * error)
        return jnp.where(noise > SILENCE, risen, error / (1 - _SMOOTHING))

    peaks = follow(follow_peaks, jnp.stack([old.microphone, old.reference]), levels)
    error = running_mean(old.error, error, 1 - _SMOOTHING)
    echo = follow(
        lambda held, power: jnp.maximum(_ECHO_DECAY * held, power), old.estimate, estimate
    )
    return Powers(peaks[:, 0], peaks[:, 1], error, follow(follow_noise, old.noise, error), echo)
