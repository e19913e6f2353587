"""Links in series."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np

from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Stretch
from harmonium_jax.discovery.links.base import Link, Places, Rows


@dataclasses.dataclass(frozen=True, eq=False)
class Cascade:
    links: tuple[Link, ...]

    @property
    def size(self) -> int:
        return sum(len(link.parameters) for link in self.links)

    @property
    def delay(self) -> int:
        return sum(link.lags[0] for link in self.links)

    @property
    def settling(self) -> int:
        """How many of a stretch's first samples depend on input from before it."""
        return sum(max(link.lags[1], 0) for link in self.links)

    @property
    def nonlinearities(self) -> tuple[str, ...]:
        """The name of each link that is not a filter."""
        has_memory = [link.has_memory for link in self.links]
        names = (
            link.name(any(has_memory[:index]), any(has_memory[index:]))
            for index, link in enumerate(self.links)
        )
        return tuple(filter(None, names))

    @property
    def structure(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.nonlinearities))

    @property
    def is_pure(self) -> bool:
        """Whether it is one linear link."""
        return len(self.links) == 1 and not self.structure

    @property
    def integrates(self) -> bool:
        return any(link.integrators for link in self.links)

    @property
    def has_network(self) -> bool:
        return any(link.is_network for link in self.links)

    def at_rest(self) -> Self:
        """Without the initial states that were fitted."""
        return type(self)(tuple(link.replace(starts={}) for link in self.links))

    def splice(self, start: int, stop: int, *links: Link) -> Self:
        return type(self)((*self.links[:start], *links, *self.links[stop:]))

    def swap(self, index: int, link: Link) -> Self:
        return self.splice(index, index + 1, link)

    def run(self, stretch: Stretch, stop: int | None = None) -> Signal:
        """The output of the links before `stop`."""
        signal = stretch.x
        for link in self.links[:stop]:
            signal = link.run(signal, stretch.key)
        return signal

    def has_likely_start(self, stretch: Stretch) -> bool:
        signal = stretch.x
        for link in self.links:
            if not link.has_likely_start(signal, stretch.key):
                return False
            signal = signal if link is self.links[-1] else link.run(signal, stretch.key)
        return True

    def signals(self, stretches: list[Stretch], stop: int | None = None) -> list[Signal]:
        return [self.run(stretch, stop) for stretch in stretches]

    def differentiate(self, stretch: Stretch, hold: bool = False) -> tuple[Signal, list[Rows]]:
        """Unknowns are numbered parameters first, unless they are held, and then starts."""
        signal = stretch.x
        rows = [Rows(np.zeros(0, int), np.zeros((0, len(stretch))))] * len(signal)
        for link, places in zip(self.links, self.places(hold), strict=True):
            signal, rows = link.differentiate(signal, stretch.key, rows, places)
        return signal, rows

    def places(self, hold: bool) -> Iterator[Places]:
        first, first_start = 0, 0 if hold else self.size
        for link in self.links:
            count = len(link.parameters)
            own = None if hold else np.arange(first, first + count)
            yield Places(own, np.arange(first_start, first_start + link.start_size))
            first, first_start = first + count, first_start + link.start_size

    def describe(self) -> str:
        return " → ".join(link.describe() for link in self.links)
