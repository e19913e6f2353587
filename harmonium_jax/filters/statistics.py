"""What the diagonal Kalman filter measures of its signals, in place of being told their levels."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, safe_divide, sum_last

# Each rate is the weight of the newest frame in a running mean.
_SOURCE_RATE = 0.1  # Ten frames: about as long as the first taps, the strongest, hold a sound.
_COUPLING_RATE = 0.01  # A hundred active frames, which span several syllables.
_DIVERGENCE_RATE = 0.25  # Quick, since every diverged frame is heard.

_LARGEST_COUPLING = 1e22  # Keeps products with a power inside float32.


class Temper(NamedTuple):
    """The constants in which a filter for one kind of system may differ from the general one."""

    misfit_rate: float = 0.05  # Twenty frames, over which noise barely follows the estimate.
    least_explained: float = 0.08  # An estimate this far below the innovation shows no misfit.
    pooling: float = 0.0  # The weight of the misfit of all bands together. It couples them.
    diverged: float = 4.0  # An estimate with this many times the target's power is scaled back.
    harmless: float = 0.0  # An estimate with this share of the usual target has not diverged.
    certainty: float = 1.0  # Variances fall this many times as fast as Kalman's,
    least_kept: float = 0.0  # but one frame always leaves this share.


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
    old: Statistics, x: Split, y: Split, live: Array | float
) -> tuple[Statistics, Float[Array, "sources bands"], Float[Array, "sources bands"]]:
    """Returns each source's activity, from 0 to 1, and the target's power over the source's."""
    source = _smooth(old.source, x.power(), _SOURCE_RATE)
    activity = (
        jnp.broadcast_to(live, source.shape) * source / (source + old.active_source + SILENCE)
    )
    rate = _COUPLING_RATE * activity
    active_source = old.active_source + rate * (source - old.active_source)
    active_target = old.active_target + rate * (y.power()[None] - old.active_target)
    coupling = safe_divide(active_target, active_source + active_target / _LARGEST_COUPLING)
    new = old._replace(source=source, active_source=active_source, active_target=active_target)
    return new, activity, materialize(coupling)


def check_divergence(
    old: Statistics, estimate: Split, y: Split, temper: Temper
) -> tuple[Statistics, Float[Array, " bands"]]:
    """Returns the factor by which to scale each band's taps back."""
    target = _smooth(old.target, y.power(), _DIVERGENCE_RATE)
    power = _smooth(old.estimate, estimate.power(), _DIVERGENCE_RATE)
    harmless = temper.harmless * old.active_target[0]
    allowed = jnp.minimum(power, temper.diverged * target + harmless)
    scale = jnp.sqrt(jnp.maximum((allowed + SILENCE) / (power + SILENCE), SILENCE))
    return old._replace(target=target, estimate=allowed), materialize(scale)


def track_misfit(
    old: Statistics,
    estimate: Split,
    error: Split,
    precision: Float[Array, " bands"],
    temper: Temper,
) -> tuple[Statistics, Float[Array, " bands"]]:
    """Returns the squared regression of the error on the estimate, up to 1."""
    rate, least = temper.misfit_rate, temper.least_explained
    weight = rate * precision
    correlation = old.correlation * (1 - rate) + error * estimate.conj() * weight
    explained = (1 - rate) * old.explained + weight * estimate.power()
    misfit = (correlation * (1 / (explained + least))).power()
    if temper.pooling:
        pooled = materialize(sum_last(correlation.real) / sum_last(explained + least))
        misfit += temper.pooling * pooled**2
    return old._replace(correlation=correlation, explained=explained), jnp.minimum(misfit, 1)


def _smooth(mean: Array, newest: Array, rate: float) -> Array:
    return (1 - rate) * mean + rate * newest
