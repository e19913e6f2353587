"""Blocks that act on the input itself: carriers, and hysteresis, which must come first."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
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
    flatten,
    split_like,
)
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.parts import Loops, Modulator, run_operators
from harmonium_jax.discovery.records import Window


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Carrier(Block):
    """`parts.Modulator`. The phase is zero at `origin`, mid-record, so frequency acts alone."""

    frequencies: Vector
    origin: float

    @property
    def parameters(self) -> Vector:
        return self.frequencies

    def with_parameters(self, values: Vector) -> Self:
        return self.replace(frequencies=values)

    def prior(self) -> np.ndarray:
        return np.zeros((len(self.frequencies),) * 2)

    def run(self, x: Signal, key: Key) -> Signal:
        return (self._waves(x, key)[0][:, None] * x).reshape(-1, x.shape[1])

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        derivatives = []
        for index, (wave, slope) in enumerate(zip(*self._waves(x, key), strict=True)):
            for channel, rows in zip(x, upstream, strict=True):
                parts = [Rows(rows.indices, rows.values * wave)]
                if index and places.parameters is not None:
                    parts.append(
                        Rows(places.parameters[[(index - 1) // 2]], (channel * slope)[None])
                    )
                derivatives.append(Rows.join(*parts))
        return self.run(x, key), derivatives

    def export(self, rest: Vector, first: Window, lateness: int) -> tuple[Modulator, Vector]:
        phases = 2 * np.pi * (-self.frequencies * (self.origin + lateness) % 1)
        level = np.pad(rest, (0, 2 * len(self.frequencies) * len(rest)))
        return Modulator.at(self.frequencies, phases), level

    def describe(self) -> str:
        return f"carrier ({', '.join(f'{each:.6g}' for each in self.frequencies)} cycles a sample)"

    def _waves(self, x: Signal, key: Key) -> tuple[Signal, Signal]:
        """1 and then each cosine and sine, and their derivatives by the frequency."""
        radians = 2 * np.pi * (key[1] - self.origin + np.arange(x.shape[1]))
        turning = np.exp(1j * self.frequencies[:, None] * radians)
        waves = np.ones((2, 1 + 2 * len(turning), len(radians)))
        for rows, values in zip(waves, (turning, 1j * radians * turning), strict=True):
            rows[1::2], rows[2::2] = values.real, values.imag
        return waves[0], waves[1]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Hysteresis(Block):
    """`parts.Loops`. Its initial state is unknown, so the first `settling` samples are unscored."""

    shape: Float[np.ndarray, "channels numbers"]
    weights: Float[np.ndarray, "channels operators"]
    settling: int

    @classmethod
    def over(cls, xs: list[Signal], plays: int, settling: int) -> Self:
        """No hysteresis yet, with widths spread over the input's range."""
        reach = np.ptp(np.concatenate(xs, axis=1), axis=1)[:, None] / 2 + 1e-6
        steepest = np.max([np.abs(np.diff(x, prepend=0)).max(axis=1) for x in xs], axis=0)[:, None]
        widths = 0.7 * reach * (np.arange(1, plays + 1) / plays) ** 2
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

    def with_parameters(self, values: Vector) -> Self:
        shape, weights = split_like(values, self.shape, self.weights)
        shape = np.concatenate([np.maximum(shape[:, :-1], 1e-4), shape[:, -1:]], axis=1)
        return self.replace(shape=shape, weights=weights)

    def prior(self) -> np.ndarray:
        return np.diag(flatten(0 * self.shape, np.full(self.weights.shape, 0.3)))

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

    def export(self, rest: Vector, first: Window, lateness: int) -> tuple[Loops, Vector]:
        return Loops(self.shape, self.weights), rest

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
