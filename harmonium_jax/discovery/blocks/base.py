"""The contract of a block, and the derivatives that pass from one block to the next."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.features import FrontEnd

PIECE = 1_024  # Compiled loops take this many samples at a time, so that all lengths share them.
_LEAST_DAMPING = 1e-4  # Of the median. It holds a parameter that has no effect yet.

Key = tuple[int, int]
Vector = Float[np.ndarray, " size"]


class Rows(NamedTuple):
    """One channel's derivatives, by those of the cascade's unknowns that it depends on."""

    indices: Int[np.ndarray, " unknowns"]
    values: Float[np.ndarray, "unknowns samples"]

    @classmethod
    def join(cls, *parts: "Rows") -> "Rows":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))


class Places(NamedTuple):
    """Where a block's unknowns are among the cascade's. Held parameters have no place."""

    parameters: Int[np.ndarray, " parameters"] | None
    start: Int[np.ndarray, " start"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Block(abc.ABC):
    """One immutable part of a cascade: a front end's arithmetic, with its derivatives.

    `starts` holds each segment's initial state, which is zero if absent.
    """

    is_linear: ClassVar[bool] = False
    is_first: ClassVar[bool] = False  # Whether it must see the input itself.
    is_static: ClassVar[bool] = False  # Whether it is a curve, with little or no memory.
    is_network: ClassVar[bool] = False  # Whether training converges slowly and unevenly.
    reads_output: ClassVar[bool] = False  # Whether the measured output follows its input.
    takes_offset: ClassVar[bool] = True  # Whether a constant may be added after it.
    start_precision: ClassVar[float] = 0.0  # Of a normal prior on its initial state.

    starts: dict[Key, Vector] = dataclasses.field(default_factory=dict)
    integrators: int = 0

    @property
    @abc.abstractmethod
    def parameters(self) -> Vector: ...

    @abc.abstractmethod
    def with_parameters(self, values: Vector) -> Self:
        """The block with these parameters, or the nearest valid ones."""

    def prior(self) -> Float[np.ndarray, "parameters parameters"]:
        """The precision of a normal prior with zero mean."""
        return np.zeros((len(self.parameters),) * 2)

    @abc.abstractmethod
    def run(self, x: Signal, key: Key) -> Signal: ...

    @abc.abstractmethod
    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        """The output and each of its channels' derivatives, given those of the input."""

    @abc.abstractmethod
    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[FrontEnd, Vector]:
        """The causal front end, without `delay`, and its output while its input is at `rest`.

        It runs `lateness` samples behind the segments' time. `first` is the earliest segment.
        """

    @abc.abstractmethod
    def describe(self) -> str: ...

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str | None:
        """What `structure` calls it, given whether blocks before it and after it filter."""
        return None

    def moves(self) -> tuple[Callable[..., Any], ...]:
        """Ways to grow: functions from (fit, its index, context) to a cascade, or to None."""
        return ()

    def pull_back(self, x: Signal, error: Signal) -> Signal | None:
        """The change of `x` that would take this error out of its output, if it can tell."""
        return None

    @property
    def time_constant(self) -> float:
        """In samples: that of its slowest linear mode."""
        return 0.0

    @property
    def start_size(self) -> int:
        return 0

    @property
    def has_memory(self) -> bool:
        """Whether it filters, so that a curve before it differs from one after it."""
        return False

    @property
    def lags(self) -> tuple[int, int]:
        """The first and last lag of the input that it reads directly. The first is its delay."""
        return 0, 0

    @property
    def work(self) -> float:
        """About how many passes over a signal `run` takes."""
        return 4

    @property
    def derivative_work(self) -> float:
        """Likewise for `differentiate`, apart from a pass or so for each row."""
        return 3 * self.work

    def damping(self, curvature: Vector) -> Vector:
        """How hard each parameter is held back, given the diagonal of `JᵀJ`."""
        return np.maximum(curvature, _LEAST_DAMPING * np.median(curvature))

    def start(self, key: Key) -> Vector:
        return self.starts.get(key, np.zeros(self.start_size))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def map_starts(self, change: Callable[[Vector], np.ndarray]) -> dict[Key, Vector]:
        return {key: change(start).ravel() for key, start in self.starts.items()}


def align(upstream: Sequence[Rows]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The unknowns of all channels together, and where each channel's are among them."""
    indices = np.unique(np.concatenate([rows.indices for rows in upstream]))
    return indices, [np.searchsorted(indices, rows.indices) for rows in upstream]


def densify(upstream: Sequence[Rows]) -> tuple[np.ndarray, Float[np.ndarray, "channels rows n"]]:
    indices, positions = align(upstream)
    dense = np.zeros((len(upstream), len(indices), upstream[0].values.shape[1]))
    for channel, rows, position in zip(dense, upstream, positions, strict=True):
        channel[position] = rows.values
    return indices, dense


def split_like(values: Vector, *arrays: np.ndarray) -> list[np.ndarray]:
    """Undoes `flatten`."""
    parts = np.split(values, np.cumsum([array.size for array in arrays])[:-1])
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def flatten(*arrays: np.ndarray) -> Vector:
    return np.concatenate([array.ravel() for array in arrays])
