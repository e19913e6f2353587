"""Least squares on a segment of samples: the filters that best turn channels into a target.

The filters are plain FIR filters, so the answer does not depend on the filterbank. They are solved
by conjugate gradients on the signals themselves, which takes any length, and gaps in the target.
`discover` factors its regressions exactly in float64, which `jit` on any device does not allow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.linear_algebra import conjugate_gradients, invert
from harmonium_jax._internal.numerics import HIGHEST, SILENCE, safe_divide, safe_sqrt, sum_first
from harmonium_jax._internal.transforms import fast_length

_RIDGE = 1e-7  # Of a channel's energy. It holds the taps that nothing excites where they were.
# The preconditioner trusts a spectrum down to this share of its mean, and the difference between
# two channels down to this share of either.
_SPECTRUM_FLOOR = 1e-5
_COHERENCE_FLOOR = 1e-4
_REDUCTION = 1e-6  # What one solve can do in float32. The next starts from its result.
_MOST_STEPS = 40  # Several times what the preconditioner usually needs.
_LEAST_BINS = 16  # Of that preconditioner, which would see no colour with fewer.
_CONSTANT = 1e-10  # A variance below this share of the squared mean is rounding.

Taps = Float[Array, "channels taps"]
Signal = Float[Array, " samples"]


class Regression(NamedTuple):
    """Channels, at zero mean and unit variance, and ready for convolution.

    A sample counts if its weight is 1. Every signal loses its mean, which stands for an offset.
    """

    spectra: Complex[Array, "channels segments bins"]
    scales: Float[Array, " channels"]
    inverse_spectrum: Complex[Array, "channels channels coarse_bins"]
    weights: Signal

    def apply(self, taps: Taps) -> Signal:
        return centre(_convolve(self.spectra, taps, len(self.weights)), self.weights)

    def correlate(self, signal: Signal, num_taps: int) -> Taps:
        """The transpose of `apply`, for a signal that is already centred."""
        _, count, bins = self.spectra.shape
        size = 2 * (bins - 1)
        rows = jnp.pad(signal, (0, count * (size - num_taps) - len(signal))).reshape(count, -1)
        spectrum = jnp.fft.rfft(jnp.pad(rows, [(0, 0), (num_taps, 0)]))
        return jnp.fft.irfft((self.spectra.conj() * spectrum[None]).sum(axis=1))[:, :num_taps]

    def precondition(self, taps: Taps) -> Taps:
        spectrum = jnp.fft.rfft(taps, 2 * (self.inverse_spectrum.shape[-1] - 1))
        return jnp.fft.irfft(sum_first(self.inverse_spectrum * spectrum[:, None]))[:, : len(taps.T)]


def prepare(
    channels: Float[Array, "samples channels"], weights: Signal, num_taps: int
) -> Regression:
    held = jax.lax.stop_gradient(channels.T)
    means = jax.vmap(mean, (0, None))(held, weights)
    variance = jax.vmap(mean_square, (0, None))(held - means[:, None], weights)
    varies = variance > _CONSTANT * means**2 + SILENCE
    scales = jnp.where(varies, safe_sqrt(safe_divide(1.0, variance)), 0)
    normal = (channels.T - means[:, None]) * scales[:, None]
    inverse = _inverse_spectrum(jax.lax.stop_gradient(normal), weights, num_taps)
    return Regression(_segments(normal, num_taps), scales, inverse, weights)


def centre(signal: Signal, weights: Signal) -> Signal:
    return weights * (signal - mean(signal, weights))


def mean(signal: Signal, weights: Signal) -> Float[Array, ""]:
    return (weights * signal).sum() / jnp.maximum(weights.sum(), 1)


def mean_square(signal: Signal, weights: Signal) -> Float[Array, ""]:
    return mean(signal**2, weights)


def filtered(channels: Float[Array, "samples channels"], taps: Taps) -> Signal:
    """The sum of the filtered channels, from rest."""
    return _convolve(_segments(channels.T, taps.shape[1]), taps, len(channels))


def refit(
    regression: Regression, target: Signal, taps: Taps, enough: Float[Array, ""]
) -> tuple[Taps, Signal]:
    """The best filters, starting from `taps` unless none are better, and the error they leave."""
    start = taps * _reciprocal(regression.scales)[:, None]
    error = target - regression.apply(start)
    useful = (error**2).sum() < (target**2).sum()
    start, error = jnp.where(useful, start, 0), jnp.where(useful, error, target)
    nothing = jnp.zeros((0, len(target)))
    change, _ = _solve(regression, nothing, jnp.zeros((0, 0)), error, taps.shape, enough)
    return (start + change) * regression.scales[:, None], error - regression.apply(change)


def joint_step(
    regression: Regression,
    slopes: Float[Array, "parameters samples"],
    damping: Float[Array, "parameters parameters"],
    error: Signal,
    num_taps: int,
    enough: Float[Array, ""],
) -> tuple[Taps, Float[Array, " parameters"], Signal]:
    """The changes of filters and parameters that minimise |error − their effect|² + stepᵀ D step.

    Also returns the error that would be left if the parameters acted linearly.
    """
    norms = jax.lax.stop_gradient((slopes**2).sum(axis=1) + jnp.diagonal(damping))
    units = safe_sqrt(safe_divide(1.0, norms))
    slopes, damping = units[:, None] * slopes, units[:, None] * damping * units[None]
    shape = len(regression.scales), num_taps
    change, step = _solve(regression, slopes, damping, error, shape, enough)
    left = error - regression.apply(change) - _dot(step, slopes)
    return change * regression.scales[:, None], step * units, left


def _solve(
    regression: Regression,
    slopes: Float[Array, "parameters samples"],
    damping: Float[Array, "parameters parameters"],
    error: Signal,
    shape: tuple[int, ...],
    enough: Float[Array, ""],
) -> tuple[Taps, Float[Array, " parameters"]]:
    size, ridge = shape[0] * shape[1], _RIDGE * regression.weights.sum()
    gram = jax.lax.stop_gradient(_dot(slopes, slopes.T) + damping)
    inverse = invert((gram + _COHERENCE_FLOOR * jnp.eye(len(gram)))[None])[0] if len(gram) else gram

    def correlate(signal: Signal) -> Array:
        return jnp.append(regression.correlate(signal, shape[1]), _dot(slopes, signal))

    def multiply(both: Array) -> Array:
        effect = regression.apply(both[:size].reshape(shape)) + _dot(both[size:], slopes)
        return correlate(effect) + jnp.append(ridge * both[:size], _dot(damping, both[size:]))

    def precondition(both: Array) -> Array:
        taps = regression.precondition(both[:size].reshape(shape))
        return jnp.append(taps, _dot(inverse, both[size:]))

    both = conjugate_gradients(
        multiply,
        precondition,
        correlate(error),
        reduction=_REDUCTION,
        enough=jax.lax.stop_gradient(enough),
        most_steps=_MOST_STEPS,
    )
    return both[:size].reshape(shape), both[size:]


def _segments(channels: Float[Array, "channels samples"], num_taps: int) -> Array:
    """The spectra for overlap-save: each segment starts with `num_taps` samples of the last."""
    stride = fast_length(4 * num_taps) - num_taps
    padded = jnp.pad(channels, [(0, 0), (stride, -channels.shape[1] % stride)])
    rows = padded.reshape(len(channels), -1, stride)
    return jnp.fft.rfft(jnp.concatenate([rows[:, :-1, -num_taps:], rows[:, 1:]], axis=-1))


def _convolve(spectra: Array, taps: Taps, length: int) -> Signal:
    response = jnp.fft.rfft(taps, 2 * (spectra.shape[-1] - 1))
    return jnp.fft.irfft(sum_first(spectra * response[:, None]))[:, len(taps.T) :].ravel()[:length]


def _inverse_spectrum(
    channels: Float[Array, "channels samples"], weights: Signal, num_taps: int
) -> Complex[Array, "channels channels coarse_bins"]:
    """Inverts Welch's estimate of the cross-spectra, which nearly inverts the normal equations."""
    half = fast_length(max(num_taps, _LEAST_BINS))
    # Up to the last sample that counts: a gap in the target is no gap in the channels.
    time = jnp.arange(len(weights))
    channels = jnp.where(time[None] <= jnp.where(weights > 0, time, 0).max(), channels, 0)
    rows = jnp.pad(channels, [(0, 0), (half, half + -len(weights) % half)])
    rows = rows.reshape(len(channels), -1, half)
    window = jnp.asarray(np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** 2, float)
    spectra = jnp.fft.rfft(jnp.concatenate([rows[:, :-1], rows[:, 1:]], -1) * window[None, None])
    cross = (spectra.conj()[:, None] * spectra[None]).sum(axis=2).transpose(2, 0, 1)
    cross /= jnp.maximum(weights.sum(), 1).astype(cross.dtype) * 0.75  # The windows' Σ w².
    identity = jnp.eye(len(channels), dtype=cross.dtype)[None]
    inverse = invert(cross + identity * (_COHERENCE_FLOOR * cross + _SPECTRUM_FLOOR))
    return inverse.transpose(2, 1, 0) / jnp.maximum(weights.sum(), 1).astype(cross.dtype)


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=HIGHEST)


def _reciprocal(scales: Array) -> Array:
    return jnp.where(scales > 0, 1 / jnp.where(scales > 0, scales, 1), 0)
