"""What the search knows of a built-in structure, and what it gives each one to work with."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Records, Segment, with_signals, with_whitening
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import train
from harmonium_jax.discovery.linear.orders import Limits, LinearModels, filter_of, find_linear

_IMBALANCE = 0.2  # Of the output. I and Q paths that differ by more are two channels.
_FEWEST_SECTIONS, _TAPS = 6, (256, 4_096)  # Later filters may always be this large.
# A network's idle weights are thrown about by long first steps, and it often crosses a plateau.
_QUICK: dict[str, Any] = {"steps": 12, "patience": 4, "tolerance": 0.04}
_SLOW = _QUICK | {"steps": 60, "patience": 15}
_NETWORK = _SLOW | {"damping": 0.1, "tolerance": 0.015}

Cascades = Callable[["Context", Fit], Iterable[Cascade]]


class Structure(NamedTuple):
    """A kind of nonlinearity. To add one, write its block and starts, and list it in `BUILT_IN`.

    Attributes:
        name: What its block calls itself.
        complexity: The decibels that it must gain over a constant.
        starts: Cascades to train from, given the best linear filter.
        extensions: The same function as a fit's, with this structure added.
        cost: Cheap structures are started first, so that the search can end early.
    """

    name: str
    complexity: float
    starts: Cascades
    extensions: Cascades = lambda context, base: ()
    cost: float = 0.0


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
    is_closed: bool = False  # Whether a controller set the input.

    @classmethod
    def after(
        cls,
        linear: LinearModels,
        records: Records,
        limits: Limits,
        budget: Budget,
        random: np.random.Generator,
        allowed: frozenset[str],
    ) -> "Context":
        """Later searches for a filter stay near the size of the best linear model."""
        block = filter_of(linear.best)
        taps = int(np.clip(2 * block.num_taps * block.num_inputs, *_TAPS))
        limits = limits._replace(sections=max(_FEWEST_SECTIONS, len(block.sections) + 2), taps=taps)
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

    def under(self, whitening: np.ndarray) -> "Context":
        """With the loss that this filter gives."""
        return dataclasses.replace(self, segments=with_whitening(self.segments, whitening))

    def allows(self, cascade: Cascade) -> bool:
        """Whether it keeps to what the user asked for."""
        return (
            self.allowed.issuperset(cascade.structure)
            and not (self.limits.is_delay_known and cascade.delay)
            and self.limits.integrator in (None, cascade.integrates)
        )

    def train(self, cascade: Cascade, **options: Any) -> Fit:
        """For as long as its blocks need: most are nearly linear in their parameters."""
        usual = _NETWORK if cascade.has_network else _SLOW if cascade.nonlinearities[1:] else _QUICK
        return train(cascade, self.segments, self.budget, **usual | options)

    def with_best_filter(self, *front: Block, targets: list[Signal] | None = None) -> Cascade:
        """These blocks, and then the best filter from them to the outputs, or to `targets`."""
        cascade = Cascade(front)
        segments = [
            segment.replace(training=segment.training & segment.settled(cascade.settling))
            for segment in with_signals(self.segments, cascade.signals(self.segments), targets)
        ]
        limits = self.limits._replace(earliest=self.limits.earliest - max(cascade.delay, 0))
        if targets is not None or cascade.integrates or not limits.integrator:
            may_integrate = self.linear.integrating and limits.integrator is not False
            limits = limits._replace(integrator=None if may_integrate else False)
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
