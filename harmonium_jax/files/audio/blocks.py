"""Turning a stream of blocks into the rate, length and block size that a consumer wants."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from harmonium_jax.files.audio.sound import Block


def resample(blocks: Iterable[Block], rate: float, new_rate: float) -> Iterator[Block]:
    """Changes the sample rate, with no delay."""
    if rate == new_rate:
        yield from blocks
        return
    blocks = iter(blocks)
    first = next(blocks)
    stream = soxr.ResampleStream(rate, new_rate, first.shape[1], dtype="float32")
    for block in itertools.chain([first], blocks):
        yield stream.resample_chunk(np.ascontiguousarray(block, np.float32))
    yield stream.resample_chunk(first[:0].astype(np.float32), last=True)


def shift(blocks: Iterable[Block], samples: int) -> Iterator[Block]:
    """Drops the first `samples`. A negative number puts that much silence in front instead."""
    for block in blocks:
        if samples < 0:
            yield np.zeros((-samples, block.shape[1]), block.dtype)
        yield block[max(samples, 0) :]
        samples = max(samples - len(block), 0)


def regroup(blocks: Iterable[Block], size: int, length: int) -> Iterator[Block]:
    """Exactly `length` samples, trimmed or padded with silence, `size` at a time."""
    blocks = iter(blocks)
    held = next(blocks)
    for start in range(0, length, size):
        needed = min(size, length - start)
        while len(held) < needed:
            block = next(blocks, None)
            if block is None:
                block = np.zeros((needed - len(held), held.shape[1]), held.dtype)
            held = np.concatenate([held, block])
        yield held[:needed]
        held = held[needed:]
