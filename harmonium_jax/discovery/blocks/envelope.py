"""The block for I and Q channels: a complex gain that depends on the envelope."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float

from harmonium_jax.discovery.blocks.base import Block, Key, Places, Rows, Vector, densify, shift
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.parts import Envelope
from harmonium_jax.discovery.records import Window

_PRECISION = 1e-3  # Powers of a number below 1 are small and alike, so their weights are large.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Gain(Block):
    """`parts.Envelope`, with lags counted from the linear term's."""

    pairs: tuple[tuple[int, int], ...]
    weights: Float[np.ndarray, "2 pairs degree"]
    peak: float

    @classmethod
    def over(cls, xs: list[Signal], degree: int = 5) -> Self:
        peak = max(float(np.hypot(*x).max()) for x in xs) + 1e-9
        return cls(pairs=((0, 0),), weights=np.zeros((2, 1, degree)), peak=peak)

    def with_pairs(self, pairs: Sequence[tuple[int, int]]) -> Self:
        added = tuple(pair for pair in pairs if pair not in self.pairs)
        weights = np.pad(self.weights, [(0, 0), (0, len(added)), (0, 0)])
        return self.replace(pairs=self.pairs + added, weights=weights)

    @property
    def parameters(self) -> Vector:
        return self.weights.ravel()

    @property
    def lags(self) -> tuple[int, int]:
        return int(np.min(self.pairs)), int(np.max(self.pairs))

    @property
    def work(self) -> float:
        return 4 + self.weights.size / 4

    def with_parameters(self, values: Vector) -> Self:
        return self.replace(weights=values.reshape(self.weights.shape))

    def prior(self) -> np.ndarray:
        return _PRECISION * np.eye(self.weights.size)

    def run(self, x: Signal, key: Key) -> Signal:
        u, powers = self._powers(x)
        output = u.copy()
        for (k, m), weights in zip(self.pairs, self.weights.swapaxes(0, 1), strict=True):
            output += shift(u, k) * shift([1, 1j] @ (weights @ powers[1:]), m)
        return np.stack([output.real, output.imag])

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        (u, powers), (indices, dense) = self._powers(x), densify(upstream)
        change = dense[0] + 1j * dense[1]
        total = change.copy()
        if len(indices):
            swell = (change * np.exp(-1j * np.angle(u))).real * (powers[1] < 1) / self.peak
            for (k, m), weights in zip(
                self.pairs, self.weights[0] + 1j * self.weights[1], strict=True
            ):
                slope = (weights * np.arange(1, len(powers))) @ powers[:-1]
                total += shift(change, k) * shift(weights @ powers[1:], m)
                total += shift(u, k) * shift(slope * swell, m)
        real, imaginary = [Rows(indices, total.real)], [Rows(indices, total.imag)]
        if places.parameters is not None:
            terms = np.concatenate([shift(u, k) * shift(powers[1:], m) for k, m in self.pairs])
            first, second = places.parameters.reshape(2, -1)
            real += [Rows(first, terms.real), Rows(second, -terms.imag)]
            imaginary += [Rows(first, terms.imag), Rows(second, terms.real)]
        return self.run(x, key), [Rows.join(*real), Rows.join(*imaginary)]

    def export(self, rest: Vector, first: Window, lateness: int) -> tuple[Envelope, Vector]:
        centre = -self.lags[0]
        lags = [(k + centre, m + centre) for k, m in self.pairs]
        return Envelope(lags, self.weights, self.peak, centre), rest

    def describe(self) -> str:
        return f"envelope gain ({self.weights[0].size} terms)"

    def _powers(self, x: Signal) -> tuple[np.ndarray, np.ndarray]:
        level = np.minimum(np.hypot(*x) / self.peak, 1)
        return x[0] + 1j * x[1], np.vander(level, self.weights.shape[2] + 1, increasing=True).T
