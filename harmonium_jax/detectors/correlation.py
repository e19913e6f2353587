"""Normalised cross-correlation over lags: the evidence that every detector starts from.

`sources` and `target` end at the same frame. The sources start `stages − 1` frames earlier, so
that every lag is measured over all of the target's frames.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.numerics import HIGHEST, Split, power, safe_divide

_SCREENING_CELLS = 2**20  # Correlations held at one time.


def normalize(frames: Complex[Array, "*batch frames"]) -> Complex[Array, "*batch frames"]:
    """Scales to unit energy along the last axis. Silence stays zero."""
    energy = power(frames).sum(axis=-1, keepdims=True)
    audible = safe_divide(1.0, energy) > 0
    return frames * jnp.where(audible, jax.lax.rsqrt(jnp.where(audible, energy, 1)), 0)


def correlate(
    sources: Complex[Array, "bands candidates history"], target: Complex[Array, "bands frames"]
) -> Complex[Array, "bands candidates stages"]:
    """The correlation coefficient of the target with each source, `stage` frames earlier."""
    sources, target = normalize(sources), normalize(target)
    history, frames = sources.shape[-1], target.shape[-1]
    stages = history - frames + 1
    size = -(-history // 32) * 32
    spectrum = jnp.fft.fft(sources, size) * jnp.fft.fft(target, size).conj()[:, None]
    products = jnp.fft.ifft(spectrum)[..., :stages][..., ::-1].conj()

    offset = jnp.arange(history)[:, None] + jnp.arange(stages)[None] - (stages - 1)
    overlaps = ((offset >= 0) & (offset < frames)).astype(products.real.dtype)
    return products * jax.lax.rsqrt(jnp.dot(power(sources), overlaps, precision=HIGHEST) + 1e-4)


def screen(
    spectra: Complex[Array, "history channels bands"], targets: Complex[Array, "targets frames"]
) -> Float[Array, "targets source_bins"]:
    """Σ over lags of |correlation|⁴, for every source bin: a cheap way to shortlist them."""
    history, channels, bands = spectra.shape
    frames = targets.shape[-1]
    stages = history - frames + 1
    sources = Split.of(normalize(spectra.reshape(history, -1).T))
    columns = jnp.concatenate([*sources]).T

    def one(target: Complex[Array, " frames"]) -> Float[Array, " source_bins"]:
        padded = jnp.pad(jnp.stack([target.real, target.imag]), [(0, 0), (stages - 1, stages - 1)])
        rows = jax.vmap(lambda lag: jax.lax.dynamic_slice_in_dim(padded, lag, history, 1), 0, 1)
        products = jnp.dot(rows(jnp.arange(stages)), columns, precision=HIGHEST)
        (real_real, real_imag), (imag_real, imag_imag) = (jnp.split(p, 2, -1) for p in products)
        # A bin and its conjugate need the same four real products.
        direct = Split(real_real + imag_imag, imag_real - real_imag).power()
        mirrored = Split(real_real - imag_imag, imag_real + real_imag).power()
        direct, mirrored = (
            (part**2).sum(0).reshape(channels, bands) for part in (direct, mirrored)
        )
        return jnp.concatenate([direct, mirrored[:, ::-1]], axis=-1).ravel()

    fitting = max(1, _SCREENING_CELLS // (stages * columns.shape[1]))
    batch_size = max(n for n in range(1, min(fitting, len(targets)) + 1) if len(targets) % n == 0)
    return jax.lax.map(one, normalize(targets), batch_size=batch_size)
