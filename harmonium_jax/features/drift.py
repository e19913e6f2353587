"""Measuring a delay that changes steadily, for `Warp` and for the echo canceller's clocks.

A delay turns each band's phase in proportion to the band's frequency. So a steady rate of delay
turns each band's taps at a speed in that proportion.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import Split, power, safe_divide, sum_last
from harmonium_jax._internal.transforms import fast_length

FASTEST = 5e-3  # Samples for each sample, that a search covers: 1.7 m/s in air.
CHANCE = 1.5  # A peak up to this height may be chance. Noise reaches about 1.3.
_HOP = 64  # Of the search's frames, which are twice as long. At the fastest, half a turn or less.
_MOST_LAGS = 32


def phase_detector(
    estimate: Split, error: Split, weight: Float[Array, " bands"], frequency: Any
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The error in quadrature with the estimate, over all bands, and the evidence behind it.

    With `weight` the frequency over the noise, their ratio is the least-squares turn of the
    target ahead of the estimate, at a frequency of 1.
    """
    turn = sum_last(weight * (error * estimate.conj()).imag)
    return turn, sum_last(weight * frequency * estimate.power())


def find_rate(
    x: Float[Array, " samples"], y: Float[Array, " samples"], memory: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The rate of delay at which `y` is most like `x`, and that peak over what chance gives.

    It is the peak of the wideband ambiguity function, summed over the
    lags of the memory. The phase detector refines it, from the first half to the second.
    """
    sources, target = _spectra(x), _spectra(y)
    frames, lags = len(sources), min(memory // _HOP + 1, _MOST_LAGS)
    sources = jnp.pad(sources, [(lags, 0), (0, 0)])
    products = target[None] * sources[np.arange(frames) + lags - np.arange(lags)[:, None]].conj()
    frequency = jnp.asarray(np.pi * np.arange(_HOP + 1) / _HOP, x.dtype)

    size = fast_length(2 * frames)
    speeds = power(jnp.fft.fft(products, size, axis=1)).sum(axis=0)
    speeds = safe_divide(speeds, speeds.mean(axis=0, keepdims=True))
    spacing = 2 / (size * _HOP)  # One bin of the speeds, in the highest band.
    steps = np.arange(-int(FASTEST / spacing), int(FASTEST / spacing) + 1)
    places = np.rint(-steps[:, None] * np.arange(_HOP + 1) / _HOP).astype(np.int32) % size
    heights = jnp.take_along_axis(speeds, places, axis=0).mean(axis=1)
    rate = jnp.asarray(spacing * steps, x.dtype)[heights.argmax()]

    # The halves are those of the products' energy, since a signal may end early.
    time, energy = _HOP * jnp.arange(frames, dtype=x.dtype), power(products).sum(axis=(0, 2))
    later = jnp.cumsum(energy) > energy.sum() / 2
    angle = rate * time[:, None] * frequency[None]
    still = products * jnp.exp(1j * angle.astype(products.dtype))[None]
    first, second = (jnp.where(h[None, :, None], still, 0).sum(axis=1) for h in (~later, later))
    halves = (jnp.where(half, energy, 0) for half in (~later, later))
    start, end = (safe_divide((half * time).sum(), half.sum()) for half in halves)
    weight = safe_divide(frequency, power(products).sum(axis=(0, 1)))
    turn, evidence = phase_detector(
        Split.of(first.ravel()),
        Split.of((second - first).ravel()),
        jnp.tile(weight, lags),
        jnp.tile(frequency, lags),
    )
    return rate - jnp.clip(
        safe_divide(turn, evidence * (end - start)), -spacing, spacing
    ), heights.max()


def _spectra(signal: Float[Array, " samples"]) -> Array:
    hops = jnp.pad(signal, (_HOP, -len(signal) % _HOP)).reshape(-1, _HOP)
    window = jnp.asarray(np.hanning(2 * _HOP + 1)[:-1], signal.dtype)
    return jnp.fft.rfft(jnp.concatenate([hops[:-1], hops[1:]], axis=1) * window[None])
