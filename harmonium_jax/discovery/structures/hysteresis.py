"""Hysteresis: play operators and a Bouc-Wen state, driven by the input."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.hysteresis import bouc_wen_step
from harmonium_jax._internal.pieces import cut
from harmonium_jax.discovery.blocks.base import (
    PIECE,
    Block,
    Key,
    Places,
    Rows,
    Vector,
    flatten,
    split_like,
)
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.structures.base import Context, Line, Structure, show
from harmonium_jax.features.base import HELD
from harmonium_jax.features.shapes import as_array, check_inputs

_PLAYS = 8
_SETTLING = 64  # The most samples that are left unscored, while the operators find their state.
_SETTLING_PARTS = 30  # That is at most one part in this many of a segment.
_WIDEST = 0.7  # Of the input's reach. A wider play would hardly ever move.
_NARROWEST = 1e-4  # Widths and β stay positive.
_PRECISION = 0.3  # Signals have unit variance, so gains are expected within about ± 2.


class Operators(eqx.Module):
    """Each channel plus a weighted sum of its play operators and of its Bouc-Wen state.

    The operators are those of `hj.features.Play` and `hj.features.BoucWen`, with α = 1.

    Args:
        shape: (channels, operators + 1): the plays' half-widths, and then β and ζ.
        gains: (channels, operators).
    """

    shape: Float[Array, "channels numbers"] = eqx.field(metadata=HELD)
    gains: Float[Array, "channels operators"]

    def __init__(self, shape: ArrayLike, gains: ArrayLike) -> None:
        self.gains = as_array(gains, "gains", (-1, -1))
        self.shape = as_array(shape, "shape", (len(self.gains), self.gains.shape[1] + 1))

    def init(self, num_channels: int) -> tuple[Array, Array]:
        check_inputs(self, num_channels, len(self.gains))
        return jnp.zeros(num_channels), jnp.zeros(self.gains.shape)

    def step(
        self, state: tuple[Array, Array], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[Array, Array], Float[Array, "samples channels"]]:
        state, operators = run_operators(self.shape, state, x)
        return state, x + (operators * self.gains[None]).sum(axis=2)


def run_operators(
    shape: Array, state: tuple[Array, Array], x: Array
) -> tuple[tuple[Array, Array], Float[Array, "samples channels operators"]]:
    """Each play is held as the input less the play, which is a state within ± its width."""
    widths, beta, zeta = shape[:, :-2], shape[:, -2:-1], shape[:, -1:]

    def advance(memory: Array, change: Array) -> tuple[Array, Array]:
        change, stops, s = change[:, None], memory[:, :-1], memory[:, -1:]
        s = bouc_wen_step(1.0, beta, zeta, s, change)
        memory = jnp.concatenate([jnp.clip(stops + change, -widths, widths), s], axis=1)
        return memory, memory

    previous, memory = state
    memory, operators = jax.lax.scan(advance, memory, jnp.diff(x, axis=0, prepend=previous[None]))
    return (x[-1], memory), operators


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class HysteresisBlock(Block):
    """`Operators`. Its initial state is unknown, so the first `settling` samples are unscored."""

    is_first = True

    shape: Float[np.ndarray, "channels numbers"]
    weights: Float[np.ndarray, "channels operators"]
    settling: int

    @classmethod
    def over(cls, xs: list[Signal], plays: int, settling: int) -> Self:
        """No hysteresis yet, with widths spread over the input's range."""
        reach = np.ptp(np.concatenate(xs, axis=1), axis=1)[:, None] / 2 + _NARROWEST
        steepest = np.max([np.abs(np.diff(x, prepend=0)).max(axis=1) for x in xs], axis=0)[:, None]
        widths = _WIDEST * reach * (np.arange(1, plays + 1) / plays) ** 2
        shape = np.concatenate([widths, 1 / (steepest + 1), 0 * reach], axis=1)
        weights = np.zeros((len(shape), plays + 1))
        return cls(shape=shape, weights=weights, settling=settling)

    @property
    def parameters(self) -> Vector:
        return flatten(self.shape, self.weights)

    @property
    def lags(self) -> tuple[int, int]:
        return 0, self.settling

    @property
    def work(self) -> float:
        return 10 + self.weights.size

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return "hysteresis"

    def with_parameters(self, values: Vector) -> Self:
        shape, weights = split_like(values, self.shape, self.weights)
        shape = np.concatenate([np.maximum(shape[:, :-1], _NARROWEST), shape[:, -1:]], axis=1)
        return self.replace(shape=shape, weights=weights)

    def prior(self) -> np.ndarray:
        return np.diag(flatten(0 * self.shape, np.full(self.weights.shape, _PRECISION)))

    def damping(self, curvature: Vector) -> Vector:
        """An operator with little weight has little curvature, and would be thrown about."""
        shape, weights = split_like(curvature, self.shape, self.weights)
        return flatten(np.maximum(shape, weights.mean()), weights)

    def run(self, x: Signal, key: Key) -> Signal:
        return x + np.einsum("nco,co->cn", self._operators(x)[0], self.weights)

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        operators, first, second = self._operators(x)
        output = x + np.einsum("nco,co->cn", operators, self.weights)
        if places.parameters is None:
            return output, upstream
        by_shape = [first * self.weights, second[..., -1:] * self.weights[:, -1:]]
        values = np.concatenate([*by_shape, operators], axis=2).transpose(1, 2, 0)
        indices = np.concatenate(split_like(places.parameters, self.shape, self.weights), axis=1)
        return output, [Rows(*channel) for channel in zip(indices, values, strict=True)]

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Operators, Vector]:
        return Operators(self.shape, self.weights), rest

    def describe(self) -> str:
        return f"hysteresis ({self.weights.shape[1] - 1} plays, Bouc-Wen)"

    def _operators(self, x: Signal) -> Float[np.ndarray, "3 samples channels operators"]:
        """The operators, and their derivatives by the widths and β, and by ζ."""
        shape, pieces = self.shape.astype(np.float32), []
        state = np.zeros((3, len(x)), np.float32), np.zeros((3, *self.weights.shape), np.float32)
        for length, (piece,) in cut(PIECE, x.T.astype(np.float32)):
            state, operators = _operators(shape, state, piece)
            pieces.append(np.asarray(operators)[:, :length])
        return np.concatenate(pieces, axis=1, dtype=float)


