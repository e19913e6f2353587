"""What a model notices in its signals before it filters them: gaps, offsets and copied channels.

The signals are the input's channels, then the front end's, and last the target.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from harmonium_jax._internal.numerics import HIGHEST, SILENCE

_MEMORY = 1024  # In hops.
# A mean is an offset when it is this many standard errors from zero. Signals that have none are
# never centred, so a system that starts at rest is fitted exactly.
_OFFSET_SCORE = 6.0
_FIRST_HOPS = 4  # The first few hops of a slow signal count as no more than this many samples each.
_LEAST_SAMPLES = 8  # Fewer give no standard error to speak of.
_COPY_RESIDUAL = 1e-5  # A channel is a copy while an earlier one leaves less than this share of it.


class Monitor(NamedTuple):
    """Running moments, over the `num_hops` since the target's first valid sample.

    `has_offset` and `distinct` stay true once they are.
    """

    num_hops: Int[Array, ""]
    mean: Float[Array, " signals"]
    covariance: Float[Array, "signals signals"]
    variance_of_hops: Float[Array, " signals"]
    has_offset: Bool[Array, ""]
    distinct: Bool[Array, " channels"]


class Notes(NamedTuple):
    """What the monitor knew at the end of one hop. `copied` channels are to be left out."""

    num_hops: Int[Array, ""]
    has_offset: Bool[Array, ""]
    copied: Bool[Array, " channels"]


def init(num_channels: int) -> Monitor:
    signals = num_channels + 1
    return Monitor(
        num_hops=jnp.zeros((), jnp.int32),
        mean=jnp.zeros(signals),
        covariance=jnp.zeros((signals, signals)),
        variance_of_hops=jnp.zeros(signals),
        has_offset=jnp.zeros((), bool),
        distinct=jnp.zeros(num_channels, bool),
    )


def fill(
    monitor: Monitor, samples: Float[Array, "hop given"], invalid: Bool[Array, "hop given"]
) -> Float[Array, "hop given"]:
    """Puts the operating point in place of invalid samples, of the inputs and the target.

    Without an offset, that is silence for an input. For the target it is only a first guess.
    """
    given = _given(samples.shape[1] - 1, len(monitor.mean))
    count = jnp.maximum((~invalid).sum(axis=0), 1).astype(samples.dtype)
    first = jax.lax.stop_gradient(samples).sum(axis=0) / count
    level = jnp.where(monitor.has_offset | (given == given[-1]), monitor.mean[given], 0)
    return jnp.where(invalid, jnp.where(monitor.num_hops == 0, first, level)[None], samples)


def deviations(
    monitor: Monitor, samples: Float[Array, "hop given"], invalid: Bool[Array, "hop given"]
) -> Float[Array, "hop given"]:
    """The inputs and the target less their means. Before there are any, less the first sample."""
    means = monitor.mean[_given(samples.shape[1] - 1, len(monitor.mean))]
    means = jnp.where(monitor.num_hops == 0, samples[0], means)
    return jnp.where(invalid, 0, samples - means[None])


def step(
    monitor: Monitor, signals: Float[Array, "hop signals"], heard: Bool[Array, ""], num_inputs: int
) -> tuple[Monitor, Notes]:
    """Takes in one hop. `heard` says whether any of its target samples was valid."""
    signals = jax.lax.stop_gradient(signals)
    begun = (monitor.num_hops > 0) | heard
    num_hops = jnp.minimum(monitor.num_hops + begun.astype(jnp.int32), _MEMORY)
    hops = jnp.maximum(num_hops, 1).astype(signals.dtype)
    gain = begun.astype(signals.dtype) / hops

    hop_mean = signals.mean(axis=0)
    change, spread = hop_mean - monitor.mean, signals - hop_mean[None]
    within = jnp.dot(spread.T, spread, precision=HIGHEST) / len(signals)
    mean = monitor.mean + gain * change
    covariance = (1 - gain) * (monitor.covariance + gain * jnp.outer(change, change))
    covariance += gain * within
    variance_of_hops = (1 - gain) * (monitor.variance_of_hops + gain * change**2)

    variance = jnp.diagonal(covariance)
    independent = jnp.minimum(len(signals), _FIRST_HOPS * hops)
    mean_variance = jnp.maximum(variance_of_hops, variance / independent) / hops
    offsets = (mean**2 > _OFFSET_SCORE**2 * mean_variance + SILENCE)[_given(num_inputs, len(mean))]
    has_offset = monitor.has_offset | (offsets.any() & (hops * len(signals) >= _LEAST_SAMPLES))

    copied = _copies(covariance[:-1, :-1], num_inputs) & ~monitor.distinct
    distinct = monitor.distinct | (~copied & (variance[:-1] > SILENCE))
    monitor = Monitor(num_hops, mean, covariance, variance_of_hops, has_offset, distinct)
    return monitor, Notes(num_hops, has_offset, copied)


def _given(num_inputs: int, num_signals: int) -> Int[np.ndarray, " given"]:
    return np.append(np.arange(num_inputs), num_signals - 1)


def _copies(covariance: Float[Array, "c c"], num_inputs: int) -> Bool[Array, " c"]:
    """A front end's channel may start as a copy of an input, so each kind is compared apart."""
    is_input = np.arange(len(covariance)) < num_inputs
    earlier = np.tril(is_input[:, None] == is_input[None], k=-1)
    if num_inputs == 1:
        return jnp.zeros(len(covariance), bool)
    scale = jax.lax.rsqrt(jnp.diagonal(covariance) + SILENCE)
    correlation = covariance * scale[:, None] * scale[None]
    return ((correlation**2 > 1 - _COPY_RESIDUAL) & earlier).any(axis=1)
