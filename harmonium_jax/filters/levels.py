"""The running levels from which a filter takes its prior and its measurement noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from harmonium_jax._internal.numerics import SILENCE, safe_divide
from harmonium_jax.filters.settings import per_band

LEAST_FREEDOM = 1e-12  # Keeps the noise power finite before the first frame.
_PEAK_DECAY = 0.999  # So slow that a pause in speech does not change the prior.
_NOISE_SMOOTHING = 0.7  # So fast that a burst of noise is seen within a frame or two.
_WRONG_PRIOR = 1e5  # Float32 could not shrink a covariance that is this many times too large.


class KalmanLevels(NamedTuple):
    """Recent peak powers, the largest prior variance granted so far, and the noise power."""

    source: Float[Array, "sources bands"]
    target: Float[Array, " bands"]
    granted: Float[Array, "sources bands"]
    noise: Float[Array, " bands"]

    @classmethod
    def zeros(cls, sources: int, bands: int) -> "KalmanLevels":
        shapes = (sources, bands), bands, (sources, bands), bands
        return cls(*(jnp.zeros(shape) for shape in shapes))


def track(
    levels: KalmanLevels,
    source_power: Float[Array, "sources bands"],
    target_power: Float[Array, " bands"],
    error_power: Float[Array, " bands"],
    process_noise: Float[Array, ""],
) -> tuple[KalmanLevels, Float[Array, "sources bands"]]:
    """Takes in one frame, and returns the variance to add to each source's taps.

    A tap's prior variance is the target's level over its source's. Levels are not known in
    advance, so the prior is granted as it grows. Process noise is a share of it.
    """
    source = jnp.maximum(_PEAK_DECAY * levels.source, source_power)
    target = jnp.maximum(_PEAK_DECAY * levels.target, target_power)
    prior = jnp.minimum(safe_divide(target[None], source), 1 / SILENCE)
    granted = jnp.maximum(levels.granted, prior)
    noise = _NOISE_SMOOTHING * levels.noise + (1 - _NOISE_SMOOTHING) * error_power
    added = granted - levels.granted + process_noise * prior
    return KalmanLevels(source, target, granted, noise), added


def check_prior(levels: KalmanLevels) -> tuple[KalmanLevels, Bool[Array, " bands"]]:
    """Withdraws a prior that was granted to a faint source, now loud. Such a band starts again."""
    valid = (levels.granted * levels.source <= _WRONG_PRIOR * levels.target[None]).all(axis=0)
    return levels._replace(granted=jnp.where(valid[None], levels.granted, 0)), valid


class Energies(NamedTuple):
    """Sums over a lattice's memory. `residual` is that of least squares, with its `freedom`."""

    source: Float[Array, "sources bands"]
    target: Float[Array, " bands"]
    residual: Float[Array, " bands"]
    freedom: Float[Array, " bands"]

    @classmethod
    def zeros(cls, sources: int, bands: int) -> "Energies":
        return cls(jnp.zeros((sources, bands)), *(jnp.zeros(bands) for _ in range(3)))

    @property
    def noise(self) -> Float[Array, " bands"]:
        """The power in a frame that no taps explain."""
        return self.residual / (self.freedom + LEAST_FREEDOM)

    def add(self, frame: "Energies", forgetting: Float[Array, "*bands"]) -> "Energies":
        pairs = zip(self, frame, strict=True)
        return Energies(*(per_band(forgetting, old) * old + new for old, new in pairs))