@jax.jit
def _operators(shape: jax.Array, state: tuple, x: jax.Array) -> tuple:
    """Each operator has its own parameters, so two directions give all the derivatives."""
    is_zeta = np.broadcast_to(np.arange(shape.shape[1]) == shape.shape[1] - 1, shape.shape)
    directions = jnp.array([~is_zeta, is_zeta], shape.dtype)

    def push(direction: jax.Array, tangent: tuple) -> tuple:
        primal = tuple(each[0] for each in state)
        return jax.jvp(
            lambda shape, state: run_operators(shape, state, x),
            (shape, primal),
            (direction, tangent),
        )

    values, slopes = jax.vmap(push, out_axes=(None, 0))(directions, tuple(s[1:] for s in state))
    return jax.tree.map(lambda value, slope: jnp.concatenate([value[None], slope]), values, slopes)


def _hysteresis(context: Context, base: Fit) -> Iterator[Cascade]:
    if not base.cascade.blocks[0].is_first:
        settling = min(_SETTLING, len(context.segments[0]) // _SETTLING_PARTS)
        yield base.cascade.splice(0, 0, HysteresisBlock.over(context.inputs, _PLAYS, settling))


@show.register
def _show(part: Operators, x: np.ndarray, y: np.ndarray) -> list[Line]:
    return [Line("hysteresis", *pair, True) for pair in zip(x.T, y.T, strict=True)]


# Plays can pass for a lag, a curve or a drift, so they need more evidence than their size says.
HYSTERESIS = Structure("hysteresis", 2.4, _hysteresis, _hysteresis, cost=1)
