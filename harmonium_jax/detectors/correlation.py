"""Normalised cross-correlation over lags: the evidence that every detector starts from.

`sources` and `target` end at the same frame. The sources start `stages − 1` frames earlier, so
that every lag is measured over all of the target's frames.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.numerics import HIGHEST, SILENCE, Split, sum_last

_LEAST_SHARE = 1e-4  # Of a source's energy. A lag that overlaps less of it says nothing.
_SCREENING_CELLS = 2**20  # Correlations held at one time.


def normalize(frames: Complex[Array, "*batch frames"]) -> Complex[Array, "*batch frames"]:
    """Scales to unit energy along the last axis. Silence stays zero."""
    return _to_unit_energy(Split.of(frames))[0].join()


@jax.jit
def side_by_side(
    sources: Complex[Array, "bands candidates history"], target: Complex[Array, "bands frames"]
) -> tuple[Split, Float[Array, "bands signals"]]:
    """The sources and then the target at unit energy, (bands, signals, history), and the energies.

    One operation then serves them all, and XLA has less to compile.
    """
    target = jnp.pad(target, [(0, 0), (sources.shape[-1] - target.shape[-1], 0)])
    return _to_unit_energy(Split.of(jnp.concatenate([sources, target[:, None]], axis=1)))


@jax.jit  # A detector and its caller both ask for it. So they share one trace, and one result.
def correlate(
    sources: Complex[Array, "bands candidates history"], target: Complex[Array, "bands frames"]
) -> Complex[Array, "bands candidates stages"]:
    """The correlation coefficient of the target with each source, `stage` frames earlier."""
    signals, _ = side_by_side(sources, target)
    history, frames = sources.shape[-1], target.shape[-1]
    stages = history - frames + 1
    spectra = jnp.fft.fft(signals.join(), -(-history // 32) * 32)
    products = Split.of(jnp.fft.ifft(spectra[:, -1:] * spectra[:, :-1].conj())[..., :stages])

    offset = np.arange(history)[:, None] + np.arange(stages)[None] - (stages - 1)
    overlaps = ((offset >= 0) & (offset < frames)).astype(products.real.dtype)
    energy = jnp.dot(signals[:, :-1].power(), overlaps, precision=HIGHEST)
    return (products * jax.lax.rsqrt(energy + _LEAST_SHARE)).join()


def _to_unit_energy(frames: Split) -> tuple[Split, Float[Array, "*batch"]]:
    energy = sum_last(frames.power())
    audible = energy > SILENCE
    scale = jnp.where(audible, jax.lax.rsqrt(jnp.where(audible, energy, 1)), 0)
    return frames.map(lambda part: part * scale[..., None]), energy


def screen(
    spectra: Complex[Array, "history channels bands"], targets: Complex[Array, "targets frames"]
) -> Float[Array, "targets source_bins"]:
    """Σ over lags of |correlation|⁴, for every source bin: a cheap way to shortlist them."""
    history, channels, bands = spectra.shape
    frames = targets.shape[-1]
    stages = history - frames + 1
    sources = Split.of(normalize(spectra.reshape(history, -1).T))
    columns = jnp.concatenate([sources.real, sources.imag]).T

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
