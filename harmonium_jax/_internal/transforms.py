"""Convolution: by the fast Fourier transform, or for a short filter by one product."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import HIGHEST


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


def convolve_short(
    signal: Float[Array, " samples"], taps: Float[Array, " taps"], block: int = 64
) -> Float[Array, " valid"]:
    """The valid part of a convolution with few taps, as blocks times a Toeplitz matrix.

    XLA's own convolution of one long channel is slow on a CPU, and its gradient slower still.
    """
    length = len(signal) - len(taps) + 1
    num_blocks, reach = -(-length // block), -(-(len(taps) - 1) // block) + 1
    blocks = jnp.pad(signal, (0, (num_blocks + reach - 1) * block - len(signal))).reshape(-1, block)
    rows = jnp.concatenate([blocks[i : i + num_blocks] for i in range(reach)], axis=1)
    lags = len(taps) - 1 + jnp.arange(block)[None] - jnp.arange(reach * block)[:, None]
    toeplitz = taps.at[lags].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return jnp.matmul(rows, toeplitz, precision=HIGHEST).reshape(-1)[:length]
