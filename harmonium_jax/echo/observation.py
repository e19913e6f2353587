"""What the suppressor sees: logarithms of power ratios, so that no level matters."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import HIGHEST, SILENCE
from harmonium_jax.echo.linear import LinearOutput

NUM_BANDS = 256  # The filterbank's bands below 8 kHz.
NUM_GROUPS = 32  # Overlapping groups of bands, about one critical band apart.
NUM_CUES = 5
SUMMARY_SIZE = 8 * NUM_GROUPS + 4
LIMIT = 3.0  # No observation is larger than this.


class Levels(NamedTuple):
    """Slowly falling peak powers of the signals, and smoothed powers in each band."""

    microphone: Float[Array, "..."]
    reference: Float[Array, "..."]
    error: Float[Array, "... bands"]
    noise: Float[Array, "... bands"]
    estimate: Float[Array, "... bands"]


class Observation(NamedTuple):
    """A summary of each frame for the network, and the cues in each band that it weighs.

    The cues are the error over the filter's uncertainty, the noise floor, the echo estimate,
    the error's own recent past, and the neighbouring bands.
    """

    summary: Float[Array, "... summary"]
    cues: tuple[Float[Array, "... bands"], ...]


def init() -> Levels:
    return Levels(jnp.zeros(()), jnp.zeros(()), *(jnp.zeros(NUM_BANDS) for _ in range(3)))


def observe(state: Levels, frames: LinearOutput) -> tuple[Levels, Observation]:
    """Describes the linear stage's output below 8 kHz."""
    error, estimate = frames.error.map(_wideband), frames.estimate.map(_wideband)
    reference, uncertainty = _wideband(frames.reference_power), _wideband(frames.uncertainty)
    heard, played = frames.microphone_power / NUM_BANDS, reference.mean(axis=-1)
    state, tracked = jax.lax.scan(_track, state, (heard, played, error.power(), estimate.power()))
    level, reference_level, noise, echo, recent = tracked
    scale, reference_scale = (1 / (x[:, None] + SILENCE) for x in (level, reference_level))

    def log(power: Array, scale: Array = scale) -> Array:
        return 0.25 * jnp.log(power * scale + 1e-8) + 2

    error_power, estimate_power = _group(error.power()), _group(estimate.power())
    norm = jnp.sqrt(error_power * scale + 1e-8) * jnp.sqrt(estimate_power * scale + 1e-8)
    log_error = log(error.power())
    envelope = _group(log_error)
    overall = [
        0.5 * jnp.log(frames.confidence[:, None] + 0.3),
        log(heard[:, None]) - 1,
        log(played[:, None], reference_scale) - 1,
        frames.presence[:, None] - 0.5,
    ]
    summary = [
        log(error_power),
        log(estimate_power),
        log(_group(uncertainty)),
        log(_group(noise)),
        log(_group(reference), reference_scale),
        _group((error * estimate.conj()).real) * scale / norm,
        2 * _group(jnp.sqrt(error.power() * scale * estimate.power() * scale + 1e-20)) / norm - 1,
        4 * (log(error_power) - envelope) - 0.5,
        *overall,
    ]
    cues = [log_error - log(power) for power in (uncertainty, noise, echo, recent)]
    cues.append(log_error - spread(envelope))
    observation = Observation(jnp.concatenate(summary, axis=-1), tuple(cues))
    return state, jax.tree.map(lambda x: jnp.clip(x, -LIMIT, LIMIT), observation)


def spread(groups: Float[Array, "... groups"]) -> Float[Array, "... bands"]:
    """Interpolates values between the groups' centres."""
    return jnp.dot(groups, _triangles().astype(groups.dtype), precision=HIGHEST)


def _group(bands: Float[Array, "... bands"]) -> Float[Array, "... groups"]:
    weights = _triangles() / _triangles().sum(axis=1, keepdims=True)
    return jnp.dot(bands, weights.T.astype(bands.dtype), precision=HIGHEST)


@functools.cache
def _triangles() -> Float[np.ndarray, "groups bands"]:
    centres = np.geomspace(13, NUM_BANDS + 11, NUM_GROUPS) - 12
    return np.stack([np.interp(np.arange(NUM_BANDS), centres, row) for row in np.eye(NUM_GROUPS)])


def _wideband(bands: Float[Array, "frames any"]) -> Float[Array, "frames bands"]:
    return jnp.pad(bands[:, :NUM_BANDS], [(0, 0), (0, max(0, NUM_BANDS - bands.shape[1]))])


def _track(old: Levels, powers: tuple[Array, ...]) -> tuple[Levels, tuple[Array, ...]]:
    heard, played, error, estimate = powers
    error = 0.9 * old.error + 0.1 * error
    # The noise floor falls at once, and rises by 4 dB a second, or faster after silence.
    noise = jnp.minimum(error, 1.007 * old.noise + 1e-4 * error)
    new = Levels(
        microphone=jnp.maximum(0.9995 * old.microphone, 0.9 * old.microphone + 0.1 * heard),
        reference=jnp.maximum(0.9995 * old.reference, 0.9 * old.reference + 0.1 * played),
        error=error,
        noise=jnp.where(old.noise > SILENCE, noise, 10 * error),
        estimate=jnp.maximum(0.8 * old.estimate, estimate),
    )
    return new, (new.microphone, new.reference, new.noise, new.estimate, new.error)
