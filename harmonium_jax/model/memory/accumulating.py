"""A run's statistics, from which a frozen model is made: correlations, and some raw samples.

Correlations over all lags of the memory are enough to find the best time-invariant filter. They
grow a block at a time. The block that is being filled, and the last loud one, are kept whole, to
judge that filter against the band filters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from harmonium_jax._internal.numerics import HIGHEST, select
from harmonium_jax._internal.queue import append
from harmonium_jax._internal.scan import run_if
from harmonium_jax._internal.transforms import fast_length

_BLOCK_HOPS = 128  # At least. Longer blocks judge better, and make the state larger.
_MEMORY_BLOCKS = 32  # Long, so that the start of a slow sweep is still known at its end.
_MOST_BLOCKS = 4096  # The count stops here, long after the start has been forgotten.
_LOUD = 0.25  # A block is loud at this share of the input energy of the last loud one,
_LOUDNESS_DECAY = 0.88  # which fades by this for each block since.
_EXPLAINED = 0.03  # An error 10 to 15 dB below the target, depending on the window's shape.


class Block(NamedTuple):
    """`num_hops` hops of the channels and the target, after those that fill the memory.

    `errors` is the power of the band filters' error before each update.
    """

    samples: Float[Array, "past+hops hop signals"]
    errors: Float[Array, "hops bands"]
    num_hops: Int[Array, ""]
    number: Int[Array, ""]


class Sums(NamedTuple):
    """Sums over time, in which a sample's amplitude fades by `taper` of its age.

    The series are the signals less `origin`, and then a constant one. `correlations` are those of
    each series with each channel, and `products` those of the target and the one. `head` is the
    first samples, which cannot be explained if the system did not start at rest.
    """

    origin: Float[Array, " signals"]
    correlations: Float[Array, "series channels taps"]
    products: Float[Array, "2 2"]
    head: Float[Array, "taps signals"]


class Statistics(NamedTuple):
    """`sums` covers the blocks before `current`. They are `late` if they missed the start."""

    sums: Sums
    current: Block
    loud: Block
    loudness: Float[Array, ""]
    late: Bool[Array, ""]


def init(
    hop_size: int, latency: int, num_stages: int, num_channels: int, num_bands: int
) -> Statistics:
    past, signals = num_stages + latency // hop_size, num_channels + 1
    hops, taps = max(_BLOCK_HOPS, past), (num_stages - 1) * hop_size + 1
    zero = jnp.zeros((), jnp.int32)
    block = Block(
        jnp.zeros((past + hops, hop_size, signals)), jnp.zeros((hops, num_bands)), zero, zero
    )
    sums = Sums(
        jnp.zeros(signals),
        jnp.zeros((signals + 1, num_channels, taps)),
        jnp.zeros((2, 2)),
        jnp.zeros((taps, signals)),
    )
    return Statistics(sums, block, block, jnp.zeros(()), jnp.zeros((), bool))


def extend(
    statistics: Statistics,
    samples: Float[Array, "hops hop signals"],
    errors: Float[Array, "hops bands"],
    start: Int[Array, ""] | int,
    stop: Int[Array, ""] | int,
) -> Statistics:
    """Takes in the hops from `start` to `stop`."""
    current, size, past = (
        statistics.current,
        len(statistics.current.errors),
        num_past(statistics.current),
    )
    waiting = current.samples[past:], current.errors
    new = samples, jax.lax.stop_gradient(errors)
    waiting, num_hops, blocks, count = append(waiting, current.num_hops, new, start, stop)
    pasts = jnp.concatenate([current.samples[None, :past], blocks[0][:, -past:]])

    def take(statistics: Statistics, block: tuple[Array, ...]) -> tuple[Statistics, None]:
        index, before, samples, errors = block
        number = jnp.minimum(current.number + index, _MOST_BLOCKS)
        whole = Block(jnp.concatenate([before, samples]), errors, jnp.int32(size), number)
        return run_if(index < count, lambda old: _take_block(old, whole), statistics), None

    indices = jnp.arange(len(pasts) - 1, dtype=jnp.int32)
    statistics, _ = jax.lax.scan(take, statistics, (indices, pasts[:-1], *blocks))
    number = jnp.minimum(current.number + count, _MOST_BLOCKS)
    samples = jnp.concatenate([pasts[count], waiting[0]])
    return statistics._replace(current=Block(samples, waiting[1], num_hops, number))


def add_block(sums: Sums, block: Block) -> Sums:
    hop, taps = block.samples.shape[1], len(sums.head)
    samples = block.samples.reshape(-1, block.samples.shape[-1])[num_past(block) * hop - taps :]
    time, length = jnp.arange(len(samples), dtype=jnp.int32) - taps, block.num_hops * hop
    first, inside = block.number == 0, (time >= 0) & (time < length)

    # Without an origin near the mean, an offset would use up the digits of float32.
    mean = samples[taps:].sum(axis=0) / jnp.maximum(length, 1).astype(samples.dtype)
    origin = jnp.where(first, jax.lax.stop_gradient(mean), sums.origin)
    series = jnp.pad(samples - origin[None], [(0, 0), (0, 1)], constant_values=1)
    series *= jnp.where(inside | ((time < 0) & ~first), taper(block, length - 1 - time), 0)[:, None]
    new = jnp.where(inside[:, None], series, 0)

    size = fast_length(len(samples))
    spectra = jnp.fft.rfft(jnp.concatenate([new.T, series.T[:-2]]), size)
    later, earlier = jnp.split(spectra, [series.shape[1]])
    correlations = jnp.fft.irfft(later[:, None] * earlier.conj()[None], size)[..., :taps]
    products = jnp.dot(new[:, -2:].T, new[:, -2:], precision=HIGHEST)
    kept = taper(block, 2 * length)
    head = jnp.where(first, samples[taps : 2 * taps], sums.head)
    return Sums(
        origin, kept * sums.correlations + correlations, kept * sums.products + products, head
    )


def taper(block: Block, age: Real[Array | np.ndarray, "*shape"]) -> Float[Array, "*shape"]:
    """The weight of a sample's amplitude. Being exponential, it keeps the correlations Toeplitz."""
    memory = _MEMORY_BLOCKS * len(block.errors) * block.samples.shape[1]
    return jnp.exp(jnp.asarray(age, block.samples.dtype) * (-0.5 / memory))


def num_past(block: Block) -> int:
    """The hops before a block that fill the memory and the filterbank."""
    return len(block.samples) - len(block.errors)


def hops_before(block: Block) -> Int[Array, ""]:
    return block.number * len(block.errors)


def latest(block: Block) -> Float[Array, "past signals"]:
    """The last samples that were taken in, enough to fill the memory and the filterbank."""
    hops = jax.lax.dynamic_slice_in_dim(block.samples, block.num_hops, num_past(block))
    return hops.reshape(-1, hops.shape[-1])


def _take_block(statistics: Statistics, block: Block) -> Statistics:
    """A faint block counts as loud if the band filters explained it: the level may have dropped."""
    past, hop = num_past(block), block.samples.shape[1]
    variances = jax.lax.stop_gradient(block.samples[past:]).var(axis=(0, 1))
    window_size = past * hop - len(statistics.sums.head) + 1
    explained = block.errors.mean() < _EXPLAINED * window_size * variances[-1]
    energy, loudness = (
        variances[:-1].sum(),
        jnp.where(explained, 0, _LOUDNESS_DECAY * statistics.loudness),
    )
    return statistics._replace(
        sums=add_block(statistics.sums, block),
        loud=select(energy > _LOUD * loudness, block, statistics.loud),
        loudness=jnp.maximum(loudness, energy),
    )
