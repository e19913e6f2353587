"""How far the error resembles the reference, whatever the filter makes of it.

Echo that no linear filter can model still rises and falls with the reference, and still has its
harmonics. These measures use powers alone, so movement, jitter and distortion leave them be.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import HIGHEST, largest
from harmonium_jax.echo.groups import FLOOR, NUM_BANDS, NUM_GROUPS, group, log_scale, spread
from harmonium_jax.echo.smoothing import follow, running_mean

NUM_CUES = 2
SUMMARY_SIZE = 4 * NUM_GROUPS + 2

# Running means take this share of each new frame.
_RINGING_RATE = 0.25  # Delays the reference by its lead, and gives it a short tail.
_ACTIVITY_RATE = 0.01
_LEAK_RATE = 0.015
_ENVELOPE_RATE = 0.05
_CORRELATION_RATE = 0.02
_LEAST_VARIANCE = 0.003  # On the log scale, about 1 dB squared: a flat envelope matches nothing.
_PITCH_BANDS = slice(2, 66)  # 60 Hz to 2 kHz, where harmonics are clearest.
_PITCH_PERIODS = np.linspace(1 / 500, 1 / 80, 48)  # In seconds.
_BAND_WIDTH = 31.25  # In Hz.


class Signals(NamedTuple):
    """Powers as shares of their signal's recent peak, and the error's on the log scale."""

    log_error: Float[Array, "frames bands"]
    error_envelope: Float[Array, "frames groups"]
    error_detail: Float[Array, "frames bands"]  # less that envelope
    microphone: Float[Array, "frames bands"]
    reference: Float[Array, "frames bands"]
    played: Float[Array, "frames 1"]


class Trends(NamedTuple):
    """Running means of the reference and the error."""

    ringing: Float[Array, " bands"]  # the reference's power, as a room would prolong it
    usual: Float[Array, " bands"]  # the same, over a second
    leak: Float[Array, "2 groups"]  # the error over the active reference, and that mean's weight
    envelopes: Float[Array, "2 groups"]  # of the error and the reference
    moments: Float[Array, "3 groups"]  # the variances about those, and the covariance


def init() -> Trends:
    groups = (jnp.zeros((rows, NUM_GROUPS)) for rows in (2, 2, 3))
    return Trends(jnp.zeros(NUM_BANDS), jnp.zeros(NUM_BANDS), *groups)


def observe(old: Trends, signals: Signals) -> tuple[Trends, list[Array], list[Array]]:
    """Returns parts of the summary, and two cues.

    The cues are the error over what the reference usually leaves, and over the microphone.
    """
    log_error, error_detail = signals.log_error, signals.error_detail
    ringing = running_mean(old.ringing, signals.reference, _RINGING_RATE)
    usual = running_mean(old.usual, signals.reference, _ACTIVITY_RATE)
    log_reference = materialize(log_scale(ringing))
    envelopes = jnp.stack([signals.error_envelope, group(log_reference)], axis=1)

    activity, ratio = group(ringing / (ringing + usual + FLOOR)), envelopes[:, 0] - envelopes[:, 1]
    leaks = follow(_weigh_in, old.leak, jnp.stack([ratio, jnp.ones_like(ratio), activity], axis=1))
    leak = leaks[:, 0] / (leaks[:, 1] + FLOOR)

    means = running_mean(old.envelopes, envelopes, _ENVELOPE_RATE)
    heard, played = ((envelopes - means) / (1 - _ENVELOPE_RATE)).swapaxes(0, 1)
    products = jnp.stack([heard**2, played**2, heard * played], axis=1)
    moments = running_mean(old.moments, products, _CORRELATION_RATE)

    detail = log_reference - spread(envelopes[:, 1])
    harmonics = [group(x) for x in (error_detail**2, detail**2, error_detail * detail)]
    comb = _combs().astype(log_error.dtype)
    voicing = largest(jnp.dot(error_detail[:, _PITCH_BANDS], comb, precision=HIGHEST), 1)
    summary = [
        log_scale(group(signals.microphone)),
        2 * (ratio - leak),
        2 * _correlation(*moments.swapaxes(0, 1)),
        2 * _correlation(*harmonics),
        voicing[:, None] - 1,
        log_scale(signals.played) - 1,
    ]
    cues = [log_error - log_reference - spread(leak), log_error - log_scale(signals.microphone)]
    return Trends(*(x[-1] for x in (ringing, usual, leaks, means, moments))), summary, cues


def _weigh_in(leak: Float[Array, "2 groups"], frame: Float[Array, "3 groups"]) -> Array:
    """Takes in the frame's first two rows, as fast as its last row, the activity, says."""
    return leak + _LEAK_RATE * frame[2:] * (frame[:2] - leak)


def _correlation(first: Array, second: Array, shared: Array) -> Array:
    return shared * jax.lax.rsqrt((first + _LEAST_VARIANCE) * (second + _LEAST_VARIANCE))


@functools.cache
def _combs() -> Float[np.ndarray, "bands periods"]:
    """Cosines that peak at the harmonics of each pitch. A clear voice scores about 2 on its own."""
    frequency = (np.arange(NUM_BANDS)[_PITCH_BANDS] + 0.5) * _BAND_WIDTH
    return np.cos(2 * np.pi * np.outer(frequency, _PITCH_PERIODS)) * 8 / len(frequency)
