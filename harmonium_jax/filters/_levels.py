"""The running levels from which a Kalman filter takes its prior and its measurement noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import SILENCE, safe_divide

_PEAK_DECAY = 0.999
_NOISE_SMOOTHING = 0.7


class Levels(NamedTuple):
    """Recent peak powers, the largest prior variance granted so far, and the noise power."""

    source: Float[Array, "sources bands"]
    target: Float[Array, " bands"]
    granted: Float[Array, "sources bands"]
    noise: Float[Array, " bands"]

    @classmethod
    def zeros(cls, sources: int, bands: int) -> "Levels":
        shapes = (sources, bands), bands, (sources, bands), bands
        return cls(*(jnp.zeros(shape) for shape in shapes))


def track(
    levels: Levels,
    source_power: Float[Array, "sources bands"],
    target_power: Float[Array, " bands"],
    error_power: Float[Array, " bands"],
    process_noise: Float[Array, ""],
) -> tuple[Levels, Float[Array, "sources bands"]]:
    """Takes in one frame, and returns the variance to add to each source's taps.

    A tap's prior variance is the target's level over its source's. Levels are not known in
    advance, so the prior is granted as it grows. Process noise is a share of it.
    """
    source = jnp.maximum(_PEAK_DECAY * levels.source, source_power)
    target = jnp.maximum(_PEAK_DECAY * levels.target, target_power)
    prior = jnp.minimum(safe_divide(target[None], source), 1 / SILENCE)
    granted = jnp.maximum(levels.granted, prior)
    noise = _NOISE_SMOOTHING * levels.noise + (1 - _NOISE_SMOOTHING) * error_power
    return Levels(source, target, granted, noise), granted - levels.granted + process_noise * prior
