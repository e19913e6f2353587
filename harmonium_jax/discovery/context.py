"""What every step of the search works with."""

import dataclasses
from typing import Any

import numpy as np

from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.budget import Budget
from harmonium_jax.discovery.cascade import Cascade, Trial
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.linear import Limits, Linear, block_of, find_linear
from harmonium_jax.discovery.records import Records, Window, with_signals
from harmonium_jax.discovery.training import train

_IMBALANCE = 0.2


@dataclasses.dataclass
class Context:
    """`windows` is the sample of the records on which candidates are trained and compared."""

    records: Records
    windows: list[Window]
    limits: Limits
    budget: Budget
    random: np.random.Generator
    is_quadrature: bool = False

    @classmethod
    def after(
        cls, linear: Linear, records: Records, budget: Budget, random: np.random.Generator
    ) -> "Context":
        """Later searches for a filter stay near the size of the best linear model."""
        block = block_of(linear.best)
        taps = max(256, min(2 * block.num_taps * block.num_inputs, 4_096))
        limits = Limits(max(6, len(block.sections) + 2), taps, -records.margin)
        return cls(
            records, linear.best.windows, limits, budget, random, _are_quadrature(linear.best)
        )

    @property
    def inputs(self) -> list[Signal]:
        return [window.x for window in self.windows]

    def train(self, cascade: Cascade, steps: int, **options: Any) -> Trial:
        return train(cascade, self.windows, self.budget, steps, **options)

    def with_best_filter(self, *front: Block, targets: list[Signal] | None = None) -> Cascade:
        """These blocks, and then the best filter from them to the outputs, or to `targets`."""
        cascade = Cascade(front)
        windows = [
            window.replace(training=window.settled(cascade.settling))
            for window in with_signals(self.windows, cascade.signals(self.windows), targets)
        ]
        limits = self.limits._replace(earliest=self.limits.earliest - max(cascade.delay, 0))
        return Cascade((*front, block_of(find_linear(windows, limits, self.budget).best)))


def _are_quadrature(linear: Trial) -> bool:
    """Whether two inputs and two outputs are I and Q: turning the input turns the output alike."""
    block, x = block_of(linear), linear.windows[0].x
    if block.gains.shape[:2] != (2, 2):
        return False
    turn, unseen = np.array([[0, -1], [1, 0]]), (-1, -1)
    plain, turned, still = (block.run(each, unseen) for each in (x, turn @ x, 0 * x))
    mismatch = turned - still - turn @ (plain - still)
    return bool(np.linalg.norm(mismatch) < _IMBALANCE * np.linalg.norm(plain - still))
