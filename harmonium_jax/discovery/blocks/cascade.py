"""Blocks in series."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np

from harmonium_jax.discovery.blocks.base import Block, Places, Rows
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment


@dataclasses.dataclass(frozen=True, eq=False)
class Cascade:
    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        return sum(len(block.parameters) for block in self.blocks)

    @property
    def delay(self) -> int:
        return sum(block.lags[0] for block in self.blocks)

    @property
    def settling(self) -> int:
        """How many of a segment's first samples depend on input from before it."""
        return sum(max(block.lags[1], 0) for block in self.blocks)

    @property
    def nonlinearities(self) -> tuple[str, ...]:
        """The name of each block that is not a filter."""
        has_memory = [block.has_memory for block in self.blocks]
        names = (
            block.name(any(has_memory[:index]), any(has_memory[index:]))
            for index, block in enumerate(self.blocks)
        )
        return tuple(filter(None, names))

    @property
    def structure(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.nonlinearities))

    @property
    def is_pure(self) -> bool:
        """Whether it is one linear block."""
        return len(self.blocks) == 1 and not self.structure

    @property
    def integrates(self) -> bool:
        return any(block.integrators for block in self.blocks)

    @property
    def time_constant(self) -> float:
        return max(block.time_constant for block in self.blocks)

    @property
    def has_network(self) -> bool:
        return any(block.is_network for block in self.blocks)

    @property
    def integrates_network(self) -> bool:
        """Whether it is a built-in network, and then an integrator."""
        return self.integrates and self.has_network and not self.blocks[0].is_first

    @property
    def predicts(self) -> bool:
        """Whether it reads the measured output, since it cannot run freely."""
        return any(block.reads_output for block in self.blocks)

    def at_rest(self) -> Self:
        """Without the initial states that were fitted."""
        return type(self)(tuple(block.replace(starts={}) for block in self.blocks))

    def splice(self, start: int, stop: int, *blocks: Block) -> Self:
        return type(self)((*self.blocks[:start], *blocks, *self.blocks[stop:]))

    def swap(self, index: int, block: Block) -> Self:
        return self.splice(index, index + 1, block)

    def run(self, segment: Segment, stop: int | None = None) -> Signal:
        """The output of the blocks before `stop`."""
        signal = self._input(segment)
        for block in self.blocks[:stop]:
            signal = block.run(signal, segment.key)
        return signal

    def signals(self, segments: list[Segment], stop: int | None = None) -> list[Signal]:
        return [self.run(segment, stop) for segment in segments]

    def differentiate(self, segment: Segment, hold: bool = False) -> tuple[Signal, list[Rows]]:
        """Unknowns are numbered parameters first, unless they are held, and then starts."""
        signal = self._input(segment)
        rows = [Rows(np.zeros(0, int), np.zeros((0, len(segment))))] * len(signal)
        for block, places in zip(self.blocks, self.places(hold), strict=True):
            signal, rows = block.differentiate(signal, segment.key, rows, places)
        return signal, rows

    def places(self, hold: bool) -> Iterator[Places]:
        first, first_start = 0, 0 if hold else self.size
        for block in self.blocks:
            count = len(block.parameters)
            own = None if hold else np.arange(first, first + count)
            yield Places(own, np.arange(first_start, first_start + block.start_size))
            first, first_start = first + count, first_start + block.start_size

    def _input(self, segment: Segment) -> Signal:
        return np.vstack([segment.x, segment.y]) if self.predicts else segment.x

    def describe(self) -> str:
        return " → ".join(block.describe() for block in self.blocks)
