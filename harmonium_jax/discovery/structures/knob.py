"""Knobs: inputs that are constant in each record, and set how the others act.

The model is a polynomial of low degree in each setting, so it is smooth between those it has seen.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer
from harmonium_jax.discovery.blocks.base import Block, Key, Places, Rows, Vector
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.structures.base import Context, Structure
from harmonium_jax.discovery.structures.curve_starts import straight

_MOST_DEGREE = 3


class Schedule(eqx.Module):
    """Each other channel, and then for each knob `g` and power `k`: those times `gᵏ`, and `gᵏ`.

    Args:
        knobs: Which channels are knobs.
        degree: The highest power.
    """

    knobs: tuple[int, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(self, knobs: Sequence[int], degree: int) -> None:
        self.knobs = tuple(check_integer(each, "knobs", 0, MAX_CHANNELS) for each in knobs)
        self.degree = check_integer(degree, "degree", 1, _MOST_DEGREE)

    def init(self, num_channels: int) -> tuple[()]:
        return ()

    def step(
        self, state: tuple[()], x: Float[Array, "samples inputs"]
    ) -> tuple[tuple[()], Float[Array, "samples channels"]]:
        return state, jnp.stack(self.products(x.T), axis=1)

    def products(self, x: Any) -> list[Any]:
        others = [row for index, row in enumerate(x) if index not in self.knobs]
        powers = [x[knob] ** (k + 1) for knob in self.knobs for k in range(self.degree)]
        return others + [row * power for power in powers for row in others] + powers


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class KnobBlock(Block):
    """`Schedule`. It has no parameters: the filter after it weighs its channels."""

    is_first = True

    part: Schedule

    @property
    def parameters(self) -> Vector:
        return np.zeros(0)

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return "knob"

    def with_parameters(self, values: Vector) -> Self:
        return self

    def damping(self, curvature: Vector) -> Vector:
        return curvature

    def run(self, x: Signal, key: Key) -> Signal:
        return np.array(self.part.products(x))

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        return (output := self.run(x, key)), upstream[:1] * len(output)

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Schedule, Vector]:
        return self.part, np.array(self.part.products(rest))

    def describe(self) -> str:
        return f"knob (degree {self.part.degree})"


def _knobs(context: Context, leader: Fit) -> Iterator[Cascade]:
    """Knobs that set a filter, and knobs that set the drive of a curve."""
    knobs = np.flatnonzero(context.records.knobs).tolist()
    if not 0 < len(knobs) < len(context.inputs[0]):
        return
    seen = {tuple(each.x[knobs, 0]) for each in context.segments if each.training.any()}
    for degree in range(1, min(max(len(seen) - 1, 1), _MOST_DEGREE) + 1):
        block = KnobBlock(part=Schedule(knobs, degree))
        scheduled = context.with_best_filter(block)
        after: Any = scheduled.blocks[1]
        paths = after.main_response().swapaxes(0, 1).reshape(after.num_inputs, -1)
        paths[-len(knobs) * degree :] = 0
        drive = np.linalg.svd(paths, full_matrices=False)[0][:, 0]
        drive /= (drive @ np.hstack(scheduled.signals(context.segments, 1))).std() + 1e-30
        front = Cascade(
            (block, FilterBlock.identity(len(drive)).replace(weights=np.r_[drive, 0][None]))
        )
        yield context.with_best_filter(
            *front.blocks, straight(front.signals(context.segments), context)
        )
        yield scheduled


KNOB = Structure("knob", 1.0, _knobs)
