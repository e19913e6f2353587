"""What the diagonal Kalman filter measures of its signals, in place of being told their levels."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, safe_divide

# Each rate is the weight of the newest frame in a running mean.
_SOURCE_RATE = 0.1  # Ten frames: about as long as the first taps, the strongest, hold a sound.
_COUPLING_RATE = 0.01  # A hundred active frames, which span several syllables.
_DIVERGENCE_RATE = 0.25  # Quick, since every diverged frame is heard.
_MISFIT_RATE = 0.05  # Twenty frames, over which noise correlates little with the estimate.

_DIVERGED = 4.0  # An estimate with this many times the target's power is scaled back.
_LARGEST_COUPLING = 1e22  # Keeps products with a power inside float32.
_LEAST_EXPLAINED = 0.08  # An estimate this far below the innovation says little of a misfit.


class Statistics(NamedTuple):
    """Running powers. The first three tell how strongly each source can drive the target."""

    source: Float[Array, "sources bands"]
    active_source: Float[Array, "sources bands"]  # these two move only while the source is active
    active_target: Float[Array, "sources bands"]
    target: Float[Array, " bands"]
    estimate: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    correlation: Split  # of the error with the estimate, over the innovation variance
    explained: Float[Array, " bands"]  # the estimate's power, over the same

    @classmethod
    def zeros(cls, sources: int, bands: int) -> "Statistics":
        each, band = jnp.zeros((sources, bands)), jnp.zeros(bands)
        return cls(each, each, each, band, band, band, Split(band, band), band)


def track_coupling(
    old: Statistics, x: Split, y: Split, live: Array | float = 1.0
) -> tuple[Statistics, Float[Array, "sources bands"], Float[Array, "sources bands"]]:
    """Returns each source's activity, from 0 to 1, and the target's power over the source's."""
    source = _smooth(old.source, x.power(), _SOURCE_RATE)
    activity = live * source / (source + old.active_source + SILENCE)
    rate = _COUPLING_RATE * activity
    active_source = old.active_source + rate * (source - old.active_source)
    active_target = old.active_target + rate * (y.power()[None] - old.active_target)
    coupling = safe_divide(active_target, active_source + active_target / _LARGEST_COUPLING)
    new = old._replace(source=source, active_source=active_source, active_target=active_target)
    return new, activity, materialize(coupling)


def check_divergence(
    old: Statistics, estimate: Split, y: Split, harmless: Array | float = 0.0
) -> tuple[Statistics, Float[Array, " bands"]]:
    """Returns the factor by which to scale each band's taps back. A `harmless` power stays."""
    target = _smooth(old.target, y.power(), _DIVERGENCE_RATE)
    power = _smooth(old.estimate, estimate.power(), _DIVERGENCE_RATE)
    allowed = jnp.minimum(power, _DIVERGED * target + harmless)
    scale = jnp.sqrt(jnp.maximum((allowed + SILENCE) / (power + SILENCE), SILENCE))
    return old._replace(target=target, estimate=allowed), materialize(scale)


def track_misfit(
    old: Statistics,
    estimate: Split,
    error: Split,
    precision: Float[Array, " bands"],
    rate: float = _MISFIT_RATE,
    least: float = _LEAST_EXPLAINED,
) -> tuple[Statistics, Float[Array, " bands"]]:
    """Returns the squared regression of the error on the estimate, up to 1."""
    weight = rate * precision
    correlation = old.correlation * (1 - rate) + error * estimate.conj() * weight
    explained = (1 - rate) * old.explained + weight * estimate.power()
    misfit = jnp.minimum((correlation * (1 / (explained + least))).power(), 1)
    return old._replace(correlation=correlation, explained=explained), misfit


def _smooth(mean: Array, newest: Array, rate: float) -> Array:
    return (1 - rate) * mean + rate * newest
