"""What the search knows of a built-in structure, and what it gives each one to work with."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Records, Segment, with_signals
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import PATIENCE, train
from harmonium_jax.discovery.linear.orders import Limits, LinearModels, filter_of, find_linear

_IMBALANCE = 0.2  # Of the output. I and Q paths that differ by more are two channels.
_FEWEST_SECTIONS, _TAPS = 6, (256, 4_096)  # Later filters may always be this large.
_SLOW_TRAINING, _QUICK_TRAINING = (60, 15), (12, 4)  # The most steps, and the most that fail.
# A network's idle weights are thrown about by long first steps, and it often crosses a plateau.
_NETWORK = {"damping": 0.1, "tolerance": 0.015}

Cascades = Callable[["Context", Fit], Iterable[Cascade]]


class Structure(NamedTuple):
    """A kind of nonlinearity. To add one, write its block and its starts, and list it in `BUILT_IN`.

    Attributes:
        name: What its block calls itself.
        complexity: Of two models that do equally well, the one with the lower sum is kept.
        starts: Cascades to train from, given the best fit so far.
        extensions: The same function as a fit's, with this structure added.
        round: Cheap structures are tried first, so that the search can end early.
    """

    name: str
    complexity: float
    starts: Cascades
    extensions: Cascades = lambda context, base: ()
    round: int = 1


class Line(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    is_cloud: bool


@functools.singledispatch
def show(part: Any, x: np.ndarray, y: np.ndarray) -> list[Line]:
    """What a figure draws of a front end, from its input and output. Structures register theirs."""
    return []


def curve_name(is_after_memory: bool, is_before_memory: bool) -> str:
    return f"{'input' if not is_after_memory else 'inner' if is_before_memory else 'output'} curve"


@dataclasses.dataclass
class Context:
    """`segments` is the sample of the records on which candidates are trained and compared."""

    records: Records
    linear: LinearModels
    segments: list[Segment]
    limits: Limits
    budget: Budget
    random: np.random.Generator
    allowed: frozenset[str]
    is_quadrature: bool

    @classmethod
    def after(
        cls,
        linear: LinearModels,
        records: Records,
        budget: Budget,
        random: np.random.Generator,
        allowed: frozenset[str],
    ) -> "Context":
        """Later searches for a filter stay near the size of the best linear model."""
        block = filter_of(linear.best)
        taps = int(np.clip(2 * block.num_taps * block.num_inputs, *_TAPS))
        limits = Limits(max(_FEWEST_SECTIONS, len(block.sections) + 2), taps, -records.margin)
        return cls(
            records,
            linear,
            linear.best.segments,
            limits,
            budget,
            random,
            allowed,
            _are_quadrature(linear.best),
        )

    @property
    def inputs(self) -> list[Signal]:
        return [segment.x for segment in self.segments]

    def allows(self, cascade: Cascade) -> bool:
        return self.allowed.issuperset(cascade.structure)

    def train(
        self, cascade: Cascade, steps: int | None = None, patience: int = PATIENCE, **options: Any
    ) -> Fit:
        """By default for as long as its blocks need: most are nearly linear in their parameters."""
        if steps is None:
            is_slow = cascade.has_network or len(cascade.nonlinearities) > 1
            steps, patience = _SLOW_TRAINING if is_slow else _QUICK_TRAINING
            options |= _NETWORK if cascade.has_network else {}
        return train(cascade, self.segments, self.budget, steps, patience=patience, **options)

    def with_best_filter(self, *front: Block, targets: list[Signal] | None = None) -> Cascade:
        """These blocks, and then the best filter from them to the outputs, or to `targets`."""
        cascade = Cascade(front)
        segments = [
            segment.replace(training=segment.training & segment.settled(cascade.settling))
            for segment in with_signals(self.segments, cascade.signals(self.segments), targets)
        ]
        limits = self.limits._replace(earliest=self.limits.earliest - max(cascade.delay, 0))
        return Cascade((*front, filter_of(find_linear(segments, limits, self.budget).best)))


def _are_quadrature(linear: Fit) -> bool:
    """Whether two inputs and two outputs are I and Q: turning the input turns the output alike."""
    block, x = filter_of(linear), linear.segments[0].x
    if block.gains.shape[:2] != (2, 2):
        return False
    turn, unseen = np.array([[0, -1], [1, 0]]), (-1, -1)
    plain, turned, still = (block.run(each, unseen) for each in (x, turn @ x, 0 * x))
    mismatch = turned - still - turn @ (plain - still)
    return bool(np.linalg.norm(mismatch) < _IMBALANCE * np.linalg.norm(plain - still))
