"""What a frozen model makes of each source, by its partial residual.

The detector scores a source against the whole target, in which a weak one is lost. Against the
target less the other sources' shares it is not (Larsen and McCleary, 1972).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.linear_algebra import invert
from harmonium_jax._internal.numerics import HIGHEST, SILENCE, power, safe_divide, select
from harmonium_jax._internal.transforms import convolve
from harmonium_jax.detectors.correlation import correlate, normalize
from harmonium_jax.detectors.selection import gather
from harmonium_jax.model.frozen.freezing import Frozen, filter_bands
from harmonium_jax.model.memory import accumulating
from harmonium_jax.model.settings import Settings

_FAINTEST = 1e-4  # The share of a band at which a source is half shown.
_CHANCE = 10.0  # Times what its taps would fit of noise, likewise.
# The frames that the response rests on, at most, and those that a band's filter can be taken to.
_RESPONSE_FRAMES, _FILTER_FRAMES = 4096, 500
_LOADING = 1e-5


class Usage(NamedTuple):
    """From 0 to 1. Sources are the channels' own bins in a linear band, and the slots elsewhere.

    One is `audible` if its share is not negligible, and has `gates` if that is not chance either.
    """

    audible: Float[Array, "sources bands"]
    gates: Float[Array, "stages sources bands"]


def measure(model: Settings, frozen: Frozen, statistics: accumulating.Statistics) -> Usage:
    """On the last loud block."""
    block = select(statistics.loud.num_hops > 0, statistics.loud, statistics.current)
    bank, stages, response = model.filterbank, model.num_stages, frozen.response.taps
    signals, channels = block.samples.reshape(-1, block.samples.shape[-1]), len(response)
    outputs = jax.vmap(lambda x, taps: convolve(x[:, None], taps[None]), (1, 0), 1)
    signals = jnp.concatenate([signals, outputs(signals[:, :-1], response)], 1)[bank.hop_size :]
    _, spectra = bank.analyze_step(signals[: bank.latency], signals[bank.latency :])

    slots = gather(spectra[:, :channels], frozen.sources)
    mixed = jax.vmap(filter_bands, 1, 1)(frozen.taps[:, :, None], slots[:, :, None])
    count = max(channels, slots.shape[1])

    def serving(linear: Array, mixed: Array) -> Complex[Array, "bands sources frames"]:
        first, second = (
            jnp.pad(each, [(0, 0), (0, count - each.shape[1]), (0, 0)]) for each in (linear, mixed)
        )
        return jnp.where(frozen.linear[None, None], first, second).T

    hops = jnp.arange(len(block.errors), dtype=jnp.int32)
    counted = (hops >= accumulating.num_past(block) - accumulating.hops_before(block)) & (
        hops < block.num_hops
    )
    sources = _centre(
        serving(spectra[:, :channels], slots), jnp.pad(counted, (stages - 1, 0), "edge")
    )
    shares = _centre(serving(spectra[stages - 1 :, channels + 1 :], mixed), counted)
    target = _centre(spectra[stages - 1 :, None, channels].T, counted)
    residual = target - shares.sum(axis=1, keepdims=True)

    energy, whole, left = (power(each).sum(axis=-1) for each in (shares, target, residual))
    seen = accumulating.hops_before(statistics.current) + statistics.current.num_hops
    frames = jnp.clip(seen, 1, jnp.where(frozen.linear, _RESPONSE_FRAMES, _FILTER_FRAMES))
    chance = _CHANCE * stages * left / frames.astype(left.dtype)[:, None]
    audible = jnp.where(whole > SILENCE, _above(energy, _FAINTEST * whole), 1)
    real = _above(energy * _distinctness(sources), chance) * audible

    partial = (residual + shares).reshape(-1, len(hops))
    lags = power(correlate(sources.reshape(len(partial), 1, -1), partial))
    lags = safe_divide(lags, lags.max(axis=-1, keepdims=True)).reshape(*real.shape, stages)
    return Usage(audible.T, (real[..., None] * lags).T)


def _centre(frames: Complex[Array, "bands signals frames"], counted: Array) -> Array:
    frames = jnp.where(counted[None, None], frames, 0)
    mean = frames.sum(axis=-1, keepdims=True) / jnp.maximum(counted.sum(), 1).astype(frames.dtype)
    return jnp.where(counted[None, None], frames - mean, 0)


def _distinctness(sources: Complex[Array, "bands sources frames"]) -> Float[Array, "bands sources"]:
    """The share of each that the others lack. Errors in the taps of like sources cancel."""
    unit, identity = normalize(sources), np.eye(sources.shape[1], dtype=sources.dtype)[None]
    coherence = jnp.einsum("bit,bjt->bij", unit, unit.conj(), precision=HIGHEST)
    return 1 / (invert(coherence + _LOADING * identity) * identity).real.sum(axis=-1)


def _above(value: Array, threshold: Array) -> Array:
    """A soft step, which is a half at the threshold."""
    share = safe_divide(value, value + threshold)
    return share**3 / (share**3 + (1 - share) ** 3)
