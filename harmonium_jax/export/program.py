"""What the writer works on: strided views of buffers, formulas of them, and three statements."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]
_VECTOR = 8  # About how many floats a processor takes at once.


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory for `size` numbers of a C type. A constant has `data`, and a parameter a `name`."""

    size: int
    ctype: str
    data: np.ndarray | None = None
    name: str | None = None


@dataclasses.dataclass(frozen=True)
class View:
    """Entry `i` is `buffer[offset + strides · i + shift[i]]`."""

    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0
    shift: "View | None" = None
    depth = 0

    @classmethod
    def of(cls, buffer: Buffer, shape: Shape) -> "View":
        """All of the buffer, in row-major order."""
        strides = (math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape))
        return cls(buffer, shape, tuple(strides))

    @property
    def ctype(self) -> str:
        return self.buffer.ctype

    @property
    def is_whole(self) -> bool:
        covers = math.prod(self.shape) == self.buffer.size
        return covers and self == View.of(self.buffer, self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A C expression, entry by entry, of operands that have one shape. It takes no memory."""

    template: str
    ctype: str
    operands: tuple["View | Formula", ...]
    shape: Shape
    depth: int


Value = View | Formula


class Assign(NamedTuple):
    """`target = value`. Unless it `updates`, what the target's buffer held before is lost."""

    target: View
    value: Value
    updates: bool = False


class Switch(NamedTuple):
    """Runs the branch whose number is `choice`."""

    choice: View
    branches: list[list["Statement"]]


class Loop(NamedTuple):
    """Runs `test`, and then `body` if that has set `flag`, over and over."""

    test: list["Statement"]
    flag: View
    body: list["Statement"]


Statement = Assign | Switch | Loop


def formula(template: str, ctype: str, *operands: Value) -> Formula:
    shape = np.broadcast_shapes(*(each.shape for each in operands))
    depth = 1 + max(each.depth for each in operands)
    return Formula(template, ctype, tuple(expand(each, shape) for each in operands), shape, depth)


def views_in(*values: Value | None) -> Iterator[View]:
    """Every view that evaluating these would read."""
    waiting, seen = list(values), set()
    while waiting:
        if (value := waiting.pop()) is None or value in seen:
            continue
        seen.add(value)
        if isinstance(value, View):
            yield value
        waiting += [value.shift] if isinstance(value, View) else value.operands


def reindex(value: Value, shape: Shape, steps: np.ndarray, start: Sequence[int] = ()) -> Value:
    """The value whose entry `i` is `value[start + i @ steps]`."""

    def move(view: View) -> View:
        strides = steps @ np.array(view.strides, int) * (np.array(shape) > 1)
        offset = view.offset + sum(a * b for a, b in zip(start, view.strides, strict=False))
        shift = view.shift and move(view.shift)
        return View(view.buffer, shape, tuple(map(int, strides)), int(offset), shift)

    return _map_views(move, value, shape, {})


def arrange(value: Value, shape: Shape, axes: Iterable[int]) -> Value:
    """Broadcasts and transposes: the value's axes become these `axes` of `shape`."""
    return reindex(value, shape, np.eye(len(shape), dtype=int)[:, list(axes)])


def expand(value: Value, shape: Shape) -> Value:
    """Broadcasts a scalar, or a value of the same rank."""
    return value if value.shape == shape else arrange(value, shape, range(len(value.shape)))


def window(value: Value, start: Sequence[int], shape: Shape, steps: Sequence[int] = ()) -> Value:
    return reindex(value, shape, np.diag(np.array(steps or [1] * len(shape), int)), start)


def reshape(value: Value, shape: Shape) -> Value | None:
    """None if no strides give that shape, so that the value must be stored first."""
    steps = np.zeros((len(shape), len(value.shape)), int)
    for axis, size in enumerate(shape):
        if size > 1:
            steps[axis] = np.unravel_index(math.prod(shape[axis + 1 :]), value.shape)
    for view in views_in(value):
        if merge_axes([view]) != merge_axes([reindex(view, shape, steps)]):  # type: ignore[list-item]
            return None
    return reindex(value, shape, steps)


def merge_axes(views: Sequence[View]) -> list[tuple[int, Shape]]:
    """The fewest loops that go through these views in order: each one's length and strides."""
    loops: list[tuple[int, Shape]] = []
    for axis, size in enumerate(views[0].shape):
        strides = tuple(view.strides[axis] for view in views)
        if loops and loops[-1][1] == tuple(size * stride for stride in strides):
            loops[-1] = size * loops[-1][0], strides
        elif size > 1:
            loops.append((size, strides))
    return loops


def innermost(loops: Sequence[tuple[int, Shape]]) -> int:
    """Which loop vectorises best: a long one, in which the views step by one entry or by none."""

    def cost(index: int) -> float:
        length, strides = loops[index]
        return _VECTOR / length + _VECTOR * sum(s not in (0, 1) for s in strides) / len(strides)

    return min(reversed(range(len(loops))), key=cost)


def _map_views(
    function: Callable[[View], View], value: Value, shape: Shape, done: dict[Value, Value]
) -> Value:
    if value not in done:
        if isinstance(value, View):
            done[value] = function(value)
        else:
            operands = tuple(_map_views(function, each, shape, done) for each in value.operands)
            done[value] = dataclasses.replace(value, operands=operands, shape=shape)
    return done[value]
