"""The models of process control: on each path a gain, a dead time and one or two lags."""

import dataclasses
from typing import Self

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Float

from harmonium_jax.discovery.blocks.base import (
    Block,
    Key,
    Places,
    Rows,
    Vector,
    flatten,
    split_like,
)
from harmonium_jax.discovery.blocks.filter import PRECISION
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.features.linear import Linear

_FASTEST = 0.2  # Samples. A shorter lag is no lag.
_STEP = 1e-5  # Of the differences that give the derivatives.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class LagsBlock(Block):
    """`times` are the logarithms of the time constants. An input's dead time need not be whole.

    A start is how far each lag is from balance with the segment's first input. It must come first.
    """

    is_linear = is_first = True
    start_precision = 0.5  # The input before a segment was much like that in it.

    gains: Float[np.ndarray, "outputs inputs"]
    offsets: Float[np.ndarray, " outputs"]
    times: Float[np.ndarray, "outputs inputs lags"]
    dead_times: Float[np.ndarray, " inputs"]
    slowest: float
    latest: float = np.inf

    @property
    def parameters(self) -> Vector:
        return flatten(*self._arrays)

    @property
    def start_size(self) -> int:
        return self.times.size

    @property
    def has_memory(self) -> bool:
        return True

    @property
    def lags(self) -> tuple[int, int]:
        return int(self.dead_times.min()), 0

    @property
    def time_constant(self) -> float:
        return float(np.exp(self.times.max()))

    @property
    def work(self) -> float:
        return 3 * self.times.size

    def with_parameters(self, values: Vector) -> Self:
        gains, offsets, times, dead_times = split_like(values, *self._arrays)
        times = times.clip(np.log(_FASTEST), np.log(self.slowest))
        dead_times = dead_times.clip(0, self.latest)
        return self.replace(gains=gains, offsets=offsets, times=times, dead_times=dead_times)

    def prior(self) -> np.ndarray:
        return np.diag(PRECISION * (np.arange(len(self.parameters)) < self.gains.size))

    def run(self, x: Signal, key: Key) -> Signal:
        return (self.gains[..., None] * self._paths(x, self.start(key))).sum(1) + self.offsets[
            :, None
        ]

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        """Paths are independent, so one difference serves them all."""
        start, count = self.start(key).reshape(self.times.shape), self.times.shape[2]
        paths = self._paths(x, start)

        def slope(moved: LagsBlock, start: np.ndarray) -> np.ndarray:
            return self.gains[..., None] * (moved._paths(x, start) - paths) / _STEP

        steps = _STEP * np.eye(count)
        values = [np.stack([slope(self, start + step) for step in steps], axis=2)]
        indices = [places.start.reshape(self.times.shape)]
        if places.parameters is not None:
            *own, dead_times = split_like(places.parameters, *self._arrays)
            indices += [*own, np.tile(dead_times, (len(paths), 1))]
            by_times = [slope(self.replace(times=self.times + step), start) for step in steps]
            values += [paths, np.ones_like(paths[:, 0]), np.stack(by_times, axis=2)]
            values.append(slope(self.replace(dead_times=self.dead_times + _STEP), start))
        all_indices = np.hstack([each.reshape(len(paths), -1) for each in indices])
        all_values = np.hstack([each.reshape(len(paths), -1, x.shape[1]) for each in values])
        return self.run(x, key), list(map(Rows, all_indices, all_values))

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Linear, Vector]:
        """A path's states are the last input and each lag's last output."""
        whole, fractions = np.divmod(self.dead_times, 1)
        (outputs, inputs, count), blocks = self.times.shape, []
        gains, start = np.zeros((2, outputs, outputs, inputs, count + 1))
        taps, began = (
            np.zeros((outputs, inputs, 1)),
            self.start(first.key).reshape(self.times.shape),
        )
        for o, i in np.ndindex(outputs, inputs):
            rows = [np.eye(1, count + 2, count + 1)[0]]  # Each next state, from (states, input).
            value = (1 - fractions[i]) * rows[0] + fractions[i] * np.eye(1, count + 2)[0]
            for lag, pole in enumerate(self._poles[o, i]):
                rows.append(value := (1 - pole) * value + pole * np.eye(1, count + 2, lag + 1)[0])
            blocks.append((np.array(rows)[:, :-1] - np.eye(count + 1), value[:-1]))
            gains[o, o, i], taps[o, i] = self.gains[o, i] * np.array(rows)[:, -1], value[-1]
            levels = np.r_[rest[i], first.x[i, 0] + began[o, i]]
            is_slow = first.remembers(np.exp(self.times[o, i]).max())
            start[o, o, i] = self.gains[o, i] * (levels if is_slow else rest[i])
        part = Linear(
            self.gains[..., None] * taps,
            self.offsets,
            delays=(whole - whole.min()).astype(int).tolist(),
            dynamics=scipy.linalg.block_diag(*(block[0] for block in blocks)),
            gains=(gains[..., None] * np.eye(inputs)[:, None]).reshape(outputs, -1, inputs),
            readout=np.concatenate([block[1] for block in blocks]),
            rest=rest,
            start=start.reshape(outputs, -1),
        )
        return part, self.offsets + self.gains @ rest

    def describe(self) -> str:
        return f"{'one lag' if self.times.shape[2] == 1 else 'two lags'} and a dead time"

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.gains, self.offsets, self.times, self.dead_times

    @property
    def _poles(self) -> np.ndarray:
        return np.exp(-np.exp(-self.times))

    def _paths(self, x: Signal, start: np.ndarray) -> Float[np.ndarray, "outputs inputs samples"]:
        time, start = np.arange(x.shape[1]), start.reshape(self.times.shape)
        late = [np.interp(time - d, time, row) for d, row in zip(self.dead_times, x, strict=True)]
        paths = np.tile(late, (len(self.gains), 1, 1))
        for (o, i, lag), pole in np.ndenumerate(self._poles):
            state = [pole * (x[i, 0] + start[o, i, lag])]
            paths[o, i] = scipy.signal.lfilter([1 - pole], [1, -pole], paths[o, i], zi=state)[0]
        return paths
