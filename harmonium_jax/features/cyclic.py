"""Finding carriers in an error: as shifts of the input through an unknown filter, or as tones.

It has fixed shapes, so that it runs inside `identify`. `discover` searches whole signals instead.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import power, safe_divide, safe_sqrt
from harmonium_jax._internal.transforms import fast_length

_NUM_PROBES = 16  # Enough that the sum of their spectra has no high peak by chance.
_SURROUNDINGS = 512  # The bins against which a tone is measured.
_WHITENING_FLOOR = 1e-2  # Of the mean power. Fainter parts of the error are not raised further.


def shift_spectrum(
    x: Float[Array, "samples channels"], error: Float[Array, " samples"], memory: int
) -> Float[Array, " shifts"]:
    """How much of the error is the input, shifted by each frequency from 0 to ½ cycle a sample.

    A filter of `memory` taps is nearly one complex gain across a band `1 / memory` wide. So where
    the error holds a shifted copy of such a band, their product is a tone at the shift. Bands
    spread over the input's power are probed, and the spectra of the products are added up.
    """
    length, channels = x.shape
    size = fast_length(length + 1)
    width = max(1, size // memory)
    spectra = jnp.fft.fft(x - x.mean(axis=0, keepdims=True), size, axis=0).T
    spectra = jnp.concatenate([spectra[:, : size // 2], jnp.zeros_like(spectra[:, size // 2 :])], 1)

    count = max(_NUM_PROBES, channels)
    probed = spectra[np.arange(count) % channels]
    mass = jnp.cumsum(safe_sqrt(power(probed)), axis=1)
    shares = jnp.asarray((np.arange(count) + 0.5) / count, float)
    middles = (mass < shares[:, None] * mass[:, -1:]).sum(axis=1)
    bands = jnp.where(jnp.abs(jnp.arange(size)[None] - middles[:, None]) <= width // 2, probed, 0)
    probes = jnp.fft.ifft(bands)

    tones = power(jnp.fft.fft(probes.conj() * _whiten(error, size, width)[None], 2 * size))
    tones = safe_divide(tones, tones.mean(axis=1, keepdims=True)).mean(axis=0)
    return (tones + jnp.roll(tones[::-1], 1))[: size + 1] / 2


def tone_spectrum(error: Float[Array, " samples"]) -> Float[Array, " shifts"]:
    """The error's power at the same frequencies, over the mean of those around each."""
    size = fast_length(len(error) + 1)
    tones = power(jnp.fft.rfft(error, 2 * size))
    return safe_divide(tones, _local_level(tones, _SURROUNDINGS))


def _local_level(powers: Float[Array, " bins"], width: int) -> Float[Array, " bins"]:
    means = jnp.pad(powers, (0, -len(powers) % width), "edge").reshape(-1, width).mean(axis=1)
    return jnp.repeat(means + _WHITENING_FLOOR * means.mean(), width)[: len(powers)]


def _whiten(signal: Float[Array, " samples"], size: int, width: int) -> Array:
    spectrum = jnp.fft.fft(signal, size)
    level = _local_level(power(spectrum), width)
    return jnp.fft.ifft(spectrum * safe_sqrt(safe_divide(1.0, level)).astype(spectrum.dtype))
