"""Convolution by the fast Fourier transform."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def fast_length(length: int) -> int:
    """An even length at least as large, with no prime factor above 5."""
    return min(base << max(1, (-(-length // base) - 1).bit_length()) for base in (1, 3, 5, 9, 15))


def convolve(
    channels: Float[Array, "samples channels"], responses: Float[Array, "channels taps"]
) -> Float[Array, " samples"]:
    """The sum of the filtered channels. The first `taps − 1` samples only fill the memory."""
    size = fast_length(len(channels))
    spectra = jnp.fft.rfft(channels.T, size) * jnp.fft.rfft(responses, size)
    return jnp.fft.irfft(spectra.sum(axis=0), size)[: len(channels)]
