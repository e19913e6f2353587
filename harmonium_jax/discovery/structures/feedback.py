"""The block with feedback: `hj.features.Feedback`, and its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from harmonium_jax._internal.pieces import cut
from harmonium_jax.discovery.blocks.base import (
    PIECE,
    Block,
    Key,
    Places,
    Rows,
    Vector,
    densify,
    flatten,
    split_like,
)
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.features.feedback import Feedback, unroll

_CHUNK = 16  # Samples whose derivatives are found together, by matrix products.
_HIDDEN_PRECISION = 0.3
_READOUT_PRECISION = 10.0
_MOST_UNITS, _MORE_UNITS = 40, 8
_SETTLING = 16 * PIECE
_DRIVE, _BIASES = 0.8, 1.5  # A new unit is driven to this spread, about a point within ± this.
_RATES, _FASTEST = (-1, 0.3), 0.8  # A new state's rate: decades about the usual one, and at most.
_IDLE = 0.01  # The least damping of the hidden weights, as a share of the outer ones'.
_STILL, _WITHIN = 0.01, 4.0  # In standard deviations: a state at rest, and an output like the data.
# Passes over a signal: for the compiled loop, for each weight, and for each state's derivatives.
_LOOP_WORK, _WEIGHT_WORK, _STATE_WORK = 30, 0.2, 40

_unroll = jax.jit(unroll)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FeedbackBlock(Block):
    """States have unit variance. `pace` is how much each row's result typically is."""

    is_network = True
    start_precision = 1.0  # From far outside, a slow state would serve as a clock.

    linear: Float[np.ndarray, "rows columns"]
    hidden: Float[np.ndarray, "units columns"]
    readout: Float[np.ndarray, "rows units"]
    pace: Float[np.ndarray, " rows"]
    order: int
    delay: int = 0

    def with_units(self, count: int, random: np.random.Generator) -> Self:
        """Adds hidden units that have no effect yet."""
        added = draw_units(count, self.hidden.shape[1], random)
        readout = np.pad(self.readout, [(0, 0), (0, count)])
        return self.replace(hidden=np.vstack([self.hidden, added]), readout=readout)

    def with_state(self, rate: float, random: np.random.Generator) -> Self:
        """Adds a state that has no effect yet, and follows a mix of the units at this rate."""
        n, mix = self.order, random.normal(size=len(self.hidden))
        linear = np.insert(np.insert(self.linear, n, 0, axis=0), n, 0, axis=1)
        linear[n, n] = -rate
        return self.replace(
            linear=linear,
            hidden=np.insert(self.hidden, n, 0, axis=1),
            readout=np.insert(self.readout, n, 2 * rate * mix / np.linalg.norm(mix), axis=0),
            pace=np.insert(self.pace, n, 2 * rate),
            order=n + 1,
            starts=self.map_starts(lambda start: np.r_[start, 0]),
        )

    @property
    def parameters(self) -> Vector:
        return flatten(np.hstack([self.linear, self.readout]), self.hidden)

    @property
    def start_size(self) -> int:
        return self.order

    @property
    def has_memory(self) -> bool:
        return True

    @property
    def lags(self) -> tuple[int, int]:
        return self.delay, self.delay

    @property
    def work(self) -> float:
        return _LOOP_WORK + _WEIGHT_WORK * (self.linear.size + self.hidden.size + self.readout.size)

    @property
    def derivative_work(self) -> float:
        outputs = len(self.linear) - self.order
        return 2 * self.work + (outputs + self.order / _CHUNK) * (
            len(self.parameters) + _STATE_WORK * self.order
        )

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return "feedback"

    def moves(self) -> tuple[Callable[..., Any], ...]:
        return _add_states, _add_units

    def with_parameters(self, values: Vector) -> Self:
        outer, hidden = split_like(values, np.hstack([self.linear, self.readout]), self.hidden)
        linear, readout = np.split(outer, [self.linear.shape[1]], axis=1)
        return self.replace(linear=linear, hidden=hidden, readout=readout)

    def prior(self) -> np.ndarray:
        readout = _READOUT_PRECISION / self.pace[:, None] ** 2 + 0 * self.readout
        hidden = np.full(self.hidden.shape, _HIDDEN_PRECISION)
        return np.diag(flatten(np.hstack([0 * self.linear, readout]), hidden))

    def damping(self, curvature: Vector) -> Vector:
        """Alike for weights that play alike parts, so that idle units are not thrown about."""
        outer, hidden = split_like(curvature, np.hstack([self.linear, self.readout]), self.hidden)
        rows = outer.mean(axis=1, keepdims=True)
        least = _IDLE * np.mean(rows[:, 0] * self.pace**2)
        return flatten(rows + 0 * outer, np.full(hidden.shape, max(hidden.mean(), least)))

    def trace(self, x: Signal, state: Vector) -> Float[np.ndarray, "samples rows"]:
        """Each sample's state and output."""
        weights = [each.astype(np.float32) for each in (self.linear, self.hidden, self.readout)]
        state, pieces = state.astype(np.float32), []
        for _, (piece,) in cut(PIECE, shift(x, self.delay).T.astype(np.float32)):
            state, trace = _unroll(*weights, state, piece)
            pieces.append(trace)
        return np.concatenate([np.asarray(piece) for piece in pieces], dtype=float)[: x.shape[1]]

    def run(self, x: Signal, key: Key) -> Signal:
        return self.trace(x, self.start(key))[:, self.order :].T

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        n, length = self.order, x.shape[1]
        trace, (passed, dense) = self.trace(x, self.start(key)), densify(upstream)
        v = _chunks(np.column_stack([trace[:, :n], shift(x, self.delay).T, np.ones(length)]))
        units = np.tanh(v @ self.hidden.T)
        slopes = 1 - units**2
        paths = self.readout.T[:, :, None] * self.hidden[:, None, :-1]
        local = self.linear[:, :-1] + np.tensordot(slopes, paths, 1)
        effects, carried = _effects(local[..., :n])

        # For each chunk, the derivatives of its outputs and last state, were its first state fixed.
        count, results = len(v), effects.shape[1]
        columns = [np.zeros((count, results, n))]
        if places.parameters is not None:
            by_unit = (self.readout.T @ effects) * slopes.swapaxes(1, 2)[:, None]
            columns += [
                effects.reshape(count, -1, _CHUNK) @ np.concatenate([v, units], axis=2),
                by_unit.reshape(count, -1, _CHUNK) @ v,
            ]
        if len(passed):
            by_input = np.einsum("crmt,ctmi->crti", effects, local[..., n:])
            inputs = _chunks(shift(dense, self.delay).transpose(2, 0, 1))
            columns.append(
                by_input.reshape(count, results, -1) @ inputs.reshape(count, -1, len(passed))
            )
        total = np.concatenate([each.reshape(count, results, -1) for each in columns], axis=2)
        state = np.eye(n, total.shape[2])
        for chunk, through in zip(total, carried, strict=True):
            chunk += through @ state
            state = chunk[-n:]

        own = [] if places.parameters is None else [places.parameters]
        indices = np.concatenate([places.start, *own, passed])
        outputs = total[:, :-n].reshape(count, -1, _CHUNK, len(indices)).swapaxes(0, 1)
        rows = [Rows(indices, each.reshape(-1, len(indices))[:length].T) for each in outputs]
        return trace[:, n:].T, rows

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Feedback, Vector]:
        """It starts where it settles at rest. If that takes half a segment, the place is a guess
        from beyond the data, and it starts where the first record began."""
        length = min(len(first), _SETTLING)
        trace = self.replace(delay=0).trace(np.tile(rest[:, None], length), self.start(first.key))
        late = trace[length // 2 :]
        has_settled = (
            np.ptp(late, axis=0).max() < _STILL and np.abs(late[:, self.order :]).max() < _WITHIN
        )
        start, output = np.split(trace[-1 if has_settled else 0], [self.order])
        return Feedback(self.linear, self.hidden, self.readout, start), output

    def describe(self) -> str:
        return f"feedback ({self.order} states, {len(self.hidden)} units)"


def draw_units(count: int, columns: int, random: np.random.Generator) -> np.ndarray:
    hidden = random.normal(size=(count, columns)) * _DRIVE / np.sqrt(columns - 1)
    hidden[:, -1] = random.uniform(-_BIASES, _BIASES, count)
    return hidden


def _chunks(array: np.ndarray) -> np.ndarray:
    padded = np.pad(array, [(0, -len(array) % _CHUNK)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(-1, _CHUNK, *array.shape[1:])


def _effects(
    local: Float[np.ndarray, "chunks time rows order"],
) -> tuple[
    Float[np.ndarray, "chunks results rows time"], Float[np.ndarray, "chunks results order"]
]:
    """How a chunk's results, which are its outputs and then its last state, follow a change in each
    row at each time, and a change in its first state. `local` is each row's slope by the state."""
    count, _, rows, order = local.shape
    outputs = np.arange(rows - order)
    results = len(outputs) * _CHUNK + order
    effects = np.zeros((_CHUNK, count, results, rows))
    carried = np.zeros((count, results, order))
    carried[:, -order:] = np.eye(order)
    for time in reversed(range(_CHUNK)):
        effects[time, :, :, :order] = carried
        effects[time, :, outputs * _CHUNK + time, order + outputs] = 1
        carried += effects[time] @ local[:, time]
    return np.ascontiguousarray(effects.transpose(1, 2, 3, 0)), carried


def _add_units(fit: Fit, index: int, context: Context) -> Cascade | None:
    block: Any = fit.cascade.blocks[index]
    is_full = len(block.hidden) >= _MOST_UNITS
    return (
        None if is_full else fit.cascade.swap(index, block.with_units(_MORE_UNITS, context.random))
    )


def _add_states(fit: Fit, index: int, context: Context) -> Cascade:
    """A third more, since one more among many seldom finds a use."""
    block: Any = fit.cascade.blocks[index]
    usual = np.median(block.pace[: block.order])
    for factor in 10 ** context.random.uniform(*_RATES, 1 + block.order // 3):
        block = block.with_state(min(usual * factor, _FASTEST), context.random)
    return fit.cascade.swap(index, block)
